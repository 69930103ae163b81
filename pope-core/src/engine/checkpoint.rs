//! Saving a tree, while queries go on with it.
//!
//! A checkpoint is drafted under the tree's lock, which copies no page. It is then encoded, sealed
//! and written without the lock. One that fails is kept, and written again before any other.

use super::index::{Index, LockedTree, contain};
use crate::Result;
use crate::store::Changes;
use crate::sync::lock;
use crate::tree::Draft;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// While checkpoints fail, as on a full disk, queries go on with this much more memory.
const OVERDRAFT_BYTES: usize = 64 << 20;
/// How long queries leave the store alone after a checkpoint has failed.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A first checkpoint that is larger than this clears the store in a commit of its own. A store can
/// then write the rest a little at a time, between other writes.
const LARGE_BYTES: usize = 1 << 20;

/// A checkpoint on its way to the store.
pub(super) struct Pending {
    pub draft: Draft,
    /// The memory that storing it will free.
    pub bytes: usize,
    /// Whether it replaces whatever is stored.
    clear: bool,
    /// The version that it starts from, and then the one after each of its commits.
    versions: Vec<u64>,
    pivots: u64,
    progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
enum Progress {
    Drafted,
    /// It may have been committed all the same.
    FailedAt(u64),
    /// A task is about to write it again.
    Retried,
    Stored,
    /// Another server's came first, or the store has gone back in time.
    Refused,
}

impl Pending {
    pub fn makes(&self, version: u64) -> bool {
        self.versions.contains(&version)
    }

    fn progress(&self) -> Progress {
        *lock(&self.progress)
    }
}

impl Index {
    /// Saves the tree if it has had unsaved changes for this long. Queries go on meanwhile.
    pub async fn save_if_older(&self, age: Duration) -> Result<()> {
        // The first turn may only finish a checkpoint that was drafted earlier.
        for _ in 0..2 {
            let guard = self.state.lock().await;
            let Some(loaded) = guard.as_ref().filter(|loaded| !loaded.stale) else { break };
            let earlier = loaded.pending.is_some();
            if !earlier && loaded.unsaved_since.is_none_or(|at| self.context().age(at) < age) {
                break;
            }
            self.write_and_settle(
                contain(async { Ok(LockedTree::new(self, guard).draft()) }).await?,
            )
            .await?;
            if !earlier {
                break;
            }
        }
        Ok(())
    }

    /// What each change of the checkpoint starts from.
    pub fn no_changes(&self) -> Changes {
        let (known, skip) = (self.log.history.mark(), self.context().random() as u32);
        Changes { known, skip, ..Changes::default() }
    }

    async fn write_and_settle(&self, pending: Weak<Pending>) -> Result<()> {
        let written = self.write(&pending).await;
        // The draft's memory is freed after the lock is let go.
        let _kept = pending.upgrade();
        let guard = self.state.lock().await;
        let settle = async {
            if guard.is_some() {
                let mut locked = LockedTree::new(self, guard);
                locked.settle();
                locked.page_out_if_full(&[]);
            }
            written
        };
        contain(settle).await
    }

    /// Writes a checkpoint, unless that has been done or its tree has been dropped.
    async fn write(&self, pending: &Weak<Pending>) -> Result<()> {
        let _writing = self.writing.lock().await;
        let unwritten =
            |it: &Arc<Pending>| !matches!(it.progress(), Progress::Stored | Progress::Refused);
        let Some(pending) = pending.upgrade().filter(unwritten) else { return Ok(()) };
        let (context, tree) = (self.log.context(), self.cache_key());
        let committed = self.commit(&pending).await;
        if matches!(committed, Ok(true)) {
            let (shared, stored) = (context.clone(), pending.clone());
            let cache_pages = move || {
                shared.cache.remove_buffers(tree, &stored.draft.dead_pages);
                for (id, entries) in &stored.draft.pages {
                    shared.cache.add_buffer(tree, *id, entries.clone());
                }
            };
            // Without them in the cache, they are read from the store.
            context.compute(cache_pages).await.ok();
        }
        *lock(&pending.progress) = match committed {
            Ok(true) => Progress::Stored,
            Ok(false) => Progress::Refused,
            Err(_) => Progress::FailedAt(context.host.now()),
        };
        committed.map(drop)
    }

    /// Says whether the store has the checkpoint now.
    async fn commit(&self, pending: &Arc<Pending>) -> Result<bool> {
        let (context, mut versions) = (self.context(), &pending.versions[..]);
        if !matches!(pending.progress(), Progress::Drafted) {
            let stored = context.store.tree_version(self.key).await?;
            let Some(at) = versions.iter().position(|&it| it == stored) else { return Ok(false) };
            versions = &versions[at..];
        }
        for (step, &[from, to]) in versions.array_windows().enumerate() {
            let clear = pending.clear && from == pending.versions[0];
            if clear {
                self.make_room_in_store().await?;
            }
            let mut changes = if step + 2 < versions.len() {
                self.no_changes()
            } else {
                // The encoded copies of the pages take as much again.
                context.cache.make_room(pending.bytes);
                let (pending, seed) = (pending.clone(), context.host.seed());
                context.compute(move || pending.draft.encode(seed)).await?
            };
            (changes.clear, changes.skip) = (clear, (to - from - 1) as u32);
            if !context.store.swap_tree(self.key, from, changes).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl LockedTree<'_> {
    /// Starts a checkpoint if what is unsaved has outgrown its share of memory, or this tree's part
    /// has passed `most`. It waits for the store only if that is not keeping up.
    pub async fn save_if_full(&mut self, most: usize) -> Result<()> {
        self.settle();
        let context = self.index.context();
        let (budget, own) = (context.options.unsaved_bytes(), self.tree().unsaved_bytes());
        let total = self.loaded_mut().account().unsaved;
        let overfull = total > budget + budget / 2 && own > 0;
        if !overfull && (total <= budget || own <= budget / 8) && own <= most {
            return Ok(());
        }
        if total > budget + OVERDRAFT_BYTES {
            return self.save().await;
        }
        let pending = self.loaded().pending.clone();
        match pending.as_ref().map(|pending| pending.progress()) {
            Some(Progress::FailedAt(at)) if context.age(at) < RETRY_AFTER => {}
            // The next tick reports a failure.
            _ if overfull => drop(self.save().await),
            None => self.save_in_background(),
            Some(Progress::FailedAt(_)) => {
                pending.iter().for_each(|pending| *lock(&pending.progress) = Progress::Retried);
                self.save_in_background();
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// Writes a checkpoint, with the lock held. If another server's came first, or the store has
    /// gone back in time, this tree is marked stale instead.
    pub async fn save(&mut self) -> Result<()> {
        self.finish_checkpoint().await?;
        if !self.loaded().stale {
            self.draft();
        }
        self.finish_checkpoint().await
    }

    /// Waits until the pending checkpoint, if there is one, is written.
    pub async fn finish_checkpoint(&mut self) -> Result<()> {
        if let Some(pending) = self.loaded().pending.as_ref().map(Arc::downgrade) {
            self.index.write(&pending).await?;
            self.settle();
        }
        Ok(())
    }

    fn save_in_background(&mut self) {
        let (index, pending) = (self.index.this.clone(), self.draft());
        self.index.context().host.spawn(Box::pin(async move {
            if let Some(index) = index.upgrade() {
                index.write_and_settle(pending).await.ok();
            }
        }));
    }

    /// The pending checkpoint, which is drafted now if there is none.
    fn draft(&mut self) -> Weak<Pending> {
        let (index, context) = (self.index, self.index.context());
        let loaded = self.loaded_mut();
        if let Some(pending) = &loaded.pending {
            return Arc::downgrade(pending);
        }
        // A sweep under way has listed its pages, so none may be joined.
        let sweeping = loaded.tree.watermark().deletes < loaded.sweep_to;
        let cached = |id| context.cache.buffer(index.cache_key(), id).filter(|_| !sweeping);
        let (bytes, clear) = (loaded.tree.unsaved_bytes(), loaded.unstored);
        let draft = loaded.tree.draft(index.log.history.mark(), context.host.seed(), cached);
        let mut versions = vec![loaded.version];
        for at in 0..=usize::from(clear && bytes > LARGE_BYTES) {
            versions.push(index.no_changes().version_after(versions[at]));
        }
        let (pivots, progress) = (loaded.tree.pivot_count(), Mutex::new(Progress::Drafted));
        let pending = Pending { draft, bytes, clear, versions, pivots, progress };
        loaded.unsaved_since = None;
        Arc::downgrade(loaded.pending.insert(Arc::new(pending)))
    }

    /// Takes note of how the pending checkpoint has ended, if it has.
    fn settle(&mut self) {
        let (context, loaded) = (self.index.context(), self.loaded_mut());
        let Some(pending) = loaded.pending.clone() else { return };
        match (pending.progress(), pending.versions.last()) {
            (Progress::Stored, Some(&version)) => {
                (loaded.version, loaded.unstored, loaded.replaces) = (version, false, None);
                (loaded.pending, loaded.saved_pivots) = (None, pending.pivots);
                loaded.tree.draft_stored();
                context.count(|metrics| metrics.checkpoints += 1);
            }
            // It stays, since the query that has the lock may still read its pages.
            (Progress::Refused, _) => loaded.stale = true,
            _ => {}
        }
    }
}
