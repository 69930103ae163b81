//! The real client against the real server logic, in memory and in virtual time.

mod chosen_pivots;
mod collections;
mod concurrency;
mod false_alarms;
mod forged;
mod frames;
mod guard;
mod link;
mod model;
mod passed_over;
mod racing;
mod read_secrecy;
mod refinement;
mod rekey;
mod replay;
mod restore;
mod resuming;
mod revoking;
mod secrecy;
mod successors;
mod support;
mod tokens;
mod turns;
mod upkeep;
mod writes;
