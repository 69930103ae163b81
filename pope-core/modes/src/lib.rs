//! The cipher modes that `pope-core` spends most of its time in.
//!
//! They are a crate of their own because Cargo sets an optimisation level for each crate. In
//! WebAssembly this one is built for speed, and the rest for size. So nothing here is generic: that
//! would be compiled in the caller's crate.

pub mod aead;
#[cfg(feature = "client")]
pub mod block;
#[cfg(feature = "client")]
pub mod siv;
#[cfg(feature = "client")]
mod stream;

#[cfg(feature = "client")]
pub use stream::Keystream;
