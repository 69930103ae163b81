//! POPE's client in WebAssembly. The exports serve the TypeScript API in `js/`, and are not stable.
//!
//! Rows cross the boundary in batches: in as [`values`], out in their plaintext layout. Every
//! callback that comes here only queues a microtask, so no user's code runs inside a Rust call.

mod collection;
mod database;
mod error;
mod floor;
mod platform;
mod read;
mod secret;
mod socket;
mod task;
mod values;
mod write;

pub use platform::Web;
