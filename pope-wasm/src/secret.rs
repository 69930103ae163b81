//! Keys and passphrases.

use crate::error::{Outcome, misuse};
use pope_core::cipher::{self, Key, Passphrase};
use wasm_bindgen::prelude::*;
use zeroize::Zeroizing;

#[wasm_bindgen]
#[derive(Clone)]
pub struct Secret(pub(crate) cipher::Secret);

#[wasm_bindgen]
impl Secret {
    pub fn generate() -> Outcome<Secret> {
        Ok(Self(Key::generate()?.into()))
    }

    pub fn parse(text: String) -> Outcome<Secret> {
        Ok(Self(Key::parse(&Zeroizing::new(text))?.into()))
    }

    /// The text must be in NFC, whose tables JavaScript already has.
    pub fn passphrase(text: String) -> Outcome<Secret> {
        Ok(Self(Passphrase::new(&Zeroizing::new(text))?.into()))
    }

    #[wasm_bindgen(js_name = toText, unchecked_return_type = "string")]
    pub fn to_text(&self) -> Outcome<JsValue> {
        let cipher::Secret::Key(key) = &self.0 else { return Err(misuse().into()) };
        Ok(JsValue::from_str(&key.export()))
    }

    /// A handle for a call that consumes it.
    pub fn duplicate(&self) -> Secret {
        self.clone()
    }
}
