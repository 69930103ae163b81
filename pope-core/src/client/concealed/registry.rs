//! The local indexes of one connection: their memory bound, and catching them up.

use super::cache::Saved;
use super::feed::{Feed, Source};
use super::local_index::{Builder, grow_heap};
use super::{LocalIndex, Records};
use crate::client::index_cache::Cache;
use crate::client::link::rules::miscounted;
use crate::client::{OnProgress, Phase};
use crate::protocol::{CollectionId, TreeKey};
use crate::sync::lock;
use crate::{Code, Result, Retry};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

pub(in crate::client) struct LocalIndexes {
    memory: usize,
    cache: Option<Cache>,
    /// The least recently used comes first.
    entries: Mutex<Vec<Arc<Entry>>>,
}

struct Entry {
    /// The collection, its key epoch, and the index's number.
    id: (CollectionId, u32, u8),
    /// Whoever makes a collection chooses its id, so only a key tells one from its impostor.
    key: TreeKey,
    /// Its share of the memory.
    bytes: AtomicU64,
    /// Set while the index is known not to fit even alone.
    too_large: AtomicBool,
    /// How many catch-ups have begun.
    begun: AtomicU64,
    /// Held through a catch-up, so that queries which start together download the labels once.
    state: futures_util::lock::Mutex<State>,
}

#[derive(Default)]
struct State {
    index: Option<Arc<LocalIndex>>,
    /// The number of the catch-up that made it.
    caught_up: u64,
    cache_tried: bool,
    saved: Option<Saved>,
}

/// How an attempt to catch up has ended.
enum CaughtUp {
    /// With the positions that were deleted on the way.
    Index(LocalIndex, Vec<u64>),
    TooLarge,
    /// The changes do not lead to the rows that the server says it has.
    Misfit,
}

impl LocalIndexes {
    pub fn new(memory: usize, cache: Option<Cache>) -> Self {
        Self { memory, cache, entries: Mutex::default() }
    }

    /// The index with every write that was acknowledged before this call, unless it does not fit.
    pub async fn current(
        &self,
        source: Source<'_>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Arc<LocalIndex>>> {
        let entry = self.entry(source);
        let begun_before = entry.begun.load(SeqCst);
        let mut state = entry.state.lock().await;
        if entry.too_large.load(SeqCst) || state.caught_up > begun_before {
            return Ok(state.index.clone());
        }
        if let Some(cache) = self.cache.as_ref().filter(|_| !state.cache_tried) {
            let (index, saved) = cache.load(source, self.memory).await.unzip();
            (state.index, state.saved, state.cache_tried) = (index.map(Arc::new), saved, true);
        }
        let number = entry.begun.fetch_add(1, SeqCst) + 1;
        loop {
            let last = state.index.clone();
            let empty = LocalIndex::empty(source.index.width());
            match self
                .catch_up(&entry, source, last.as_deref().unwrap_or(&empty), on_progress)
                .await
            {
                Ok(CaughtUp::Index(index, deleted)) => {
                    let index = state.index.insert(Arc::new(index)).clone();
                    state.caught_up = number;
                    if let Some(cache) = &self.cache {
                        state.saved = cache.save(source, &index, state.saved.take(), deleted).await;
                    }
                    return Ok(Some(index));
                }
                Ok(CaughtUp::TooLarge) => {
                    (state.index, state.saved) = (None, None);
                    entry.too_large.store(true, SeqCst);
                    return Ok(None);
                }
                Ok(CaughtUp::Misfit) if last.is_none() => return Err(miscounted()),
                Ok(CaughtUp::Misfit) => {}
                // The server's log does not lead on from this index, as after a restore.
                Err(error)
                    if last.is_some()
                        && error.code() == Code::Conflict
                        && error.retry() == Retry::No => {}
                Err(error) => return Err(error),
            }
            (state.index, state.saved) = (None, None);
            if let Some(cache) = &self.cache {
                cache.forget_changes(source).await;
            }
        }
    }

    /// Throws away what is kept of an index whose server has broken a rule. Its lies may be in there.
    pub async fn distrust(&self, source: Source<'_>) {
        if let Some(cache) = &self.cache {
            cache.forget(source).await;
        }
    }

    /// Notes how many rows a streamed index has, so that it is kept again once it fits.
    pub fn streamed(&self, source: Source<'_>, rows: u64) {
        if bytes_of(source, rows) <= self.memory as u64 {
            self.entry(source).too_large.store(false, SeqCst);
        }
    }

    async fn catch_up(
        &self,
        entry: &Arc<Entry>,
        source: Source<'_>,
        last: &LocalIndex,
        on_progress: OnProgress<'_>,
    ) -> Result<CaughtUp> {
        let mut feed = Feed::open(source, last.snapshot, None).await?;
        let rows = feed.live_rows();
        if !self.make_room(entry, bytes_of(source, rows)) {
            return Ok(CaughtUp::TooLarge);
        }
        let (mut deleted, mut added, mut builder) = (Vec::new(), 0, None);
        while let Some(changes) = feed.next(Phase::Index, on_progress).await? {
            deleted.extend_from_slice(&changes.deleted);
            added += changes.added().len() as u64;
            if builder.is_none() && changes.added().len() > 0 {
                builder = Some(Builder::new(last, &deleted, source.link).await);
            }
            if let Some(builder) = &mut builder {
                grow_heap();
                builder.add(&Vec::from_iter(changes.added()));
            }
        }
        let builder = match builder {
            Some(builder) => builder,
            None => Builder::new(last, &deleted, source.link).await,
        };
        let index = builder.finish(feed.snapshot, source.link).await?;
        let all_were_there = last.len() + added == rows + deleted.len() as u64;
        Ok(if index.len() == rows && all_were_there {
            CaughtUp::Index(index, deleted)
        } else {
            CaughtUp::Misfit
        })
    }

    /// The index's entry, as the most recently used. Those of the collection's older epochs go.
    fn entry(&self, source: Source<'_>) -> Arc<Entry> {
        let target = &source.opened.target;
        let id = (target.id, target.epoch, source.index.number());
        let key = source.opened.tree_keys[usize::from(id.2)].clone();
        let mut entries = lock(&self.entries);
        entries.retain(|entry| entry.id.0 != target.id || entry.id.1 >= target.epoch);
        let entry = match entries.iter().position(|entry| entry.key == key) {
            Some(at) => entries.remove(at),
            None => {
                let (bytes, too_large, begun, state) = Default::default();
                Arc::new(Entry { id, key, bytes, too_large, begun, state })
            }
        };
        entries.push(entry.clone());
        entry
    }

    /// Gives an entry its share by dropping the least recently used others, unless that cannot do.
    fn make_room(&self, entry: &Arc<Entry>, bytes: u64) -> bool {
        let (mut entries, fits) = (lock(&self.entries), bytes <= self.memory as u64);
        entry.bytes.store(if fits { bytes } else { 0 }, SeqCst);
        let mut used: u64 = entries.iter().map(|entry| entry.bytes.load(SeqCst)).sum();
        entries.retain(|other| {
            let share = other.bytes.load(SeqCst);
            let stays = used <= self.memory as u64 || share == 0 || Arc::ptr_eq(other, entry);
            used -= if stays { 0 } else { share };
            stays
        });
        fits
    }
}

/// The memory of a local index: its records, and a byte a row for the chunks that hold them.
fn bytes_of(source: Source<'_>, rows: u64) -> u64 {
    rows.saturating_mul(Records::stride(source.index.width()) as u64 + 1)
}
