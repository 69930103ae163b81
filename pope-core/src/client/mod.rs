//! The client's logic: rounds, guards, retries and ordering, over a small [`Platform`].
//!
//! To cancel a call, drop its future.

mod collection;
mod concealed;
mod database;
mod index_cache;
mod interval;
mod key_set;
mod link;
mod members;
mod options;
mod platform;
pub mod query;
mod query_state;
mod rekey;
mod split;
mod view;
mod write;

use crate::sync::lock;
pub use collection::{Collection, Opened};
pub use database::{Database, Definition};
pub use index_cache::IndexCache;
pub use link::{ATTEMPTS, Call, Inbox, Link, Stats, Status, TokenSource};
pub use members::{Folded, Member, Reason, SetAside};
pub use options::Options;
pub use platform::{Platform, Socket};
pub use rekey::{Convert, Migrated, Migration, RekeyOptions, Rekeyed};
pub use write::{InsertOptions, Window, Writer};

/// How far a long call has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What the call is doing.
    pub phase: Phase,
    /// The rows, or the labels of a split or an index, dealt with so far.
    pub done: u64,
    /// How many there are in all, if that is known.
    pub total: Option<u64>,
}

/// A part of a long call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Storing new rows.
    Insert,
    /// Routing labels, so that the server can split its buffers.
    Split,
    /// Receiving a result.
    Fetch,
    /// Deleting rows.
    Delete,
    /// Replacing rows.
    Update,
    /// Re-encrypting rows.
    Rekey,
    /// Reading the labels of a concealed index, to keep them.
    Index,
    /// Reading the labels of a concealed index that does not fit in the memory for local indexes.
    Stream,
    /// Moving the rows of write-only members from the inbox into the collection.
    Fold,
}

impl Phase {
    /// The phase as JavaScript spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Split => "split",
            Self::Fetch => "fetch",
            Self::Delete => "delete",
            Self::Update => "update",
            Self::Rekey => "rekey",
            Self::Index => "index",
            Self::Stream => "stream",
            Self::Fold => "fold",
        }
    }
}

/// Called with no lock held, so it may use the client.
pub type OnProgress<'a> = &'a (dyn Fn(Progress) + Send + Sync);
