//! What all of an engine's collections share: the store, the cache, options and metrics.

use super::cache::Cache;
use super::host::Host;
use super::index::Index;
use crate::store::{Leases, Store};
use crate::sync::lock;
use crate::{Code, Result};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// A collection or an index that has not been used for this long leaves memory.
pub(super) const IDLE: Duration = Duration::from_secs(900);
/// How often a change is tried when other changes keep coming first.
pub(super) const TRIES: usize = 200;
/// How many reads of rows may be under way. Their pages are in memory beside the cache's.
const READS: usize = 6;

#[derive(Clone, Debug)]
pub struct Options {
    /// Memory for pages and trees. The nodes and pivots of trees may take five eighths of it. What
    /// awaits a checkpoint may take a quarter, up to 64 MiB, and half as much again while one is
    /// written. Cached pages have whatever those leave.
    pub cache_bytes: usize,
    /// How long refinement may wait for a checkpoint.
    pub checkpoint_after: Duration,
    /// How long automatic compaction leaves deleted rows and old epochs, for queries that this
    /// server cannot see: those that are reconnecting, or running on another server.
    pub grace: Duration,
    /// Whether to refuse the queries that bring no tree key, whose trees would be stored in clear.
    pub require_tree_keys: bool,
    /// The bytes at which a collection's inbox takes no more.
    pub inbox_bytes: u64,
    /// The most bytes of rows and labels in a collection, and again of its receipts and deletes.
    pub quota_bytes: Option<u64>,
}

impl Options {
    /// A checkpoint copies these pages and is one commit, so their share cannot grow without end.
    pub(super) fn unsaved_bytes(&self) -> usize {
        (self.cache_bytes / 4).min(64 << 20)
    }

    pub(super) fn node_bytes(&self) -> usize {
        self.cache_bytes / 8 * 5
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_bytes: 256 << 20,
            checkpoint_after: Duration::from_secs(5),
            grace: Duration::from_secs(300),
            require_tree_keys: false,
            inbox_bytes: 256 << 20,
            quota_bytes: None,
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
    /// Trees that were started again, because they broke an invariant or did not fit their log.
    pub trees_rebuilt: u64,
    /// Nodes that left memory to make room, to be read again when they are needed.
    pub nodes_paged_out: u64,
    pub cache_bytes: u64,
    pub node_bytes: u64,
    pub unsaved_bytes: u64,
}

pub(super) struct Context {
    pub store: Arc<dyn Store>,
    pub leases: Option<Arc<dyn Leases>>,
    pub host: Arc<dyn Host>,
    pub options: Options,
    pub cache: Cache,
    /// The indexes of all collections, so that one tree can ask the others for room.
    pub indexes: Mutex<Vec<Weak<Index>>>,
    /// Permits to read rows from the store.
    pub reads: async_lock::Semaphore,
    pub metrics: Mutex<Metrics>,
    /// Whether the store's files may hold data that was erased or dropped.
    pub unreclaimed: AtomicBool,
    /// How often a collection has been loaded.
    pub loads: AtomicU64,
}

impl Context {
    pub fn new(
        store: Arc<dyn Store>,
        leases: Option<Arc<dyn Leases>>,
        host: Arc<dyn Host>,
        options: Options,
    ) -> Self {
        Self {
            store,
            leases,
            host,
            cache: Cache::new(options.cache_bytes, options.unsaved_bytes() / 2 * 3),
            indexes: Mutex::default(),
            reads: async_lock::Semaphore::new(READS),
            options,
            metrics: Mutex::default(),
            unreclaimed: AtomicBool::new(false),
            loads: AtomicU64::new(0),
        }
    }

    pub fn count(&self, add: impl FnOnce(&mut Metrics)) {
        add(&mut lock(&self.metrics));
    }

    /// The time that has passed since a reading of the host's clock.
    pub fn age(&self, since: u64) -> Duration {
        Duration::from_millis(self.host.now().saturating_sub(since))
    }

    /// Runs a long computation away from the tasks that serve calls.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let outcome = Arc::new(Mutex::new(None));
        let shared = outcome.clone();
        self.host.compute(Box::new(move || *lock(&shared) = Some(work()))).await;
        lock(&outcome).take().ok_or_else(|| Code::Storage.error("a task of the server was stopped"))
    }

    pub fn random(&self) -> u64 {
        let seed = self.host.seed();
        u64::from_le_bytes(std::array::from_fn(|byte| seed[byte]))
    }
}
