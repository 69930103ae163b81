//! The real client against the real server logic, in memory and in virtual time.

mod collections;
mod link;
mod rekey;
mod support;
mod tokens;
mod writes;
