//! Keeping the nodes and pivots of all trees within their share of memory.
//!
//! Nodes are paged in when a query reaches them. They are paged out only where the lock's holder
//! says so, since that ends the life of their ids.

use super::index::{Index, LockedTree};
use super::loaded::LoadedTree;
use crate::Result;
use crate::protocol::Bytes;
use crate::store::format::damaged;
use crate::sync::lock;
use crate::tree::{BufferPage, NodeId, ROOT, Subtree, Tour};
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

/// How many node records are read at a time.
const NODES_AT_ONCE: usize = 256;

/// A way through the pages of some nodes, and of all below those that are paged out. It pages
/// nothing in or out.
pub(super) struct Scan {
    nodes: Vec<NodeId>,
    /// Each with the node in memory that it lies below.
    unread: Vec<(NodeId, Subtree)>,
    since: u64,
}

impl Scan {
    /// Leaves out the stored subtrees whose positions are all below `since`.
    pub fn new(nodes: Vec<NodeId>, since: u64) -> Self {
        Self { nodes, unread: Vec::new(), since }
    }
}

impl LockedTree<'_> {
    /// Notes that a query has come to these nodes, and says whether any had to be paged in.
    pub async fn reach(&mut self, nodes: &[NodeId]) -> Result<bool> {
        nodes.iter().for_each(|&node| self.tree_mut().note_use(node));
        self.page_in(nodes).await
    }

    /// Pages in those of these nodes that are paged out, and says whether there were any.
    pub async fn page_in(&mut self, nodes: &[NodeId]) -> Result<bool> {
        let mut absent: Vec<_> =
            nodes.iter().copied().filter(|&node| self.tree().is_paged_out(node)).collect();
        absent.sort_unstable();
        absent.dedup();
        for some in absent.chunks(NODES_AT_ONCE) {
            let ids = some.iter().map(|&node| self.tree().subtree(node).record).collect();
            for (&node, record) in some.iter().zip(self.read_nodes(ids).await?) {
                self.tree_mut().page_in(node, &record)?;
            }
            self.loaded_mut().account();
        }
        Ok(!absent.is_empty())
    }

    /// Pages in the whole tree, whatever its size.
    pub async fn page_in_all(&mut self) -> Result<()> {
        // Records without totals could form a cycle.
        let mut seen = HashSet::new();
        loop {
            let tree = self.tree();
            let level: Vec<_> = tree.walk(ROOT, 0).filter(|&it| tree.is_paged_out(it)).collect();
            if !level.iter().all(|&node| seen.insert(tree.subtree(node).record)) {
                return Err(damaged("index node"));
            }
            if !self.page_in(&level).await? {
                return Ok(());
            }
        }
    }

    /// Pages in all of a newly loaded tree if there is room, so that it knows every pivot that a
    /// client may name.
    pub async fn page_in_at_first(&mut self) -> Result<()> {
        let (context, tree) = (self.index.context(), self.tree());
        let room = context.options.node_bytes().saturating_sub(context.cache.held().nodes);
        if tree.lacks_totals() {
            self.page_in_all().await?;
            self.tree_mut().add_totals();
            self.loaded_mut().saved_pivots = self.tree().pivot_count();
        } else if tree.bytes_for(tree.pivot_count()) <= room {
            self.page_in_all().await?;
        }
        self.tree().check().map_err(|_| damaged("index node"))
    }

    /// The next nodes of a tour, which are in memory until the next call.
    pub async fn tour(&mut self, tour: &mut Tour) -> Result<Option<Vec<NodeId>>> {
        self.page_out_if_full(tour.ahead());
        let next = tour.ahead().len().saturating_sub(self.tree().fanout + 1);
        self.page_in(&tour.ahead()[next..]).await?;
        Ok(Some(tour.advance(self.tree())).filter(|nodes| !nodes.is_empty()))
    }

    /// The next pages of a scan that pass a test, each with the node in memory that has it.
    pub async fn scan(
        &mut self,
        scan: &mut Scan,
        wanted: impl Fn(&BufferPage) -> bool,
    ) -> Result<Option<Vec<(NodeId, BufferPage)>>> {
        if !scan.nodes.is_empty() {
            let (tree, nodes) = (self.tree(), std::mem::take(&mut scan.nodes));
            let absent = nodes.iter().filter(|&&node| tree.is_paged_out(node));
            scan.unread.extend(absent.map(|&node| (node, tree.subtree(node))));
            return Ok(Some(self.pages(nodes.into_iter(), wanted)));
        }
        let next = scan.unread.split_off(scan.unread.len().saturating_sub(NODES_AT_ONCE));
        if next.is_empty() {
            return Ok(None);
        }
        let records = self.read_nodes(next.iter().map(|(_, it)| it.record).collect()).await?;
        let mut found = Vec::new();
        for ((node, subtree), record) in next.into_iter().zip(records) {
            let (pages, below) = self.tree().peek(subtree, &record, scan.since)?;
            found.extend(pages.into_iter().filter(&wanted).map(|page| (node, page)));
            scan.unread.extend(below.into_iter().map(|subtree| (node, subtree)));
        }
        Ok(Some(found))
    }

    /// Pages nodes out if they have outgrown their share, first from the trees that were used
    /// longest ago. Of this tree's ids, only those that are pinned or in `held` are sure to last.
    pub fn page_out_if_full(&mut self, held: &[NodeId]) {
        let context = self.index.context();
        let share = context.options.node_bytes();
        if self.loaded_mut().account().nodes <= share {
            return;
        }
        // Choosing takes a look at every node, so it makes room for a while.
        let excess = || context.cache.held().nodes.saturating_sub(share - share / 8);
        let mut others: Vec<_> = lock(&context.indexes).iter().filter_map(Weak::upgrade).collect();
        others.sort_by_cached_key(|other| {
            other.state.try_lock().and_then(|it| Some(it.as_ref()?.used))
        });
        for other in others.iter().take_while(|_| excess() > 0) {
            other.give_up(excess());
        }
        self.index.page_out(self.loaded_mut(), excess(), held);
    }

    async fn read_nodes(&mut self, ids: Vec<u64>) -> Result<Vec<Bytes>> {
        let read = self.index.context().store.read_nodes(self.index.key, &ids).await?;
        if !self.loaded().has_version(read.version) || read.nodes.iter().map(|(id, _)| id).ne(&ids)
        {
            return Err(self.missing("index node", read.version));
        }
        Ok(read.nodes.into_iter().map(|(_, record)| record).collect())
    }
}

impl Index {
    /// Frees up to so many bytes for another tree, unless this one is locked.
    fn give_up(&self, bytes: usize) {
        let Some(mut guard) = self.state.try_lock() else { return };
        // A condemned tree is remembered, so that the next query distrusts its checkpoint too.
        guard.take_if(|loaded| {
            let unused = loaded.pins.iter().all(|pins| pins.strong_count() == 0);
            let saved = loaded.is_saved() && loaded.replaces.is_none();
            let small = loaded.tree.bytes() / 2 <= bytes;
            (loaded.stale && !self.condemned.load(Relaxed))
                || (unused && saved && small && !loaded.stale)
        });
        if let Some(loaded) = guard.as_mut().filter(|loaded| !loaded.stale) {
            self.page_out(loaded, bytes, &[]);
        }
    }

    fn page_out(&self, loaded: &mut LoadedTree, bytes: usize, held: &[NodeId]) {
        if bytes == 0 {
            return;
        }
        let pins: Vec<Arc<_>> = loaded.pins.iter().filter_map(Weak::upgrade).collect();
        let pins: Vec<_> = pins.iter().map(|pins| lock(pins)).collect();
        let pins: Vec<_> = pins.iter().map(|pins| &**pins).collect();
        let most = loaded.tree.bytes().saturating_sub(bytes);
        let gone = loaded.tree.page_out(most, &pins, held);
        loaded.account();
        self.context().count(|metrics| metrics.nodes_paged_out += gone);
    }
}
