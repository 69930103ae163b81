//! Concealed indexes: the client keeps the labels, and compares none for the server.
//!
//! The server sends an index's labels with their positions ([`feed`]). The client sorts them into a
//! [`LocalIndex`], and each later query first catches up with what has changed. It then works out
//! which rows it needs, and the server learns only their positions.
//!
//! [`LocalIndexes`] holds a connection's local indexes within its memory bound, and keeps them between
//! runs in an [`IndexCache`](super::IndexCache). The queries themselves are in `query/concealed.rs`.

mod cache;
pub(super) mod feed;
mod fetched;
mod local_index;
mod records;
mod registry;
mod sort;

pub(super) use fetched::Fetched;
pub(super) use local_index::LocalIndex;
pub(super) use records::Records;
pub(super) use registry::LocalIndexes;
