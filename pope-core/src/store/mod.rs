//! What the engine asks of storage: a catalog, a paged log, and tree checkpoints.
//!
//! A store treats every byte string as opaque; the engine versions and checksums them. Each method
//! is atomic, is durable when it returns, and touches one collection. A failure is `STORAGE`.

pub mod format;
mod memory;
pub mod page;

pub use memory::MemoryStore;

use crate::Result;
use crate::protocol::{Bytes, Snapshot, WriteId};
pub use async_trait::async_trait;
use std::ops::Range;

/// The store's own number for a collection. It is never used again after a drop.
pub type CollectionKey = u64;

/// A collection's row of the catalog.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub key: CollectionKey,
    /// Starts at 1, and grows by 1 with each change of `record`.
    pub version: u64,
    pub record: Bytes,
    pub head: Snapshot,
}

/// A sequence of pages without gaps or overlaps: the rows of one key epoch, or the deletes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane {
    pub collection: CollectionKey,
    /// A key epoch, or [`Lane::DELETES`].
    pub number: u32,
}

impl Lane {
    /// The lane that lists deleted positions. All epochs share it.
    pub const DELETES: u32 = 0;
}

/// A page of a lane, covering `first..first + count`.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    pub first: u64,
    pub count: u32,
    /// Kept so that it can be read without `rows`.
    pub labels: Bytes,
    pub rows: Bytes,
}

/// A page without its contents.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PageInfo {
    pub first: u64,
    pub count: u32,
    /// The length of `labels` plus that of `rows`.
    pub bytes: u64,
}

impl Page {
    pub fn info(&self) -> PageInfo {
        let bytes = (self.labels.len() + self.rows.len()) as u64;
        PageInfo { first: self.first, count: self.count, bytes }
    }
}

impl PageInfo {
    /// The position after the page's last.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.count.into())
    }
}

/// One write. The `first` of its pages counts from 0; the store adds the head to it.
#[derive(Clone, Debug)]
pub struct Append {
    pub collection: CollectionKey,
    /// The entry's version that the write was checked against.
    pub version: u64,
    /// For a write that deletes, the count of deletes that it was checked against.
    pub if_deletes: Option<u64>,
    pub epoch: u32,
    pub rows: Vec<Page>,
    pub deletes: Vec<Page>,
    pub id: WriteId,
    pub receipt: Receipt,
    /// Ids to remove, unless their receipts never expire.
    pub forget: Vec<WriteId>,
}

/// What is remembered under a write's id.
#[derive(Clone, Debug, PartialEq)]
pub struct Receipt {
    pub outcome: Bytes,
    /// In milliseconds since 1970, or `None` to keep it for good.
    pub expires: Option<u64>,
}

/// The outcome of an [`Append`], in the order that a store checks for them.
#[derive(Clone, Debug, PartialEq)]
pub enum Appended {
    /// The id is known, so nothing was written.
    Repeated { outcome: Bytes, head: Snapshot },
    /// The collection is gone, or `version` or `if_deletes` is out of date. Nothing was written.
    Stale,
    /// The write took the positions just below `head`.
    Done { head: Snapshot },
}

/// The tree of one index in one key epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeKey {
    pub collection: CollectionKey,
    pub epoch: u32,
    pub index: u8,
}

/// A tree's checkpoint, without its buffers. Version 0, with nothing in it, means none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Checkpoint {
    pub version: u64,
    /// By id. Ids of nodes and of buffer pages are below 2⁶³.
    pub nodes: Vec<(u64, Bytes)>,
}

/// The difference between a checkpoint and the next.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// Whether all nodes and buffer pages go first.
    pub clear: bool,
    /// Inserted or replaced.
    pub nodes: Vec<(u64, Bytes)>,
    pub dead_nodes: Vec<u64>,
    /// Always under ids that the tree has not used before.
    pub buffers: Vec<(u64, Bytes)>,
    pub dead_buffers: Vec<u64>,
}

/// The servers that want to refine a tree, in order of arrival. A store may lose it at any time.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Line {
    pub servers: Vec<u64>,
    /// Grows by 1 with each `Remove`, and each `Join` by the server that is then first.
    pub moves: u64,
}

/// What to do to a [`Line`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LineStep {
    Look,
    /// Adds a server at the end, unless it is in the line.
    Join(u64),
    Remove(u64),
}

/// Storage for any number of collections. Reads of a dropped collection find nothing.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Whether other servers may change it too, so that the engine must ask before each query.
    fn is_shared(&self) -> bool;

    /// Up to `limit` names that sort after `after` as bytes, in order.
    async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>>;

    async fn entry(&self, name: &str) -> Result<Option<Entry>>;

    /// Adds a collection unless the name is taken, and gives the entry that has the name.
    async fn create(&self, name: &str, record: Bytes) -> Result<Entry>;

    /// Replaces the record if the version is unchanged, and so is the count of rows if one is given.
    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
    ) -> Result<bool>;

    /// Removes a collection and all that it has.
    async fn remove(&self, key: CollectionKey) -> Result<()>;

    /// Appends to the log, at positions in commit order. Concurrent appends should share a commit.
    async fn append(&self, append: Append) -> Result<Appended>;

    /// The pages that hold these ascending positions, in order and each once. So that big rows stay
    /// bounded it may stop early, once it has `budget` bytes.
    async fn pages_at(&self, lane: Lane, positions: &[u64], budget: usize) -> Result<Vec<Page>>;

    /// The pages that overlap a range, in order, with `rows` left empty.
    async fn labels_in(&self, lane: Lane, range: Range<u64>) -> Result<Vec<Page>>;

    /// Up to `limit` pages that end after `from`, in order.
    async fn list_pages(&self, lane: Lane, from: u64, limit: usize) -> Result<Vec<PageInfo>>;

    /// The position after a lane's last page, or 0.
    async fn lane_end(&self, lane: Lane) -> Result<u64>;

    /// Writes `new`, which covers one range, if the collection exists and the pages that overlap
    /// that range are exactly `old`. Those are removed.
    async fn swap_pages(&self, lane: Lane, old: &[PageInfo], new: Vec<Page>) -> Result<bool>;

    /// The version of a tree's checkpoint.
    async fn tree_version(&self, tree: TreeKey) -> Result<u64>;

    /// A tree's checkpoint, as of one moment.
    async fn read_tree(&self, tree: TreeKey) -> Result<Checkpoint>;

    /// Buffer pages, in the order asked, with `None` for one that is gone.
    async fn read_buffers(&self, tree: TreeKey, ids: &[u64]) -> Result<Vec<Option<Bytes>>>;

    /// Moves a checkpoint to `version + 1`, if the collection exists and it is still at `version`.
    async fn swap_tree(&self, tree: TreeKey, version: u64, changes: Changes) -> Result<bool>;

    /// Removes the lanes and trees of epochs below `below` that are not in `keep`, and the receipts
    /// that expired before `now`. The lane of deletes stays.
    async fn prune(&self, key: CollectionKey, below: u32, keep: &[u32], now: u64) -> Result<()>;

    /// Leaves no trace of removed data in the store's files, and gives free space back.
    async fn reclaim(&self) -> Result<()>;

    /// Takes a step, which need not be durable, and gives the line after it. Only for a shared store.
    async fn line(&self, _tree: TreeKey, _step: LineStep) -> Result<Line> {
        Ok(Line::default())
    }

    /// Says that the pages that end before `end` are merged, and will change only to lose rows. The
    /// store may move them to cheaper storage.
    async fn seal(&self, _lane: Lane, _end: u64) -> Result<()> {
        Ok(())
    }

    /// Fails if the store cannot serve now.
    async fn probe(&self) -> Result<()> {
        self.names("", 1).await.map(drop)
    }
}
