//! The real client against the real server logic, in memory and in virtual time.

mod collections;
mod concurrency;
mod forged;
mod guard;
mod link;
mod model;
mod refinement;
mod rekey;
mod replay;
mod support;
mod tokens;
mod turns;
mod upkeep;
mod writes;
