//! One tree of an index, kept up with the log, and the pages behind its buffers.
//!
//! The lock on a tree is held across reads of the store, and never while waiting for a client. It
//! is held while a checkpoint is written only if memory has run out.

use super::context::Context;
use super::errors::{interrupted, outlived};
use super::lease::LeaseHolder;
use super::loaded::LoadedTree;
use super::log::{Log, add_positions};
use super::paging::Scan;
use crate::store::format::damaged;
use crate::store::{Extent, TreeId};
use crate::sync::lock;
use crate::tree::{BufferPage, Entries, Newer, NodeId, ROOT, Seal, Source, Tour, Tree};
use crate::{Code, Error, Result};
use async_lock::MutexGuard;
use futures_util::FutureExt;
use roaring::RoaringTreemap;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

/// How many pages are read at a time when there may be any number.
const PAGES_AT_ONCE: usize = 128;
/// A sweep changes each page once, so it gains nothing from keeping more than this unsaved.
const SWEPT_BYTES: usize = 8 << 20;

pub(super) struct Index {
    pub key: TreeId,
    /// For a sealed tree. An index leaves memory with its tree, and so does this.
    pub seal: Option<Seal>,
    pub fanout: u8,
    /// Where its label lies among a row's labels.
    pub column: Range<usize>,
    pub log: Log,
    pub deletes: Log,
    pub state: async_lock::Mutex<Option<LoadedTree>>,
    /// Held while a checkpoint is written. Nobody who holds it waits for `state`.
    pub writing: async_lock::Mutex<()>,
    pub this: Weak<Self>,
    /// Set when the tree has broken an invariant. Its checkpoint is then not trusted either.
    pub condemned: AtomicBool,
    /// Set when it has had to make way for another key's. It is then never loaded again.
    pub evicted: AtomicBool,
    pub holder: LeaseHolder,
}

/// An index under its lock, with its tree loaded.
pub(super) struct LockedTree<'a> {
    pub index: &'a Index,
    guard: MutexGuard<'a, Option<LoadedTree>>,
}

impl Index {
    pub fn new(
        key: TreeId,
        seal: Option<Seal>,
        fanout: u8,
        column: Range<usize>,
        log: Log,
        deletes: Log,
    ) -> Arc<Self> {
        let (state, writing, condemned, evicted) = Default::default();
        let holder = LeaseHolder::new(log.context());
        let index = Arc::new_cyclic(|this| {
            let this = this.clone();
            Self {
                key,
                seal,
                fanout,
                column,
                log,
                deletes,
                state,
                writing,
                this,
                condemned,
                evicted,
                holder,
            }
        });
        lock(&index.context().indexes).push(index.this.clone());
        index
    }

    pub fn context(&self) -> &Context {
        self.log.context()
    }

    /// The tree's name in the cache.
    pub fn cache_key(&self) -> TreeId {
        TreeId { collection: self.log.history.cache_key, ..self.key }
    }

    /// Locks the tree that a descent began in. Ids of nodes and pivots mean nothing in another.
    pub async fn resume(&self, generation: u64) -> Result<LockedTree<'_>> {
        let mut guard = self.state.lock().await;
        self.notice_later_checkpoint(&mut guard).await?;
        if !guard.as_ref().is_some_and(|loaded| loaded.generation == generation && !loaded.stale) {
            return Err(replaced());
        }
        let mut locked = LockedTree::new(self, guard);
        locked.sweep().await?;
        Ok(locked)
    }
}

impl<'a> LockedTree<'a> {
    /// The guard must hold a tree.
    pub fn new(index: &'a Index, guard: MutexGuard<'a, Option<LoadedTree>>) -> Self {
        Self { index, guard }
    }

    pub fn loaded(&self) -> &LoadedTree {
        self.guard.as_ref().expect("a locked index has a tree")
    }

    pub fn loaded_mut(&mut self) -> &mut LoadedTree {
        self.guard.as_mut().expect("a locked index has a tree")
    }

    pub fn tree(&self) -> &Tree {
        &self.loaded().tree
    }

    pub fn tree_mut(&mut self) -> &mut Tree {
        &mut self.loaded_mut().tree
    }

    /// Brings the tree up to `head`: new rows join the root's buffer, and deleted ones are swept
    /// out. The caller should hold a lease.
    pub async fn catch_up(&mut self, head: Extent) -> Result<()> {
        self.tree_mut().insert_up_to(head.rows);
        self.loaded_mut().sweep_to = self.loaded().sweep_to.max(head.deletes);
        self.sweep().await
    }

    /// The entries of some pages.
    pub async fn read(&mut self, pages: &[BufferPage]) -> Result<Vec<Arc<Entries>>> {
        let read = self.read_allowing(pages, &RoaringTreemap::new()).await?;
        let whole =
            pages.iter().zip(&read).all(|(page, entries)| entries.len() == page.count as usize);
        if whole { Ok(read) } else { Err(damaged("index page")) }
    }

    /// As `read`, but the rows of `deleted` may have been erased from the log, and then are left out.
    async fn read_allowing(
        &mut self,
        pages: &[BufferPage],
        deleted: &RoaringTreemap,
    ) -> Result<Vec<Arc<Entries>>> {
        let Index { key, seal, column, log, .. } = self.index;
        let Context { cache, store, .. } = self.index.context();
        let cache_key = self.index.cache_key();
        let pending = self.loaded().pending.as_ref();
        let drafted = |id| pending?.draft.page(id);
        let held = |page: &BufferPage| match &page.source {
            Source::Memory(entries) => Some(entries.clone()),
            Source::Stored => drafted(page.id).or_else(|| cache.buffer(cache_key, page.id)),
            Source::Log => None,
        };
        let mut read: Vec<Option<Arc<Entries>>> = pages.iter().map(held).collect();
        let (in_log, stored): (Vec<usize>, Vec<usize>) = (0..pages.len())
            .filter(|&at| read[at].is_none())
            .partition(|&at| matches!(pages[at].source, Source::Log));
        let erased = |position| if deleted.contains(position) { Ok(()) } else { Err(outlived()) };
        let ranges: Vec<_> =
            in_log.iter().map(|&at| pages[at].oldest..pages[at].newest + 1).collect();
        let from_log = log.entries(ranges, column.clone(), erased).await?;
        for (entries, &at) in from_log.into_iter().zip(&in_log) {
            read[at] = Some(Arc::new(entries));
        }
        if !stored.is_empty() {
            let ids: Vec<u64> = stored.iter().map(|&at| pages[at].id).collect();
            for ((bytes, id), at) in
                store.read_buffers(*key, &ids).await?.into_iter().zip(ids).zip(stored)
            {
                let Some(bytes) = bytes else { break };
                let entries = Arc::new(Entries::decode(id, &bytes, column.len(), seal.as_ref())?);
                cache.add_buffer(cache_key, id, entries.clone());
                read[at] = Some(entries);
            }
        }
        if let Some(read) = read.into_iter().collect() {
            return Ok(read);
        }
        Err(self.missing("index page", store.tree_version(*key).await?))
    }

    /// The error for a record that the checkpoint of this version does not have.
    pub fn missing(&mut self, what: &str, version: u64) -> Error {
        self.loaded_mut().stale = !self.loaded().has_version(version);
        if self.loaded().stale { replaced() } else { damaged(what) }
    }

    /// Hands the positions of any number of pages to `visit`, with the node that has each.
    pub async fn visit(
        &mut self,
        pages: Vec<(NodeId, BufferPage)>,
        mut visit: impl FnMut(&Tree, NodeId, &[u64]),
    ) -> Result<()> {
        let (in_log, others): (Vec<_>, Vec<_>) =
            pages.into_iter().partition(|(_, page)| matches!(page.source, Source::Log));
        for (node, page) in in_log {
            visit(self.tree(), node, &(page.oldest..=page.newest).collect::<Vec<_>>());
        }
        for some in others.chunks(PAGES_AT_ONCE) {
            let pages: Vec<BufferPage> = some.iter().map(|(_, page)| page.clone()).collect();
            for (entries, (node, _)) in self.read(&pages).await?.iter().zip(some) {
                visit(self.tree(), *node, &entries.positions);
            }
        }
        Ok(())
    }

    /// The pages of these nodes that pass a test.
    pub fn pages(
        &self,
        nodes: impl Iterator<Item = NodeId>,
        wanted: impl Fn(&BufferPage) -> bool,
    ) -> Vec<(NodeId, BufferPage)> {
        let pages = nodes.flat_map(|node| self.tree().pages(node).map(move |page| (node, page)));
        pages.filter(|(_, page)| wanted(page)).map(|(node, page)| (node, page.clone())).collect()
    }

    /// The rows of a snapshot in these nodes' buffers, or below those that are paged out, and the
    /// rows that have left the tree since: where they were is not known, so the client has to look
    /// at them.
    pub async fn positions(
        &mut self,
        nodes: Vec<NodeId>,
        snapshot: Extent,
    ) -> Result<RoaringTreemap> {
        let mut positions = self.swept_since(snapshot).await?;
        let mut pending = Vec::new();
        let mut gather = |_: &Tree, _, found: &[u64]| {
            pending.extend(found.iter().filter(|&&position| position < snapshot.rows));
            if pending.len() >= 1 << 18 {
                add_positions(&mut positions, std::mem::take(&mut pending));
            }
        };
        let mut scan = Scan::new(nodes, 0);
        while let Some(pages) = self.scan(&mut scan, |page| page.oldest < snapshot.rows).await? {
            self.visit(pages, &mut gather).await?;
        }
        add_positions(&mut positions, pending);
        Ok(positions)
    }

    /// The rows of a snapshot that later deletes have taken out of the tree.
    pub async fn swept_since(&self, snapshot: Extent) -> Result<RoaringTreemap> {
        let mut positions =
            self.index.deletes.deleted(snapshot.deletes..self.tree().watermark().deletes).await?;
        positions.remove_range(snapshot.rows..);
        Ok(positions)
    }

    /// Finds the entries that are newer than a snapshot.
    pub async fn newer(&mut self, snapshot: Extent) -> Result<Newer> {
        let mut newer = Newer::default();
        if self.tree().watermark().rows <= snapshot.rows {
            return Ok(newer);
        }
        let mut scan = Scan::new(self.tree().walk(ROOT, snapshot.rows).collect(), snapshot.rows);
        while let Some(recent) = self.scan(&mut scan, |page| page.newest >= snapshot.rows).await? {
            let (mixed, whole): (Vec<_>, Vec<_>) =
                recent.into_iter().partition(|(_, page)| page.oldest < snapshot.rows);
            for (node, page) in whole {
                newer.add(self.tree(), node, page.count.into());
            }
            let count = |tree: &Tree, node, positions: &[u64]| {
                newer.add(
                    tree,
                    node,
                    positions.iter().filter(|&&position| position >= snapshot.rows).count() as u64,
                );
            };
            self.visit(mixed, count).await?;
        }
        Ok(newer)
    }

    /// Takes deleted rows out of the tree. The server finds them by position, with no client's help.
    /// If it fails partway, the next holder of the lock finishes it.
    async fn sweep(&mut self) -> Result<()> {
        let deletes = self.tree().watermark().deletes..self.loaded().sweep_to;
        if deletes.is_empty() {
            return Ok(());
        }
        let deleted = self.index.deletes.deleted(deletes.clone()).await?;
        // Past this many, nearly every filter would match.
        let few: Option<Vec<u64>> = (deleted.len() <= 256).then(|| deleted.iter().collect());
        let may_hold = |page: &BufferPage| match (&few, &page.filter) {
            (Some(few), Some(filter)) => few.iter().any(|&position| filter.may_hold(position)),
            _ => {
                deleted.rank(page.newest)
                    > page.oldest.checked_sub(1).map_or(0, |before| deleted.rank(before))
            }
        };
        let mut tour = Tour::new(deleted.min().unwrap_or(0));
        while let Some(nodes) = self.tour(&mut tour).await? {
            for suspects in self.pages(nodes.into_iter(), may_hold).chunks(PAGES_AT_ONCE) {
                self.sweep_pages(suspects, &deleted).await?;
                self.save_if_full(SWEPT_BYTES).await?;
            }
        }
        self.tree_mut().swept(deletes.end);
        Ok(())
    }

    async fn sweep_pages(
        &mut self,
        suspects: &[(NodeId, BufferPage)],
        deleted: &RoaringTreemap,
    ) -> Result<()> {
        let (nodes, pages): (Vec<_>, Vec<_>) = suspects.iter().cloned().unzip();
        let read = self.read_allowing(&pages, deleted).await?;
        let tree = self.tree_mut();
        for ((node, page), entries) in nodes.into_iter().zip(pages).zip(read) {
            if entries.len() == page.count as usize
                && !entries.positions.iter().any(|&position| deleted.contains(position))
            {
                tree.add_filter(node, page.key, &entries.positions);
                continue;
            }
            let mut kept = Entries::with_capacity(entries.len(), tree.width);
            let live =
                entries.iter(tree.width).filter(|&(position, _)| !deleted.contains(position));
            live.for_each(|(position, label)| kept.push(position, label));
            tree.shrink_page(node, page.key, kept);
        }
        Ok(())
    }
}

/// Runs work on a tree, and turns a broken invariant into an error that names it. The tree's lock
/// has condemned the tree by then, so the next query starts a new one.
pub(super) async fn contain<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let cause = message.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause given");
        Err(Code::Storage.error(format!(
            "an index failed ({cause}), and will be built again from its rows; run the query again"
        )))
    })
}

pub(super) fn replaced() -> Error {
    interrupted("the index was replaced while the query ran")
}
