//! The server's logic: the log is the truth, and each index is a tree derived from it.

mod cache;
mod catalog;
mod check;
mod checkpoint;
mod collection;
mod compact;
mod descent;
mod host;
mod index;
mod log;
mod rekey;
mod results;
mod search;
mod turn;
mod write;

pub use check::{Placed, Report};
pub use host::{Exchange, Host};

use crate::protocol::{Reply, Request, malformed};
use crate::store::Store;
use crate::{Code, Result};
use cache::Cache;
use collection::Collection;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Options {
    /// Memory for pages. Those that await a checkpoint may take a quarter of it, up to 64 MiB, and
    /// the cache has whatever they leave.
    pub cache_bytes: usize,
    /// How long refinement may wait for a checkpoint.
    pub checkpoint_after: Duration,
    /// How long automatic compaction leaves deleted rows and old epochs, for queries that this
    /// server cannot see: those that are reconnecting, or running on another server.
    pub grace: Duration,
}

impl Options {
    /// A checkpoint copies these pages and is one commit, so their share cannot grow without end.
    fn unsaved_bytes(&self) -> usize {
        (self.cache_bytes / 4).min(64 << 20)
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            checkpoint_after: Duration::from_secs(5),
            grace: Duration::from_secs(300),
        }
    }
}

/// Totals since the start, and current sizes. None names a collection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Metrics {
    pub rows_written: u64,
    pub rows_deleted: u64,
    pub searches: u64,
    pub steps: u64,
    pub labels_sent: u64,
    pub rows_sent: u64,
    pub checkpoints: u64,
    pub compactions: u64,
    /// Pivots that were dropped unsaved, because another server's checkpoint came first.
    pub pivots_discarded: u64,
    pub cache_bytes: u64,
    pub unsaved_bytes: u64,
}

pub struct Engine {
    context: Arc<Context>,
    collections: Mutex<HashMap<String, Arc<Collection>>>,
    /// Held to load or drop a collection, so that a dropped one is not loaded back.
    catalog: async_lock::Mutex<()>,
}

/// What all collections share.
struct Context {
    /// This server's name in the lines of a shared store.
    id: u64,
    store: Arc<dyn Store>,
    host: Arc<dyn Host>,
    options: Options,
    cache: Cache,
    /// Permits to read rows from the store.
    reads: async_lock::Semaphore,
    metrics: Mutex<Metrics>,
    /// Whether the store's files may hold data that was erased or dropped.
    unreclaimed: AtomicBool,
}

impl Context {
    fn count(&self, add: impl FnOnce(&mut Metrics)) {
        add(&mut lock(&self.metrics));
    }

    /// The milliseconds since a time of the host's clock.
    fn age(&self, since: u64) -> Duration {
        Duration::from_millis(self.host.now().saturating_sub(since))
    }
}

impl Engine {
    pub fn new(store: Arc<dyn Store>, host: Arc<dyn Host>, options: Options) -> Arc<Self> {
        let context = Context {
            id: if store.is_shared() { checkpoint::random(&*host) } else { 0 },
            store,
            host,
            cache: Cache::new(options.cache_bytes, options.unsaved_bytes()),
            reads: async_lock::Semaphore::new(log::READS),
            options,
            metrics: Mutex::default(),
            unreclaimed: AtomicBool::new(false),
        };
        Arc::new(Self {
            context: Arc::new(context),
            collections: Mutex::default(),
            catalog: async_lock::Mutex::new(()),
        })
    }

    /// Serves one authorized call. The future must run to its end: to cancel, fail the exchange.
    pub async fn serve(&self, request: Request, exchange: &mut dyn Exchange) -> Result<()> {
        let reply = match request {
            Request::Open { name } => {
                Reply::Collection(self.open(&name).await?.state().record.info.clone())
            }
            Request::Create { name, id, settings, header } => {
                Reply::Collection(self.create(&name, id, settings, header).await?)
            }
            Request::Drop { name, id } => self.remove(&name, id).await.map(|()| Reply::Done)?,
            Request::ChangeHeader { target, old, new } => {
                Reply::Collection(self.find(&target).await?.change_header(&target, old, new).await?)
            }
            Request::Write(write) => {
                Reply::Written(self.find_for_write(&write).await?.write(write).await?)
            }
            Request::Rekey { target, epoch, step } => {
                self.find(&target).await?.rekey(&target, epoch, step).await?
            }
            Request::Leakage { target, index } => {
                let reading = self.find(&target).await?.read(&target, None)?;
                Reply::Leakage(reading.explain(reading.leakage(index).await).await?)
            }
            Request::Search(search) => {
                let reading =
                    self.find(&search.target).await?.read(&search.target, search.snapshot)?;
                return reading.explain(reading.search(search, exchange).await).await;
            }
            Request::Scan { target, snapshot, from, limit } => {
                let reading = self.find(&target).await?.read(&target, snapshot)?;
                return reading.explain(reading.scan(from, limit, exchange).await).await;
            }
            _ => return Err(malformed("request")),
        };
        exchange.send(reply).await
    }

    /// Up to `limit` names of collections that sort after `after`.
    pub async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        self.context.store.names(after, limit).await
    }

    /// Writes the checkpoints that are due, and unloads what is idle. Call it every second.
    pub async fn tick(&self) -> Result<()> {
        let saved = self.save_trees(self.context.options.checkpoint_after).await;
        lock(&self.collections)
            .retain(|_, collection| collection.unload_idle() || Arc::strong_count(collection) > 1);
        saved.and(self.reclaim().await)
    }

    /// Saves all refinement now, and lets other servers have the trees.
    pub async fn checkpoint(&self) -> Result<()> {
        let saved = self.save_trees(Duration::ZERO).await;
        for index in self.indexes() {
            index.end_turn().await;
        }
        saved
    }

    pub fn metrics(&self) -> Metrics {
        let context = &self.context;
        let (cache_bytes, unsaved_bytes) =
            (context.cache.bytes() as u64, context.cache.unsaved() as u64);
        Metrics { cache_bytes, unsaved_bytes, ..*lock(&context.metrics) }
    }

    /// One failure does not keep the other trees from being saved.
    async fn save_trees(&self, older_than: Duration) -> Result<()> {
        let mut outcome = Ok(());
        for index in self.indexes() {
            outcome = outcome.and(index.save_if_older(older_than).await);
        }
        outcome
    }

    fn indexes(&self) -> Vec<Arc<index::Index>> {
        lock(&self.collections).values().flat_map(|collection| collection.indexes()).collect()
    }
}

/// Nothing here panics while it holds a lock, so a poisoned one is still sound.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The error for a request that lost a race, and may simply be sent again.
fn interrupted(why: &str) -> crate::Error {
    Code::Conflict.error(format!("{why}; try again")).with_retry(crate::Retry::Again)
}
