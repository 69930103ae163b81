//! POPE's client in WebAssembly. The exports serve the TypeScript API in `js/`, and are not stable.
//!
//! The protocol, the cipher and the queries are all in `pope_core::client`. This crate puts that
//! client on a JavaScript event loop, and gives JavaScript a handle to each of its parts:
//!
//! - [`Web`] is the client's platform: WebSockets, timers and a clock, in a page, a worker or Node.
//! - `Database` is one connection. Given a `Secret`, which is a key or a passphrase, it opens
//!   a `Collection`, which has the methods that read and write rows.
//! - `Task` is one call of the public API. Every method that waits takes one and returns a promise.
//!   Freeing the task cancels the call, which is how an `AbortSignal` works.
//!
//! Three rules hold at the boundary:
//!
//! - Rows cross in batches: in as the tagged values of `values.rs`, and out in their plaintext
//!   layout. Bytes that leave are copied, so JavaScript never keeps a view of this module's memory.
//! - Every callback that comes here only queues a microtask, so no user's code runs inside a Rust call.
//! - Errors are returned, and become `PopeError`s. A panic or a failed allocation ends the whole
//!   instance: `js/instance.ts` rejects its calls, and the next `connect` starts a new one.

mod collection;
mod database;
mod error;
mod host_aes;
mod index_cache;
mod insert;
mod keyed;
mod live;
mod members;
mod migrate;
mod platform;
mod query;
mod secret;
mod socket;
mod statistics;
mod task;
mod values;
mod workers;

pub use platform::Web;
