//! A loaded collection: its entry in the catalog, its head, and who is reading it.

use super::index::Index;
use super::log::{Deleted, Log};
use super::{Context, interrupted, lock};
use crate::protocol::{Bytes, CollectionInfo, Settings, Snapshot, Target, malformed, to_bytes};
use crate::store::{CollectionKey, Entry, Lane, TreeKey, format};
use crate::{Code, Error, Result, Retry};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A collection or an index that has not been used for this long leaves memory.
pub(super) const IDLE: Duration = Duration::from_secs(900);

/// How often a change is tried when other changes keep coming first.
pub(super) const TRIES: usize = 200;

/// The catalog's record of a collection.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub info: CollectionInfo,
    /// Replaced or abandoned epochs whose pages are still stored.
    pub retired: Vec<Retired>,
    /// Writes wait until this time, so that a rekey can catch up with them.
    pub fence: u64,
    /// Compaction has merged the pages below `rows`, and erased the rows of the first `deletes`.
    pub compacted: Snapshot,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Retired {
    pub number: u32,
    pub settings: Settings,
    pub since: u64,
}

impl Record {
    pub fn new(info: CollectionInfo) -> Self {
        Self { info, retired: Vec::new(), fence: 0, compacted: Snapshot::default() }
    }

    pub fn encode(&self) -> Bytes {
        format::wrap(0, &[&to_bytes(self, 0)])
    }

    pub fn decode(stored: &Bytes) -> Result<Self> {
        let record: Self = format::decode(0, stored, "catalog entry")?;
        let epochs = record.info.pending.iter().chain([&record.info.current]);
        let retired = record.retired.iter().map(|old| &old.settings);
        for settings in epochs.map(|epoch| &epoch.settings).chain(retired) {
            settings.check().map_err(|_| format::damaged("catalog entry"))?;
        }
        Ok(record)
    }

    /// Refuses a request under any epoch but the current one.
    pub fn expect(&self, target: &Target) -> Result<()> {
        if self.info.current.number == target.epoch { Ok(()) } else { Err(rekeyed()) }
    }
}

/// What this server knows of a collection at one moment.
#[derive(Clone)]
pub(super) struct State {
    pub version: u64,
    pub record: Arc<Record>,
    pub head: Snapshot,
}

struct Live {
    state: State,
    dropped: bool,
    used: u64,
    /// How many readers there are of each epoch, at each count of deletes.
    readers: HashMap<(u32, u64), usize>,
    indexes: HashMap<TreeKey, Arc<Index>>,
}

pub(super) struct Collection {
    pub context: Arc<Context>,
    pub key: CollectionKey,
    name: String,
    live: Mutex<Live>,
    /// Also held through a write that deletes, so that those take turns.
    pub deleted: async_lock::Mutex<Deleted>,
    /// Held through a compaction. It keeps the count of deletes at an earlier time, and that time.
    pub compacting: async_lock::Mutex<Option<(u64, u64)>>,
}

impl Collection {
    pub fn new(context: Arc<Context>, name: &str, entry: &Entry) -> Result<Self> {
        let state = State {
            version: entry.version,
            record: Arc::new(Record::decode(&entry.record)?),
            head: entry.head,
        };
        let live = Live {
            state,
            dropped: false,
            used: context.host.now(),
            readers: HashMap::new(),
            indexes: HashMap::new(),
        };
        Ok(Self {
            context,
            key: entry.key,
            name: name.into(),
            live: Mutex::new(live),
            deleted: async_lock::Mutex::default(),
            compacting: async_lock::Mutex::default(),
        })
    }

    pub fn state(&self) -> State {
        lock(&self.live).state.clone()
    }

    /// Notes a use, unless the collection is known to be dropped.
    pub fn claim(&self) -> bool {
        let mut live = lock(&self.live);
        live.used = self.context.host.now();
        !live.dropped
    }

    pub fn mark_dropped(&self) {
        let mut live = lock(&self.live);
        live.dropped = true;
        live.indexes.clear();
    }

    /// Reads the entry again.
    pub async fn refresh(&self) -> Result<()> {
        match self.context.store.entry(&self.name).await? {
            Some(entry) if entry.key == self.key => self.learn(&entry),
            other => {
                self.mark_dropped();
                // A store that may have lost commits gives each collection a new key, so that
                // nothing cached under the old one is used again.
                let record = other.and_then(|entry| Record::decode(&entry.record).ok());
                let same = record.is_some_and(|new| new.info.id == self.state().record.info.id);
                Err(if same { interrupted("the database has restarted") } else { not_found() })
            }
        }
    }

    /// Takes in an entry. Answers from the store may arrive out of order, so nothing goes back.
    pub fn learn(&self, entry: &Entry) -> Result<()> {
        let mut live = lock(&self.live);
        if entry.version > live.state.version {
            (live.state.record, live.state.version) =
                (Arc::new(Record::decode(&entry.record)?), entry.version);
        }
        live.advance(entry.head);
        Ok(())
    }

    pub fn advance(&self, head: Snapshot) {
        lock(&self.live).advance(head);
    }

    /// Replaces the record if the store still has `state`'s, and says whether it did.
    pub async fn swap(&self, state: &State, if_rows: Option<u64>, record: Record) -> Result<bool> {
        let swapped =
            self.context.store.swap_entry(self.key, state.version, if_rows, record.encode()).await;
        if !matches!(swapped, Ok(true)) {
            // After an error, the change may have been committed all the same.
            let refreshed = self.refresh().await;
            return swapped.and(refreshed).map(|()| false);
        }
        let mut live = lock(&self.live);
        live.advance(Snapshot { rows: if_rows.unwrap_or(0), deletes: 0 });
        if live.state.version == state.version {
            (live.state.record, live.state.version) = (Arc::new(record), state.version + 1);
        }
        Ok(true)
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
        Log::new(
            self.context.clone(),
            Lane { collection: self.key, number: epoch },
            settings.stride(),
        )
    }

    pub fn deletes(&self) -> Log {
        Log::of_deletes(self.context.clone(), self.key)
    }

    pub fn index(&self, epoch: u32, settings: &Settings, index: u8) -> Result<Arc<Index>> {
        let column = settings.column(index.into()).ok_or_else(|| malformed("index number"))?;
        let key = TreeKey { collection: self.key, epoch, index };
        let new = || {
            Arc::new(Index::new(
                key,
                settings.fanout,
                column,
                self.log(epoch, settings),
                self.deletes(),
            ))
        };
        Ok(lock(&self.live).indexes.entry(key).or_insert_with(new).clone())
    }

    pub fn indexes(&self) -> Vec<Arc<Index>> {
        lock(&self.live).indexes.values().cloned().collect()
    }

    /// Unloads idle indexes and those of old epochs, and says whether the rest is worth keeping.
    pub fn unload_idle(&self) -> bool {
        let mut live = lock(&self.live);
        let epoch = live.state.record.info.current.number;
        live.indexes.retain(|key, index| {
            Arc::strong_count(index) > 1 || (key.epoch == epoch && !index.is_idle())
        });
        !live.indexes.is_empty() || (!live.dropped && self.context.age(live.used) < IDLE)
    }

    /// Starts a read. Until it ends, compaction keeps what its snapshot needs.
    pub fn read(self: Arc<Self>, target: &Target, snapshot: Option<Snapshot>) -> Result<Reading> {
        let mut live = lock(&self.live);
        let State { record, head, .. } = &live.state;
        let settings = match record.retired.iter().find(|old| old.number == target.epoch) {
            Some(old) if snapshot.is_some() => old.settings.clone(),
            _ => record.expect(target).map(|()| record.info.current.settings.clone())?,
        };
        let snapshot = snapshot.unwrap_or(*head);
        if snapshot.rows > head.rows || snapshot.deletes > head.deletes {
            return Err(Code::Conflict
                .error("the collection has gone back to an earlier state; run the query again"));
        }
        *live.readers.entry((target.epoch, snapshot.deletes)).or_default() += 1;
        drop(live);
        let log = self.log(target.epoch, &settings);
        Ok(Reading { collection: self, epoch: target.epoch, settings, snapshot, log })
    }

    /// The count of deletes that no reader here is behind.
    pub fn oldest_read(&self) -> u64 {
        let live = lock(&self.live);
        live.readers.keys().map(|&(_, deletes)| deletes).fold(live.state.head.deletes, u64::min)
    }

    pub fn has_readers(&self, epoch: u32) -> bool {
        lock(&self.live).readers.keys().any(|&(number, _)| number == epoch)
    }
}

impl Live {
    fn advance(&mut self, to: Snapshot) {
        let head = &mut self.state.head;
        (head.rows, head.deletes) = (head.rows.max(to.rows), head.deletes.max(to.deletes));
    }
}

/// One call's view of a collection: an epoch, at a position of the log.
pub(super) struct Reading {
    pub collection: Arc<Collection>,
    pub epoch: u32,
    pub settings: Settings,
    pub snapshot: Snapshot,
    pub log: Log,
}

impl Reading {
    /// A page is missing for a good reason if the collection or the epoch has gone meanwhile.
    pub async fn explain<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.as_ref().is_err_and(|error| error.code() == Code::Storage) {
            if self.collection.refresh().await.is_err_and(|error| error.code() == Code::NotFound) {
                return Err(not_found());
            }
            if self.collection.state().record.info.current.number != self.epoch {
                return Err(rekeyed());
            }
        }
        outcome
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let key = (self.epoch, self.snapshot.deletes);
        let readers = &mut lock(&self.collection.live).readers;
        if let Some(count) = readers.remove(&key).filter(|&count| count > 1) {
            readers.insert(key, count - 1);
        }
    }
}

pub(super) fn not_found() -> Error {
    Code::NotFound.error("there is no such collection; pass a definition to create it")
}

fn rekeyed() -> Error {
    Code::Conflict
        .error("the collection has been rekeyed; run the call again")
        .with_retry(Retry::Reopen)
}
