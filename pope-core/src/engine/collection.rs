//! A loaded collection: its history, its indexes, and who is reading it.

use super::audience::Audience;
use super::context::{Context, IDLE, TRIES};
use super::errors::interrupted;
use super::history::{History, State};
use super::index::Index;
use super::keys::{KeyMap, Turns};
use super::log::{Deleted, Log};
use super::quota::Usage;
use super::record::Record;
use super::trees::SEALED_TREES;
use crate::protocol::{Mark, Settings, Snapshot, Summary, Target, TreeRef, malformed};
use crate::store::{CollectionKey, Entry, Extent, TreeId};
use crate::sync::lock;
use crate::tree::Seal;
use crate::{Code, Result};
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};

#[derive(Default)]
struct Uses {
    last: u64,
    /// How many readers there are of each epoch, at each count of deletes.
    readers: HashMap<(u32, u64), usize>,
    /// Oldest first.
    indexes: Vec<Arc<Index>>,
}

pub(super) struct Collection {
    pub context: Arc<Context>,
    pub key: CollectionKey,
    pub history: Arc<History>,
    uses: Mutex<Uses>,
    pub audience: Mutex<Weak<Audience>>,
    /// Also held through a write that deletes, so that those go one at a time.
    pub deleted: async_lock::Mutex<Deleted>,
    /// Held through a compaction. It keeps the count of deletes at an earlier time, and that time.
    pub compacting: async_lock::Mutex<Option<(u64, u64)>>,
    /// For each clear tree beside a sealed one, its version and when that was first seen.
    pub clear_trees: Mutex<HashMap<TreeId, (u64, u64)>>,
    pub usage: async_lock::Mutex<Usage>,
    pub key_maps: Mutex<Vec<Arc<KeyMap>>>,
    /// Held through a write to an epoch with a primary key, and taken before `deleted`.
    pub turns: async_lock::Mutex<Turns>,
    /// Whether rows have left the inbox since the last compaction, which then clears their traces.
    pub folded: AtomicBool,
}

impl Collection {
    pub fn new(context: Arc<Context>, name: &str, entry: &Entry) -> Result<Self> {
        Ok(Self {
            key: entry.key,
            history: Arc::new(History::new(context.clone(), name, entry)?),
            uses: Mutex::new(Uses { last: context.host.now(), ..Uses::default() }),
            context,
            audience: Mutex::default(),
            deleted: async_lock::Mutex::default(),
            compacting: async_lock::Mutex::default(),
            clear_trees: Mutex::default(),
            usage: async_lock::Mutex::default(),
            key_maps: Mutex::default(),
            turns: async_lock::Mutex::default(),
            folded: AtomicBool::new(false),
        })
    }

    pub fn state(&self) -> State {
        self.history.state()
    }

    /// Notes a use, and says whether the collection can still serve one.
    pub fn claim(&self) -> bool {
        lock(&self.uses).last = self.context.host.now();
        self.history.ending().is_none()
    }

    /// Replaces the record if the store still has `state`'s, and says whether it did.
    pub async fn swap(&self, state: &State, if_rows: Option<u64>, record: Record) -> Result<bool> {
        let (store, record) = (&self.context.store, record.encode());
        let swapped = store.swap_entry(self.key, state.version, if_rows, record, state.mark).await;
        // Even after an error, the change may have been committed.
        let refreshed = self.history.refresh().await;
        swapped.and_then(|swapped| refreshed.map(|()| swapped))
    }

    /// Changes the record, starting again if another change comes first. `change` says whether it
    /// changed anything.
    pub async fn update(&self, change: impl Fn(&mut Record) -> Result<bool>) -> Result<Record> {
        for _ in 0..TRIES {
            let state = self.state();
            let mut record = Record::clone(&state.record);
            if !change(&mut record)? || self.swap(&state, None, record.clone()).await? {
                return Ok(record);
            }
        }
        Err(interrupted("the collection keeps changing"))
    }

    pub fn log(&self, epoch: u32, settings: &Settings) -> Log {
        Log::new(self.history.clone(), epoch, settings.stride())
    }

    pub fn deletes(&self) -> Log {
        Log::of_deletes(self.history.clone())
    }

    pub fn index(&self, epoch: u32, settings: &Settings, tree: &TreeRef) -> Result<Arc<Index>> {
        let column = settings.column(tree.index.into()).ok_or_else(|| malformed("index number"))?;
        let seal = tree.key.clone().map(|key| Seal::new(key, epoch, tree.index));
        let name = seal.as_ref().map_or(0, Seal::name);
        let key = TreeId { collection: self.key, epoch, index: tree.index, name };
        let indexes = &mut lock(&self.uses).indexes;
        if let Some(index) = indexes.iter().find(|index| index.key == key) {
            let same = index.seal.iter().zip(&seal).all(|(held, given)| held.has_key_of(given));
            return if same { Ok(index.clone()) } else { Err(malformed("tree key")) };
        }
        let (log, deletes) = (self.log(epoch, settings), self.deletes());
        let index = Index::new(key, seal, settings.fanout, column, log, deletes);
        indexes.push(index.clone());
        Ok(index)
    }

    /// Forgets the youngest sealed trees of the same index, if with this one there are too many.
    /// The caller must unload them.
    pub fn evict_beside(&self, kept: &Index) -> Vec<Arc<Index>> {
        let mut others = 0;
        let excess = |index: &mut Arc<Index>| {
            let rival = index.key.is_sealed()
                && index.key != kept.key
                && index.key.to_clear() == kept.key.to_clear();
            others += usize::from(rival);
            rival && kept.key.is_sealed() && others >= SEALED_TREES
        };
        lock(&self.uses).indexes.extract_if(.., excess).collect()
    }

    pub fn indexes(&self) -> Vec<Arc<Index>> {
        lock(&self.uses).indexes.clone()
    }

    /// Unloads idle indexes and those of old epochs, and says whether the rest is worth keeping.
    pub fn unload_idle(&self) -> bool {
        let (epoch, over) = (self.state().record.info.current.number, self.history.ending());
        let mut uses = lock(&self.uses);
        uses.indexes.retain(|index| {
            let wanted =
                Arc::strong_count(index) > 1 || (index.key.epoch == epoch && !index.is_idle());
            wanted && over.is_none()
        });
        !uses.indexes.is_empty() || (over.is_none() && self.context.age(uses.last) < IDLE)
    }

    /// Starts a read, at a snapshot that the client has kept or else at the head. Until it ends,
    /// compaction keeps what it needs.
    pub async fn read(self: Arc<Self>, target: &Target, kept: Option<Snapshot>) -> Result<Reading> {
        let resumed = match kept {
            Some(kept) => Some((self.history.resolve(kept).await?, kept.mark)),
            None => None,
        };
        let mut uses = lock(&self.uses);
        let State { record, head, mark, .. } = self.state();
        let settings = match record.retired.iter().find(|old| old.number == target.epoch) {
            Some(old) if kept.is_some() => old.settings.clone(),
            _ => record.expect(target).map(|()| record.info.current.settings.clone())?,
        };
        if kept.is_none() {
            record.expect_folder(target)?;
        }
        let (snapshot, mark) = resumed.unwrap_or((head, Some(mark)));
        *uses.readers.entry((target.epoch, snapshot.deletes)).or_default() += 1;
        drop(uses);
        let log = self.log(target.epoch, &settings);
        Ok(Reading { collection: self, epoch: target.epoch, settings, snapshot, mark, log })
    }

    /// The count of deletes that no reader here is behind.
    pub fn oldest_read(&self) -> u64 {
        let uses = lock(&self.uses);
        uses.readers.keys().map(|&(_, deletes)| deletes).fold(self.state().head.deletes, u64::min)
    }

    pub fn has_readers(&self, epoch: u32) -> bool {
        lock(&self.uses).readers.keys().any(|&(number, _)| number == epoch)
    }
}

/// One call's view of a collection: an epoch, at a position of the log.
pub(super) struct Reading {
    pub collection: Arc<Collection>,
    pub epoch: u32,
    pub settings: Settings,
    pub snapshot: Extent,
    mark: Option<Mark>,
    pub log: Log,
}

impl Reading {
    /// The summary of a result of `total` rows, with the snapshot that the client can resume at.
    pub fn summary(&self, total: u64) -> Summary {
        let Extent { rows, deletes } = self.snapshot;
        Summary {
            snapshot: Snapshot { rows, deletes, mark: self.mark },
            total,
            ..Summary::default()
        }
    }

    /// Gives the real cause of what looks like damage. A page is missing for a good reason if the
    /// collection or the epoch has gone meanwhile, or the store has gone back in time.
    pub async fn reclassify_storage_error<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.code() == Code::Storage) {
            let history = &self.collection.history;
            history.refresh().await.ok();
            if let Some(why) = history.ending() {
                return Err(why.clone());
            }
            let record = history.state().record;
            if record.info.current.number != self.epoch {
                return Err(record.outdated(self.epoch));
            }
        }
        outcome
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let key = (self.epoch, self.snapshot.deletes);
        let readers = &mut lock(&self.collection.uses).readers;
        if let Some(count) = readers.remove(&key).filter(|&count| count > 1) {
            readers.insert(key, count - 1);
        }
    }
}
