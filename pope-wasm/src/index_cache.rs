//! An application's `indexCache`.

use crate::platform::local;
use crate::values::copy;
use crate::workers::promised_bytes;
use futures_util::future::BoxFuture;
use js_sys::Promise;
use pope_core::client::IndexCache;
use send_wrapper::SendWrapper;
use std::sync::Arc;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
extern "C" {
    /// What `checkCache` in `js/index-cache.ts` gives. Its methods never throw or reject.
    pub type CheckedCache;
    /// Gives a `Uint8Array` or undefined.
    #[wasm_bindgen(method)]
    fn get(this: &CheckedCache, name: &str, most_bytes: usize) -> Promise;
    /// Gives a boolean.
    #[wasm_bindgen(method)]
    fn set(this: &CheckedCache, name: &str, bytes: JsValue) -> Promise;
}

struct Shared(SendWrapper<CheckedCache>);

impl CheckedCache {
    pub fn shared(self) -> Arc<dyn IndexCache> {
        Arc::new(Shared(SendWrapper::new(self)))
    }
}

impl IndexCache for Shared {
    fn get(&self, name: String, most_bytes: usize) -> BoxFuture<'static, Option<Vec<u8>>> {
        promised_bytes(self.0.get(&name, most_bytes))
    }

    fn set(&self, name: String, bytes: Vec<u8>) -> BoxFuture<'static, bool> {
        let setting = self.0.set(&name, copy(&bytes));
        local(async move { setting.await.is_ok_and(|stored| stored.is_truthy()) })
    }
}
