//! Errors and panics as JavaScript sees them.

use js_sys::Function;
use pope_core::{Code, Error};
use send_wrapper::SendWrapper;
use std::cell::OnceCell;
use wasm_bindgen::prelude::*;

thread_local! {
    static FACTORY: OnceCell<Function> = const { OnceCell::new() };
}

/// Registers `(code, message, stored) => PopeError`.
#[wasm_bindgen(js_name = setErrorFactory)]
pub fn set_error_factory(factory: Function) {
    FACTORY.with(|cell| drop(cell.set(factory)));
}

/// Registers `(file, line) => void`, which hears of a panic just before the trap that ends it.
#[wasm_bindgen(js_name = setPanicReporter)]
pub fn set_panic_reporter(reporter: Function) {
    let reporter = SendWrapper::new(reporter);
    // The panic's message stays here, since it may hold a value.
    std::panic::set_hook(Box::new(move |panic| {
        if let Some(place) = panic.location() {
            let _ = reporter.call2(&JsValue::NULL, &place.file().into(), &place.line().into());
        }
    }));
}

pub type Outcome<T> = Result<T, Thrown>;

/// An error on its way out.
pub struct Thrown(Error);

impl From<Error> for Thrown {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Thrown> for JsValue {
    fn from(Thrown(error): Thrown) -> Self {
        let (code, message) = (error.code().as_str().into(), error.message().into());
        let stored = error.stored().map(|rows| rows as f64).into();
        FACTORY.with(|cell| match cell.get() {
            Some(make) => make.call3(&Self::NULL, &code, &message, &stored).unwrap_or_else(|e| e),
            None => message.clone(),
        })
    }
}

/// The TypeScript layer broke its side of the contract.
#[cold]
pub fn misuse() -> Error {
    Code::InvalidValue.error("the WebAssembly module does not match this version of pope-wasm")
}
