//! Loading an index's tree from its checkpoint, and saving it.

use super::context::{Context, IDLE};
use super::index::{Index, LockedTree, contain, replaced};
use crate::Result;
use crate::store::Changes;
use crate::tree::{Sealing, Tree};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// While checkpoints fail, as on a full disk, queries go on with this much more memory.
const OVERDRAFT_BYTES: usize = 64 << 20;
/// How long a query leaves the store alone after a checkpoint has failed.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) const OUTLIVED_LOG: &str = "it was built from rows that the log has lost";

/// A tree in memory.
pub(super) struct LoadedTree {
    pub tree: Tree,
    /// Random, and new with each load.
    pub generation: u64,
    /// The version of the checkpoint that the tree has grown from.
    pub version: u64,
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
    saved_pivots: usize,
    unsaved_since: Option<u64>,
    /// When a query last failed to save it.
    failed_at: Option<u64>,
    used: u64,
    /// This tree's part of the cache's count of unsaved bytes.
    accounted: usize,
    context: Arc<Context>,
}

impl LoadedTree {
    fn new(context: Arc<Context>, tree: Tree, version: u64, checked_in: u64) -> Self {
        Self {
            generation: context.random(),
            version,
            stale: false,
            unstored: false,
            replaces: None,
            checked_in,
            sweep_to: tree.watermark().deletes,
            saved_pivots: tree.pivot_positions().len(),
            unsaved_since: None,
            failed_at: None,
            used: context.host.now(),
            accounted: 0,
            tree,
            context,
        }
    }

    /// Whether the store had no tree, and nothing has been put into this one yet.
    pub fn is_blank(&self) -> bool {
        self.unstored && self.replaces.is_none() && self.tree.is_saved()
    }

    /// Takes the tree out, and leaves this to be loaded again.
    pub fn surrender(&mut self) -> Tree {
        (self.stale, self.saved_pivots) = (true, 0);
        let empty = Tree::new(0, self.tree.fanout, self.tree.width, None);
        std::mem::replace(&mut self.tree, empty)
    }

    /// Updates the cache's count of unsaved bytes, and gives it.
    fn account(&mut self) -> usize {
        let before = std::mem::replace(&mut self.accounted, self.tree.resident());
        self.context.cache.recount_unsaved(before, self.accounted)
    }
}

impl Drop for LoadedTree {
    fn drop(&mut self) {
        self.context.cache.recount_unsaved(self.accounted, 0);
        if self.stale {
            let discarded = self.tree.pivot_positions().len() - self.saved_pivots;
            self.context.count(|metrics| metrics.pivots_discarded += discarded as u64);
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
        if guard.is_none() {
            *guard = Some(self.read_checkpoint().await?);
        }
        Ok(LockedTree::new(self, guard))
    }

    /// The stored tree, or a new one if there is none that can be trusted.
    async fn read_checkpoint(&self) -> Result<LoadedTree> {
        let (context, lease) = (self.log.context(), self.holder.number());
        let checkpoint = context.store.read_tree(self.key).await?;
        let (fanout, width) = (self.fanout.into(), self.column.len());
        let loaded = |tree| LoadedTree::new(context.clone(), tree, checkpoint.version, lease);
        let replaces = if self.condemned.swap(false, Relaxed) {
            Some("it broke an invariant")
        } else if checkpoint.nodes.is_empty() {
            None
        } else {
            let (tree, mark) =
                Tree::load(checkpoint.nodes, context.random(), fanout, width, self.sealing())?;
            if self.log.history.fits(tree.watermark(), mark).await? {
                return Ok(loaded(tree));
            }
            Some(OUTLIVED_LOG)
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
            loaded.stale |= self.context().store.tree_version(self.key).await? != loaded.version;
            loaded.checked_in = lease;
        }
        Ok(())
    }

    /// Saves the tree if it has had unsaved changes for this long.
    pub async fn save_if_older(&self, age: Duration) -> Result<()> {
        let guard = self.state.lock().await;
        let since =
            guard.as_ref().filter(|loaded| !loaded.stale).and_then(|loaded| loaded.unsaved_since);
        if since.is_some_and(|since| self.context().age(since) >= age) {
            contain(async { LockedTree::new(self, guard).save().await }).await?;
        }
        Ok(())
    }

    /// Throws the tree away, in memory and in the store. The caller should hold a lease.
    pub async fn discard(&self) -> Result<()> {
        let mut guard = self.state.lock().await;
        *guard = None;
        self.context().remove_tree(self.key).await
    }

    /// What each change of the checkpoint starts from.
    pub fn no_changes(&self) -> Changes {
        let (known, skip) = (self.log.history.mark(), self.context().random() as u32);
        Changes { known, skip, ..Changes::default() }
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
                old && loaded.tree.is_saved()
            }
        };
        self.state.try_lock().is_some_and(|guard| guard.as_ref().is_none_or(unused))
    }
}

impl LockedTree<'_> {
    /// Saves the tree if unsaved pages have outgrown their share of memory, or its own pass `most`.
    pub async fn save_if_full(&mut self, most: usize) -> Result<()> {
        let context = self.index.context();
        let budget = context.options.unsaved_bytes();
        let (total, own) = (self.loaded_mut().account(), self.tree().resident());
        let full = (total > budget && own > budget / 8) || (total > budget + budget / 2 && own > 0);
        if !full && own <= most {
            return Ok(());
        }
        if total > budget + OVERDRAFT_BYTES {
            return self.save().await;
        }
        let due = self.loaded().failed_at.is_none_or(|at| context.age(at) >= RETRY_AFTER);
        if due && self.save().await.is_err() {
            self.loaded_mut().failed_at = Some(context.host.now());
        }
        Ok(())
    }

    /// Writes a checkpoint. If another server's came first, or the store has gone back in time,
    /// this tree is marked stale instead.
    pub async fn save(&mut self) -> Result<()> {
        let (key, context) = (self.index.key, self.index.context());
        if self.loaded().unstored {
            self.index.make_room_in_store().await?;
        }
        let (cache_key, mut changes) = (self.index.cache_key(), self.index.no_changes());
        let loaded = self.loaded_mut();
        // A sweep under way has listed its pages, so none may be joined.
        let sweeping = loaded.tree.watermark().deletes < loaded.sweep_to;
        // The encoded copies of the pages take as much again.
        context.cache.make_room(loaded.tree.resident());
        let cached = |id| context.cache.buffer(cache_key, id).filter(|_| !sweeping);
        loaded.tree.add_changes(&mut changes, context.host.seed(), cached);
        changes.clear = loaded.unstored;
        let (dead, version) = (changes.dead_buffers.clone(), changes.version_after(loaded.version));
        let swapped = context.store.swap_tree(key, loaded.version, changes).await;
        // After an error, the checkpoint may have been committed all the same.
        if !swapped.inspect_err(|_| loaded.checked_in = 0)? {
            loaded.stale = true;
            return Ok(());
        }
        context.cache.remove_buffers(cache_key, &dead);
        context.cache.recount_unsaved(std::mem::take(&mut loaded.accounted), 0);
        loaded.tree.saved(|id, entries| context.cache.add_buffer(cache_key, id, entries));
        (loaded.version, loaded.unstored, loaded.replaces) = (version, false, None);
        loaded.saved_pivots = loaded.tree.pivot_positions().len();
        loaded.unsaved_since = None;
        context.count(|metrics| metrics.checkpoints += 1);
        Ok(())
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
        if !loaded.tree.is_saved() || loaded.replaces.is_some() {
            loaded.unsaved_since.get_or_insert(now);
        }
    }
}
