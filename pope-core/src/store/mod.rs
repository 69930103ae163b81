//! What the engine asks of storage: a catalog, a paged log, and tree checkpoints.
//!
//! A store treats every byte string as opaque; the engine versions and checksums them. Each method
//! is atomic, is durable when it returns, and touches one collection. A failure is `STORAGE`.
//!
//! A store can go back in time, as when it is restored from a backup. So each change that rests on
//! something read earlier names the [`Mark`] that its caller has seen, as `known`, and does nothing
//! unless the collection still holds that mark.

pub mod format;
mod inbox;
mod leases;
mod memory;
pub mod page;

pub use inbox::{DEPOSITS_READ, Deposit, Inbox, InboxChange, deposits_within};
pub use leases::{LeaseQueue, LeaseStep, Leases};
pub use memory::{MemoryBackup, MemoryStore};

use crate::Result;
use crate::protocol::{Bytes, Mark, WriteId};
pub use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// The store's own number for a collection. It is not used again after a drop, though a restore
/// can free it.
pub type CollectionKey = u64;

/// How much of a log there is: how many rows have been appended, and how many deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub rows: u64,
    pub deletes: u64,
}

impl Extent {
    /// Whether it has all that `other` has.
    pub fn covers(self, other: Self) -> bool {
        self.rows >= other.rows && self.deletes >= other.deletes
    }

    /// The [`Mark::step`] of a collection with this head, at this version of its entry.
    pub fn step(self, version: u64) -> u64 {
        version.saturating_add(self.rows).saturating_add(self.deletes)
    }
}

/// How far a collection has come: an [`Entry`] without its record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Latest {
    pub version: u64,
    pub head: Extent,
    pub mark: Mark,
}

/// A collection's row of the catalog.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub key: CollectionKey,
    /// Starts at 1, and grows by 1 with each change of `record`.
    pub version: u64,
    pub record: Bytes,
    pub head: Extent,
    pub mark: Mark,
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
    pub known: Mark,
    /// The entry's version that the write was checked against.
    pub version: u64,
    /// For a write that deletes, the count of deletes that it was checked against.
    pub if_deletes: Option<u64>,
    /// For a write whose rows have primary keys, the count of rows that it was checked against.
    pub if_rows: Option<u64>,
    pub epoch: u32,
    pub rows: Vec<Page>,
    pub deletes: Vec<Page>,
    /// For a write that deletes, when its [`Removal`] expires, in milliseconds since 1970.
    pub removal_expires: u64,
    pub id: WriteId,
    pub receipt: Receipt,
    /// Ids to remove, unless their receipts never expire.
    pub forget: Vec<WriteId>,
    pub inbox: Option<InboxChange>,
}

/// What became of the rows that one write deleted. The store records it with the append.
#[derive(Clone, Debug, PartialEq)]
pub struct Removal {
    /// The write's part of the lane of deletes.
    pub deletes: Range<u64>,
    /// For an update, the position of the first new row. The others follow in the deletes' order.
    pub replaced_by: Option<u64>,
    pub expires: u64,
}

impl Append {
    /// Whether it was checked against this version of the entry, and this head.
    pub fn fits(&self, version: u64, head: Extent) -> bool {
        self.version == version
            && self.if_deletes.is_none_or(|deletes| deletes == head.deletes)
            && self.if_rows.is_none_or(|rows| rows == head.rows)
    }

    /// The same write, which only looks for its receipt. A store does that before it tests the
    /// conditions, and this one's cannot hold.
    pub(crate) fn only_if_repeated(self) -> Self {
        Self { if_deletes: Some(u64::MAX), rows: Vec::new(), ..self }
    }

    /// The head after this write, if it is appended at `before`.
    pub fn head_after(&self, before: Extent) -> Extent {
        let span = |pages: &[Page]| pages.last().map_or(0, |page| page.info().end());
        Extent {
            rows: before.rows.saturating_add(span(&self.rows)),
            deletes: before.deletes.saturating_add(span(&self.deletes)),
        }
    }

    /// The record of its deletes, if it has any and is appended at `before`.
    pub fn removal(&self, before: Extent) -> Option<Removal> {
        (!self.deletes.is_empty()).then(|| Removal {
            deletes: before.deletes..self.head_after(before).deletes,
            replaced_by: (!self.rows.is_empty()).then_some(before.rows),
            expires: self.removal_expires,
        })
    }
}

/// What is remembered under a write's id.
#[derive(Clone, Debug, PartialEq)]
pub struct Receipt {
    pub outcome: Bytes,
    /// In milliseconds since 1970, or `None` to keep it for good.
    pub expires: Option<u64>,
}

/// What a receipt counts as, beside its outcome.
pub const RECEIPT_BYTES: u64 = 64;

/// The outcome of an [`Append`], in the order that a store checks for them.
#[derive(Clone, Debug, PartialEq)]
pub enum Appended {
    /// The id is known, so nothing was written.
    Repeated { outcome: Bytes, head: Extent },
    /// The collection is gone, or `known`, `version`, `if_deletes` or `if_rows` does not fit.
    /// Nothing was written.
    Stale,
    /// The inbox does not allow its [`InboxChange`]. Nothing was written.
    InboxRefused,
    /// The write took the positions just below `head`.
    Done { head: Extent, mark: Mark },
}

/// One of the trees of one index in one key epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeId {
    pub collection: CollectionKey,
    pub epoch: u32,
    pub index: u8,
    /// 0 for the clear tree. For a sealed one, [`Self::NAME_BITS`] bits of a hash of its key.
    pub name: u64,
}

impl TreeId {
    pub const NAME_BITS: u32 = 55;

    pub const fn clear(collection: CollectionKey, epoch: u32, index: u8) -> Self {
        Self { collection, epoch, index, name: 0 }
    }

    /// Where the map of an epoch's primary keys is kept. It counts as no index's tree, and not as
    /// a clear one.
    pub const fn of_keys(collection: CollectionKey, epoch: u32) -> Self {
        Self { collection, epoch, index: u8::MAX, name: 1 }
    }

    pub fn is_sealed(self) -> bool {
        self.name != 0
    }

    /// The clear tree of the same index.
    pub fn to_clear(self) -> Self {
        Self { name: 0, ..self }
    }

    /// The name and the index as one number, which for a clear tree is the index.
    pub fn number(self) -> i64 {
        (self.name << 8 | u64::from(self.index)).cast_signed()
    }

    pub fn numbered(collection: CollectionKey, epoch: u32, number: u64) -> Self {
        Self { collection, epoch, index: number as u8, name: number >> 8 }
    }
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
    pub known: Mark,
    /// How many version numbers to leave out. A random number keeps a version that a restore has
    /// undone from coming again for other contents.
    pub skip: u32,
    /// Whether all nodes and buffer pages go first.
    pub clear: bool,
    /// Inserted or replaced.
    pub nodes: Vec<(u64, Bytes)>,
    pub dead_nodes: Vec<u64>,
    /// Always under ids that the tree has not used before.
    pub buffers: Vec<(u64, Bytes)>,
    pub dead_buffers: Vec<u64>,
}

impl Changes {
    /// The version of the checkpoint that these changes make of one at `version`.
    pub fn version_after(&self, version: u64) -> u64 {
        version + 1 + u64::from(self.skip)
    }
}

/// Storage for any number of collections. Reads of a dropped collection find nothing.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    /// Whether other servers may change it too, so that the engine must ask before each query.
    fn is_shared(&self) -> bool;

    /// Up to `limit` names that sort after `after` as bytes, in order.
    async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>>;

    async fn entry(&self, name: &str) -> Result<Option<Entry>>;

    /// How far a collection has come, unless it is gone or does not hold `known`.
    async fn latest(&self, key: CollectionKey, known: Mark) -> Result<Option<Latest>>;

    /// Adds a collection unless the name is taken, and gives the entry that has the name.
    async fn create(&self, name: &str, record: Bytes) -> Result<Entry>;

    /// Replaces the record if the version is unchanged, and so is the count of rows if one is given.
    /// With a count, the inbox must also be empty.
    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
        known: Mark,
    ) -> Result<bool>;

    /// Removes a collection and all that it has.
    async fn remove(&self, key: CollectionKey) -> Result<()>;

    /// Appends to the log, at positions in commit order. Concurrent appends should share a commit.
    async fn append(&self, append: Append) -> Result<Appended>;

    /// The size of a collection's receipts: their outcomes, and [`RECEIPT_BYTES`] for each.
    async fn receipt_bytes(&self, key: CollectionKey) -> Result<u64>;

    /// A collection's inbox, with those deposits that end after `from`, in order, as far as
    /// [`deposits_within`] takes them.
    async fn inbox(&self, key: CollectionKey, from: u64, budget: usize) -> Result<Inbox>;

    /// Up to `limit` removals that end after the delete `from`, in order. Those that have expired
    /// may be missing, and so are those of writes made before storage format 2.
    async fn removals(&self, key: CollectionKey, from: u64, limit: usize) -> Result<Vec<Removal>>;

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
    async fn swap_pages(
        &self,
        lane: Lane,
        old: &[PageInfo],
        new: Vec<Page>,
        known: Mark,
    ) -> Result<bool>;

    /// The trees that have a checkpoint, by epoch and then by [`TreeId::number`].
    async fn trees(&self, key: CollectionKey) -> Result<Vec<TreeId>>;

    /// How many clear trees have a root, in all collections.
    async fn count_clear_trees(&self) -> Result<u64>;

    /// The version of a tree's checkpoint.
    async fn tree_version(&self, tree: TreeId) -> Result<u64>;

    /// A tree's checkpoint, as of one moment.
    async fn read_tree(&self, tree: TreeId) -> Result<Checkpoint>;

    /// The same, with only the nodes of these ids that it has, in the order asked.
    async fn read_nodes(&self, tree: TreeId, ids: &[u64]) -> Result<Checkpoint>;

    /// The ids of a tree's buffer pages, in ascending order.
    async fn buffer_ids(&self, tree: TreeId) -> Result<Vec<u64>>;

    /// Buffer pages, in the order asked, with `None` for one that is gone.
    async fn read_buffers(&self, tree: TreeId, ids: &[u64]) -> Result<Vec<Option<Bytes>>>;

    /// Changes a checkpoint, if the collection exists and the checkpoint is still at `version`.
    async fn swap_tree(&self, tree: TreeId, version: u64, changes: Changes) -> Result<bool>;

    /// Removes a checkpoint if it is still at `version`, which is not 0. Its version is then 0.
    async fn remove_tree(&self, tree: TreeId, version: u64) -> Result<bool>;

    /// Removes the lanes and trees of epochs below `below` that are not in `keep`, and the receipts
    /// and removals that expired before `now`. The lane of deletes stays.
    async fn prune(
        &self,
        key: CollectionKey,
        below: u32,
        keep: &[u32],
        now: u64,
        known: Mark,
    ) -> Result<()>;

    /// Leaves no trace of removed data in the store's files, and gives free space back.
    async fn reclaim(&self) -> Result<()>;

    /// Says that the pages that end before `end` are merged, and will change only to lose rows. The
    /// store may move them to cheaper storage.
    async fn archive(&self, _lane: Lane, _end: u64) -> Result<()> {
        Ok(())
    }

    /// Fails if the store cannot serve now.
    async fn probe(&self) -> Result<()> {
        self.names("", 1).await.map(drop)
    }
}
