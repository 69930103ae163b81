//! POPE without IO: no socket, file, clock or runtime.
//!
//! Data flows one way: value, label, frame, log, tree. The `cipher` feature holds everything that
//! touches a key, and the `engine` feature holds the server's logic.
//!
//! This crate is the inside of `pope-client`, `pope-wasm` and `pope-server`. Only what those
//! export is stable.

#[cfg(feature = "cipher")]
pub mod cipher;
#[cfg(feature = "cipher")]
pub mod client;
mod error;
pub mod limits;
pub mod protocol;
#[cfg(feature = "cipher")]
pub mod schema;

#[cfg(feature = "engine")]
pub mod engine;
#[cfg(feature = "engine")]
pub mod session;
#[cfg(feature = "engine")]
pub mod store;
#[cfg(any(feature = "cipher", feature = "engine"))]
mod sync;
#[cfg(feature = "engine")]
mod tree;

pub use error::{Code, Error, Result, Retry};
