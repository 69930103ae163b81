//! The AES of `js/host-aes.ts`.

use wasm_bindgen::prelude::*;

#[wasm_bindgen]
extern "C" {
    /// `js/instance.ts` gives this to the glue.
    #[wasm_bindgen(js_name = hostAes)]
    fn host_aes(key: &[u8], blocks: &mut [u8]) -> bool;
}

#[wasm_bindgen(js_name = useHostAes)]
pub fn use_host_aes() {
    pope_core::cipher::use_host_aes(host_aes);
}
