//! What the fuzz targets share. An input is a recipe for something valid and a list of edits to
//! it, so a run needs no seeds to get past ids, checksums and seals.

pub mod edit;
pub mod fields;
pub mod random;
pub mod scene;

/// The client and server in memory that pope-core's tests use.
#[path = "../../pope-core/tests/pair/support/mod.rs"]
pub mod support;
