//! Keys and passphrases. JavaScript keeps a key as the bytes of its text, so that it outlives a crash.

use crate::error::{Outcome, misuse};
use js_sys::Uint8Array;
use pope_core::cipher::{self, Key, Passphrase};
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
