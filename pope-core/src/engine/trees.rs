//! The several trees of an index: a sealed one for each key, and a clear one for keyless clients.
//!
//! The server cannot tell the right key from a made-up one. So it keeps a few trees of each index,
//! in memory and in the store, and it is always the youngest that makes way for another.

use super::collection::{Collection, Reading};
use super::context::{Context, IDLE, TRIES};
use super::errors::interrupted;
use super::index::{Index, LockedTree, replaced};
use crate::protocol::{Epoch, TreeRef};
use crate::store::{Changes, TreeId};
use crate::sync::lock;
use crate::tree::{BufferPage, Cover, ROOT, Source};
use crate::{Code, Result};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// The most sealed trees of one index.
pub(super) const SEALED_TREES: usize = 4;
/// A takeover copies up to this many bytes of labels in one commit.
const COPIED_BYTES: usize = 4 << 20;

impl Reading {
    /// The tree that a query is for.
    pub async fn index(&self, tree: &TreeRef) -> Result<Arc<Index>> {
        if tree.key.is_none() && self.collection.context.options.require_tree_keys {
            return Err(Code::UnsupportedVersion.error(
                "this server keeps only sealed trees, and the query has no tree key; upgrade the client",
            ));
        }
        let index = self.collection.index(self.epoch, &self.settings, tree)?;
        for evicted in self.collection.evict_beside(&index) {
            evicted.evicted.store(true, Relaxed);
            *evicted.state.lock().await = None;
        }
        Ok(index)
    }

    /// Locks the newest tree, with this reading's snapshot in it. The caller should hold a lease.
    pub async fn lock_tree<'a>(&self, index: &'a Index) -> Result<LockedTree<'a>> {
        let mut locked = index.load().await?;
        if locked.loaded().is_blank() && index.key.is_sealed() {
            let clear = TreeRef::clear(index.key.index);
            let clear = self.collection.index(self.epoch, &self.settings, &clear)?;
            locked.take_over(&clear).await.inspect_err(|_| locked.loaded_mut().stale = true)?;
        }
        locked.catch_up(self.snapshot).await?;
        locked.page_out_if_full(&[]);
        Ok(locked)
    }
}

impl LockedTree<'_> {
    /// Makes the clear tree, if there is one, this sealed one. It keeps all its refinement.
    ///
    /// The pages go first, a few at a time. Until the nodes follow, the sealed tree counts as
    /// absent, so a takeover that is cut short begins again.
    async fn take_over(&mut self, clear: &Index) -> Result<()> {
        let (index, context) = (self.index, self.index.context());
        let Some(mut sealing) = index.sealing() else { return Ok(()) };
        if !clear.exists().await? {
            return Ok(());
        }
        // The lease is this tree's, so the clear one has not looked for later checkpoints itself.
        let version = context.store.tree_version(clear.key).await?;
        clear.state.lock().await.iter_mut().for_each(|it| it.stale |= !it.has_version(version));
        let mut source = clear.load().await?;
        source.finish_checkpoint().await?;
        // The shuffle has to take in every page.
        source.page_in_all().await?;
        let stored = |page: &BufferPage| matches!(page.source, Source::Stored);
        let pages = source.pages(source.tree().walk(ROOT, 0), stored);
        let mut pages: Vec<_> = pages.into_iter().map(|(_, page)| page).collect();
        sealing.shuffle(&mut pages);
        index.make_room_in_store().await?;

        let (mut copies, mut bytes) = (HashMap::new(), 0);
        let same_commit = |page: &BufferPage, _: &BufferPage| {
            bytes += page.count as usize * index.column.len();
            bytes = if bytes < COPIED_BYTES { bytes } else { 0 };
            bytes > 0
        };
        for some in pages.chunk_by(same_commit).collect::<Vec<_>>() {
            let mut changes = Changes { clear: self.loaded().unstored, ..index.no_changes() };
            for (page, entries) in some.iter().zip(source.read(some).await?) {
                let (id, copy) = source.tree().seal_copy(&entries, &mut sealing);
                copies.insert(page.id, id);
                changes.buffers.push((id, copy));
            }
            let loaded = self.loaded_mut();
            let next = changes.version_after(loaded.version);
            if !context.store.swap_tree(index.key, loaded.version, changes).await? {
                return Err(replaced());
            }
            (loaded.version, loaded.unstored) = (next, false);
        }

        self.loaded_mut().sweep_to = source.loaded().sweep_to;
        *self.tree_mut() = source.loaded_mut().surrender();
        self.tree_mut().seal(sealing, &copies);
        self.save().await?;
        if self.loaded().stale {
            return Err(replaced());
        }
        context.remove_tree(clear.key).await
    }
}

impl Index {
    /// Whether the tree is in memory or in the store.
    pub async fn exists(&self) -> Result<bool> {
        Ok(self.is_loaded() || self.context().store.tree_version(self.key).await? > 0)
    }

    /// Before a sealed tree is first stored, removes the youngest of too many others.
    pub async fn make_room_in_store(&self) -> Result<()> {
        if !self.key.is_sealed() {
            return Ok(());
        }
        let context = self.context();
        let mut others = context.store.trees(self.key.collection).await?;
        others.retain(|&tree| {
            tree.is_sealed() && tree != self.key && tree.to_clear() == self.key.to_clear()
        });
        if others.len() < SEALED_TREES {
            return Ok(());
        }
        let mut by_age = Vec::new();
        for tree in others {
            let root = context.store.read_nodes(tree, &[0]).await?.nodes.pop();
            let cover = root.and_then(|(_, root)| Cover::of(&root).ok());
            by_age.push((cover.map_or(u64::MAX, |cover| cover.created), tree));
        }
        by_age.sort_unstable();
        for &(_, tree) in &by_age[SEALED_TREES - 1..] {
            context.remove_tree(tree).await?;
        }
        Ok(())
    }
}

impl Collection {
    /// Throws away every tree of an epoch's indexes.
    pub async fn discard_trees(&self, epoch: &Epoch) -> Result<()> {
        for number in 0..epoch.settings.indexes() as u8 {
            let clear = self.index(epoch.number, &epoch.settings, &TreeRef::clear(number))?;
            let _lease = clear.take_lease().await;
            let stored = self.context.store.trees(self.key).await?;
            for tree in stored.into_iter().filter(|tree| tree.to_clear() == clear.key) {
                self.context.remove_tree(tree).await?;
            }
            for index in self.indexes().iter().filter(|index| index.key.to_clear() == clear.key) {
                index.discard().await?;
            }
        }
        Ok(())
    }

    /// Drops each clear tree that lies idle beside a sealed one. With `force`, it counts as idle
    /// unless this server has it loaded.
    pub async fn drop_idle_clear_trees(&self, epoch: &Epoch, force: bool) -> Result<()> {
        let (context, stored) = (&self.context, self.context.store.trees(self.key).await?);
        let earlier = lock(&self.clear_trees).clone();
        let mut watched = HashMap::new();
        let outmoded = |tree: &&TreeId| tree.epoch == epoch.number && is_outmoded(**tree, &stored);
        for &tree in stored.iter().filter(outmoded) {
            // Only its version shows that another server is using it.
            let version = context.store.tree_version(tree).await?;
            let unchanged = earlier.get(&tree).filter(|(seen, _)| *seen == version);
            let since = unchanged.map_or(context.host.now(), |&(_, since)| since);
            let index = self.index(tree.epoch, &epoch.settings, &TreeRef::clear(tree.index))?;
            if index.is_idle() && (force || context.age(since) >= IDLE) {
                let _lease = index.take_lease().await;
                index.discard().await?;
            } else {
                watched.insert(tree, (version, since));
            }
        }
        *lock(&self.clear_trees) = watched;
        Ok(())
    }
}

/// Whether a tree is a stored clear one, with a sealed one of the same index beside it.
pub(super) fn is_outmoded(tree: TreeId, stored: &[TreeId]) -> bool {
    stored.contains(&tree)
        && stored.iter().any(|other| other.is_sealed() && other.to_clear() == tree)
}

impl Context {
    /// Removes a tree from the store, if it is there. A server that has it loaded finds it stale.
    pub async fn remove_tree(&self, tree: TreeId) -> Result<()> {
        for _ in 0..TRIES {
            let version = self.store.tree_version(tree).await?;
            if version == 0 {
                return Ok(());
            }
            if self.store.remove_tree(tree, version).await? {
                self.unreclaimed.store(true, Relaxed);
                return Ok(());
            }
        }
        Err(interrupted("other servers keep saving the index"))
    }
}
