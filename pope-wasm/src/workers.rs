//! Both ends of handing work to other threads, which `js/workers.ts` starts with this same module:
//! Argon2id, and the ciphers' passes over many rows.

use crate::platform::local;
use crate::values::copy;
use futures_util::future::BoxFuture;
use js_sys::{Function, Promise, Uint8Array};
use pope_core::cipher::{Derivation, Derived, Workers, derive_key, run_errand};
use send_wrapper::SendWrapper;
use std::cell::{OnceCell, RefCell};
use wasm_bindgen::prelude::*;
use zeroize::Zeroizing;

thread_local! {
    static DERIVER: OnceCell<Function> = const { OnceCell::new() };
    static ROOM: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[wasm_bindgen]
extern "C" {
    /// The `Pool` of `js/workers.ts`. Its methods never throw or reject.
    pub type Pool;
    #[wasm_bindgen(method)]
    fn idle(this: &Pool) -> usize;
    /// Is done with these views when it returns. Gives a `Uint8Array` or undefined.
    #[wasm_bindgen(method)]
    fn run(this: &Pool, head: &[u8], first: &[u8], second: &[u8]) -> Promise;
}

pub(crate) struct SharedPool(pub SendWrapper<Pool>);

impl Workers for SharedPool {
    fn idle(&self) -> usize {
        self.0.idle()
    }

    fn run(&self, [head, first, second]: [&[u8]; 3]) -> BoxFuture<'static, Option<Vec<u8>>> {
        promised_bytes(self.0.run(head, first, second))
    }
}

/// What a promise gives, unless that is undefined.
pub(crate) fn promised_bytes(promise: Promise) -> BoxFuture<'static, Option<Vec<u8>>> {
    local(async move {
        let bytes = promise.await.ok().filter(|bytes| !bytes.is_undefined())?;
        Some(bytes.unchecked_into::<Uint8Array>().to_vec())
    })
}

/// Registers `(derivation) => Promise<key | undefined>`.
#[wasm_bindgen(js_name = setDeriver)]
pub fn set_deriver(deriver: Function) {
    DERIVER.with(|cell| drop(cell.set(deriver)));
}

pub(crate) fn derive(derivation: Derivation) -> BoxFuture<'static, Derived> {
    let asked = DERIVER.with(|cell| cell.get()?.call1(&JsValue::NULL, &copy(&derivation)).ok());
    local(async move {
        let answer = asked?.unchecked_into::<Promise>().await.ok().filter(JsValue::is_object)?;
        let (answer, mut key) = (answer.unchecked_into::<Uint8Array>(), Zeroizing::new([0; 32]));
        answer.copy_to(&mut *key);
        answer.fill(0, 0, 32);
        Some(key)
    })
}

/// In a worker, which has no glue and so passes only numbers: where its input or output lies.
#[wasm_bindgen(js_name = workerRoom)]
pub fn worker_room(bytes: usize) -> usize {
    ROOM.with_borrow_mut(|room| {
        room.resize(bytes, 0);
        room.as_mut_ptr().expose_provenance()
    })
}

/// In a worker: puts the output in place of a derivation or an errand, and gives its size, or 0.
#[wasm_bindgen(js_name = workInRoom)]
pub fn work_in_room(derives: bool) -> usize {
    ROOM.with_borrow_mut(|room| {
        let output =
            if derives { derive_key(room).map(|key| key.to_vec()) } else { run_errand(room) };
        room.fill(0);
        room.clear();
        room.extend_from_slice(&output.unwrap_or_default());
        room.len()
    })
}
