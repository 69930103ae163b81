//! The POPE server: connections, access control and storage. It never holds a key.
//!
//! The command line is the stable interface. This library exists for the binary and its tests.

mod auth;
mod cli;
mod commands;
mod files;
mod host;
mod http;
mod serve;
mod socket;
pub mod store;

pub use cli::main;
