//! A tree in memory, and loading it from its checkpoint.

use super::cache::Held;
use super::checkpoint::Pending;
use super::context::{Context, IDLE};
use super::index::{Index, LockedTree, replaced};
use crate::Result;
use crate::store::format::damaged;
use crate::tree::{Pins, Sealing, Tree};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};

pub(super) const OUTLIVED_LOG: &str = "it was built from rows that the log has lost";

pub(super) struct LoadedTree {
    pub tree: Tree,
    /// Random, and new with each load.
    pub generation: u64,
    /// The version of the checkpoint that the tree has grown from.
    pub version: u64,
    /// The next checkpoint, from when it is drafted until it is known to be stored.
    pub pending: Option<Arc<Pending>>,
    /// Set once the store is known to have a later version.
    pub stale: bool,
    /// Whether it has grown from no checkpoint, so that its first replaces whatever is stored.
    pub unstored: bool,
    /// Why the stored checkpoint was set aside, until this tree has replaced it.
    pub replaces: Option<&'static str>,
    /// The count of deletes that must be out of the tree before it is read.
    pub sweep_to: u64,
    /// The lease in which `version` was last seen to be the store's. No lease has the number 0.
    checked_in: u64,
    pub saved_pivots: u64,
    /// When it first had changes that are in no draft.
    pub unsaved_since: Option<u64>,
    pub used: u64,
    /// Those of the queries that are on their way down it.
    pub pins: Vec<Weak<Mutex<Pins>>>,
    /// This tree's part of what the cache makes way for.
    accounted: Held,
    context: Arc<Context>,
}

impl LoadedTree {
    fn new(context: Arc<Context>, tree: Tree, version: u64, checked_in: u64) -> Self {
        Self {
            generation: context.random(),
            version,
            pending: None,
            stale: false,
            unstored: false,
            replaces: None,
            checked_in,
            sweep_to: tree.watermark().deletes,
            saved_pivots: tree.pivot_count(),
            unsaved_since: None,
            used: context.host.now(),
            pins: Vec::new(),
            accounted: Held::default(),
            tree,
            context,
        }
    }

    /// Whether the store had no tree, and nothing has been put into this one yet.
    pub fn is_blank(&self) -> bool {
        self.unstored && self.replaces.is_none() && self.is_saved()
    }

    pub fn is_saved(&self) -> bool {
        self.tree.is_saved() && self.pending.is_none()
    }

    /// Whether a stored version is the one that it has grown from, or one that it is writing.
    pub fn has_version(&self, version: u64) -> bool {
        version == self.version || self.pending.as_ref().is_some_and(|it| it.makes(version))
    }

    /// What a query puts in these stays in memory, until the query drops them.
    pub fn new_pins(&mut self) -> Arc<Mutex<Pins>> {
        let pins = Arc::default();
        self.pins.retain(|pins| pins.strong_count() > 0);
        self.pins.push(Arc::downgrade(&pins));
        pins
    }

    /// Takes the tree out, and leaves this to be loaded again.
    pub fn surrender(&mut self) -> Tree {
        self.stale = true;
        let empty = Tree::new(0, self.tree.fanout, self.tree.width, None);
        std::mem::replace(&mut self.tree, empty)
    }

    /// Tells the cache what this tree holds, and gives what all trees hold.
    pub fn account(&mut self) -> Held {
        let pending = self.pending.as_ref().map_or(0, |pending| pending.bytes);
        let now = Held { unsaved: self.tree.unsaved_bytes() + pending, nodes: self.tree.bytes() };
        self.context.cache.recount(std::mem::replace(&mut self.accounted, now), now)
    }
}

impl Drop for LoadedTree {
    fn drop(&mut self) {
        self.context.cache.recount(self.accounted, Held::default());
        if self.stale {
            let discarded = self.tree.pivot_count().saturating_sub(self.saved_pivots);
            self.context.count(|metrics| metrics.pivots_discarded += discarded);
        }
    }
}

impl Index {
    /// Locks the tree, after loading it if there is none or another server has saved a later one.
    pub async fn load(&self) -> Result<LockedTree<'_>> {
        let mut guard = self.state.lock().await;
        if self.evicted.load(Relaxed) {
            return Err(replaced());
        }
        self.notice_later_checkpoint(&mut guard).await?;
        guard.take_if(|loaded| loaded.stale);
        if guard.is_some() {
            return Ok(LockedTree::new(self, guard));
        }
        // The last tree may have left a checkpoint on its way to the store.
        drop(self.writing.lock().await);
        *guard = Some(self.read_root().await?);
        let mut locked = LockedTree::new(self, guard);
        locked.page_in_at_first().await.inspect_err(|_| locked.loaded_mut().stale = true)?;
        Ok(locked)
    }

    /// The top of the stored tree, or a new tree if there is none that can be trusted.
    async fn read_root(&self) -> Result<LoadedTree> {
        let (context, lease) = (self.log.context(), self.holder.number());
        let mut checkpoint = context.store.read_nodes(self.key, &[0]).await?;
        if checkpoint.version > 0 && checkpoint.nodes.is_empty() {
            // A first checkpoint that was cut short has no nodes at all. Otherwise this is damage.
            checkpoint = context.store.read_tree(self.key).await?;
        }
        let (fanout, width) = (self.fanout.into(), self.column.len());
        let loaded = |tree| LoadedTree::new(context.clone(), tree, checkpoint.version, lease);
        let replaces = match checkpoint.nodes.first() {
            _ if self.condemned.swap(false, Relaxed) => Some("it broke an invariant"),
            None => None,
            Some((0, root)) => {
                let (tree, mark) =
                    Tree::load(root, context.random(), fanout, width, self.sealing())?;
                if self.log.history.fits(tree.watermark(), mark).await? {
                    return Ok(loaded(tree));
                }
                Some(OUTLIVED_LOG)
            }
            Some(_) => return Err(damaged("index node")),
        };
        context.count(|metrics| metrics.trees_rebuilt += u64::from(replaces.is_some()));
        let mut new = loaded(Tree::new(context.random(), fanout, width, self.sealing()));
        (new.unstored, new.replaces) = (true, replaces);
        Ok(new)
    }

    /// What a new or newly loaded tree needs in order to be sealed, unless this is the clear one.
    pub fn sealing(&self) -> Option<Sealing> {
        let host = &self.context().host;
        self.seal.clone().map(|seal| Sealing::new(seal, host.seed(), host.now()))
    }

    /// Asks the store once in each lease, since other servers save only in their own.
    pub async fn notice_later_checkpoint(&self, loaded: &mut Option<LoadedTree>) -> Result<()> {
        let lease = self.holder.number();
        if let Some(loaded) = loaded.as_mut().filter(|loaded| loaded.checked_in != lease) {
            let version = self.context().store.tree_version(self.key).await?;
            loaded.stale |= !loaded.has_version(version);
            loaded.checked_in = lease;
        }
        Ok(())
    }

    /// Throws the tree away, in memory and in the store. The caller should hold a lease.
    pub async fn discard(&self) -> Result<()> {
        let mut guard = self.state.lock().await;
        *guard = None;
        let _writing = self.writing.lock().await;
        self.context().remove_tree(self.key).await
    }

    /// Whether it has a tree in memory, or may have.
    pub fn is_loaded(&self) -> bool {
        self.state.try_lock().is_none_or(|guard| guard.as_ref().is_some_and(|loaded| !loaded.stale))
    }

    /// Whether it can leave memory with nothing lost.
    pub fn is_idle(&self) -> bool {
        let unused = |loaded: &LoadedTree| {
            let old = self.context().age(loaded.used) >= IDLE;
            // A condemned tree is remembered, so that the next query distrusts its checkpoint too.
            if loaded.stale {
                old || !self.condemned.load(Relaxed)
            } else {
                old && loaded.is_saved()
            }
        };
        self.state.try_lock().is_some_and(|guard| guard.as_ref().is_none_or(unused))
    }
}

impl Drop for LockedTree<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The tree may be half changed, so nobody else must see it.
            self.index.condemned.store(true, Relaxed);
            self.loaded_mut().stale = true;
            return;
        }
        let now = self.index.context().host.now();
        let loaded = self.loaded_mut();
        loaded.account();
        loaded.used = now;
        if !loaded.tree.is_saved() || (loaded.replaces.is_some() && loaded.pending.is_none()) {
            loaded.unsaved_since.get_or_insert(now);
        }
    }
}
