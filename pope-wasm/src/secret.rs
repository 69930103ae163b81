//! Keys and passphrases. JavaScript keeps a key as the bytes of its text, so that it outlives a crash.

use crate::error::{Outcome, misuse};
use crate::task::promise;
use crate::values::copy;
use js_sys::{Promise, Uint8Array};
use pope_core::cipher::{self, Key, Passphrase, SystemRandom, Use};
use wasm_bindgen::prelude::*;
use zeroize::Zeroizing;

/// The text of a new key.
#[wasm_bindgen(js_name = generateKey)]
pub fn generate_key() -> Outcome<Uint8Array> {
    Ok(Key::generate()?.export().as_bytes().into())
}

/// Checks a key's text, and gives it in its usual form.
#[wasm_bindgen(js_name = parseKey)]
pub fn parse_key(text: String) -> Outcome<Uint8Array> {
    Ok(Key::parse(&Zeroizing::new(text))?.export().as_bytes().into())
}

/// Seals a key under a passphrase.
#[wasm_bindgen(js_name = lockKey, unchecked_return_type = "Promise<string>")]
pub fn lock_key(key: Secret, passphrase: Secret) -> Promise {
    promise(Box::pin(async move {
        let (cipher::Secret::Key(key), cipher::Secret::Passphrase(passphrase)) =
            (key.0, passphrase.0)
        else {
            return Err(misuse());
        };
        passphrase.prepare(Use::Seal(&SystemRandom), &crate::workers::derive).await;
        Ok(JsValue::from_str(&key.lock(&passphrase)?))
    }))
}

/// Gives the text of the key inside.
#[wasm_bindgen(js_name = unlockKey, unchecked_return_type = "Promise<Uint8Array>")]
pub fn unlock_key(text: String, passphrase: Secret) -> Promise {
    promise(Box::pin(async move {
        let cipher::Secret::Passphrase(passphrase) = passphrase.0 else { return Err(misuse()) };
        passphrase.prepare(Use::Unlock(&text), &crate::workers::derive).await;
        Ok(copy(Key::unlock(&text, &passphrase)?.export().as_bytes()))
    }))
}

/// A key or a passphrase, for the one call that consumes it.
#[wasm_bindgen]
pub struct Secret(pub(crate) cipher::Secret);

#[wasm_bindgen]
impl Secret {
    pub fn key(text: Vec<u8>) -> Outcome<Secret> {
        let text = Zeroizing::new(text);
        Ok(Self(Key::parse(str::from_utf8(&text).map_err(|_| misuse())?)?.into()))
    }

    /// The text must be in NFC, whose tables JavaScript already has.
    pub fn passphrase(text: String) -> Outcome<Secret> {
        Ok(Self(Passphrase::new(&Zeroizing::new(text))?.into()))
    }
}
