//! The embedded store: one SQLite database in WAL mode, with one writer and a few readers.

mod file;
mod history;
mod inbox;
mod keeper;
mod portable;
mod sql;
mod staging;
mod tables;
mod writer;

pub use file::{backup, existing};
pub use portable::build;

use keeper::{Chore, Keeper};
use pope_core::protocol::{Bytes, Mark};
use pope_core::store::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Entry, Inbox, InboxChange, Lane, Latest,
    Page, PageInfo, Removal, Store, TreeId, async_trait,
};
use pope_core::{Code, Result};
use rusqlite::Connection;
use sql::{Sql, failure, run};
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, oneshot};
use writer::{Writer, stopped};

const READERS: usize = 4;
/// How often the writer looks at the WAL's size. SQLite parses that question anew each time, which
/// takes as long as storing a row.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Dropping it waits for its threads, and leaves everything in the one database file.
pub struct SqliteStore {
    // Fields drop in this order. The writer's connection must close last, to remove the WAL.
    readers: Arc<Mutex<Vec<Connection>>>,
    free_readers: Arc<Semaphore>,
    writer: Writer,
    chores: SyncSender<Chore>,
    _threads: Vec<Joined>,
    _lock: Option<File>,
    /// The name of this run's changes in each collection's history.
    branch: u64,
    /// Held while a checkpoint is written in slices, and while loose records are deleted.
    staging: tokio::sync::Mutex<()>,
}

impl SqliteStore {
    /// Opens or creates the store in a folder, which no other process may be using.
    pub fn open(folder: &Path) -> Result<Self> {
        let lock = file::lock(folder)?;
        let db = file::open_writer(folder)?;
        if !tables::is_catalog_sound(&db).map_err(failure)? {
            return Err(Code::Storage.error("the database's catalog is damaged; restore a backup"));
        }
        let readers = (0..READERS).map(|_| file::open_reader(folder)).collect::<Result<_>>()?;
        let (sender, tasks) = mpsc::channel();
        let (chores, inbox) = mpsc::sync_channel(1);
        let (writer, due) = (Writer(sender), chores.clone());
        let keeper = Keeper { db: file::open_reader(folder)?, writer: writer.clone() };
        let writing = Joined::spawn("sqlite-writer", move || {
            let mut looked = Instant::now();
            writer::serve(&db, &tasks, || {
                if looked.elapsed() >= LOOK_EVERY {
                    looked = Instant::now();
                    if keeper::is_due(&db) {
                        let _ = due.try_send(Chore::Look);
                    }
                }
            })
        });
        let keeping = Joined::spawn("sqlite-keeper", move || {
            keeper.serve(&inbox);
            drop(keeper.db);
        });
        Ok(Self {
            readers: Arc::new(Mutex::new(readers)),
            free_readers: Arc::new(Semaphore::new(READERS)),
            writer,
            chores,
            _threads: vec![keeping, writing],
            _lock: Some(lock),
            branch: crate::host::random_number(),
            staging: Default::default(),
        })
    }

    /// Reads a folder as of now, beside the server that is using it. Every change fails.
    pub fn snapshot(folder: &Path) -> Result<Self> {
        Ok(Self {
            readers: Arc::new(Mutex::new(vec![file::open_snapshot(folder)?])),
            free_readers: Arc::new(Semaphore::new(1)),
            writer: Writer(mpsc::channel().0),
            chores: mpsc::sync_channel(0).0,
            _threads: Vec::new(),
            _lock: None,
            branch: 0,
            staging: Default::default(),
        })
    }

    /// Checks the structure of the whole file.
    pub async fn verify(&self) -> Result<()> {
        let sql = "PRAGMA integrity_check(1)";
        let finding: String = self.read(|db| db.query_row(sql, [], |row| row.get(0))).await?;
        if finding == "ok" {
            return Ok(());
        }
        let finding = finding.replace('\n', " ");
        Err(Code::Storage.error(format!("the database is damaged ({finding}); restore a backup")))
    }

    /// Runs a query on a snapshot of the database.
    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> Sql<T> + Send + 'static,
    ) -> Result<T> {
        let permit = self.free_readers.clone().acquire_owned().await.map_err(|_| stopped())?;
        let readers = self.readers.clone();
        let task = tokio::task::spawn_blocking(move || {
            let pool = || readers.lock().unwrap_or_else(PoisonError::into_inner);
            let db = pool().pop().ok_or_else(stopped)?;
            let outcome = if db.is_autocommit() {
                let outcome = run(&db, "BEGIN", []).and_then(|_| query(&db));
                let _ = run(&db, "ROLLBACK", []);
                outcome
            } else {
                query(&db)
            };
            pool().push(db);
            drop(permit);
            outcome.map_err(failure)
        });
        task.await.map_err(|_| stopped())?
    }
}

impl Drop for SqliteStore {
    fn drop(&mut self) {
        let _ = self.chores.send(Chore::Stop);
    }
}

#[async_trait]
impl Store for SqliteStore {
    fn is_shared(&self) -> bool {
        false
    }

    async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        let after = after.to_owned();
        self.read(move |db| tables::names(db, &after, limit)).await
    }

    async fn entry(&self, name: &str) -> Result<Option<Entry>> {
        let name = name.to_owned();
        self.read(move |db| tables::entry(db, &name)).await
    }

    async fn latest(&self, key: CollectionKey, known: Mark) -> Result<Option<Latest>> {
        self.read(move |db| history::latest(db, key, known)).await
    }

    async fn create(&self, name: &str, record: Bytes) -> Result<Entry> {
        let (name, branch) = (name.to_owned(), self.branch);
        self.writer.write(move |db| tables::create(db, &name, &record, branch)).await
    }

    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
        known: Mark,
    ) -> Result<bool> {
        let branch = self.branch;
        self.writer
            .write(move |db| tables::swap_entry(db, key, version, if_rows, &record, known, branch))
            .await
    }

    async fn remove(&self, key: CollectionKey) -> Result<()> {
        self.writer.write(move |db| tables::remove(db, key)).await
    }

    async fn append(&self, append: Append) -> Result<Appended> {
        let work = match (append.rows.is_empty(), append.deletes.is_empty()) {
            _ if matches!(append.inbox, Some(InboxChange::Take(_))) => "fold",
            (_, true) => "insert",
            (true, false) => "delete",
            (false, false) => "update",
        };
        let branch = self.branch;
        logged(work, self.writer.write(move |db| tables::append(db, &append, branch))).await
    }

    async fn inbox(&self, key: CollectionKey, from: u64, budget: usize) -> Result<Inbox> {
        self.read(move |db| inbox::read(db, key, tables::receipts_shelf(db, key)?, from, budget))
            .await
    }

    async fn receipt_bytes(&self, key: CollectionKey) -> Result<u64> {
        self.read(move |db| tables::receipt_bytes(db, key)).await
    }

    async fn removals(&self, key: CollectionKey, from: u64, limit: usize) -> Result<Vec<Removal>> {
        self.read(move |db| history::removals(db, tables::receipts_shelf(db, key)?, from, limit))
            .await
    }

    async fn pages_at(&self, lane: Lane, positions: &[u64], budget: usize) -> Result<Vec<Page>> {
        let positions = positions.to_vec();
        self.read(move |db| tables::pages_at(db, lane, &positions, budget)).await
    }

    async fn labels_in(&self, lane: Lane, range: Range<u64>) -> Result<Vec<Page>> {
        self.read(move |db| tables::labels_in(db, lane, range)).await
    }

    async fn list_pages(&self, lane: Lane, from: u64, limit: usize) -> Result<Vec<PageInfo>> {
        self.read(move |db| tables::list_pages(db, lane, from, limit)).await
    }

    async fn lane_end(&self, lane: Lane) -> Result<u64> {
        self.read(move |db| tables::lane_end(db, lane)).await
    }

    async fn swap_pages(
        &self,
        lane: Lane,
        old: &[PageInfo],
        new: Vec<Page>,
        known: Mark,
    ) -> Result<bool> {
        let (work, old) = (if old.is_empty() { "rekey" } else { "compaction" }, old.to_vec());
        logged(work, self.writer.write(move |db| tables::swap_pages(db, lane, &old, &new, known)))
            .await
    }

    async fn trees(&self, key: CollectionKey) -> Result<Vec<TreeId>> {
        self.read(move |db| tables::trees(db, key)).await
    }

    async fn count_clear_trees(&self) -> Result<u64> {
        self.read(tables::count_clear_trees).await
    }

    async fn tree_version(&self, tree: TreeId) -> Result<u64> {
        self.read(move |db| tables::tree_version(db, tree)).await
    }

    async fn read_tree(&self, tree: TreeId) -> Result<Checkpoint> {
        self.read(move |db| tables::read_tree(db, tree)).await
    }

    async fn read_nodes(&self, tree: TreeId, ids: &[u64]) -> Result<Checkpoint> {
        let ids = ids.to_vec();
        self.read(move |db| tables::read_nodes(db, tree, &ids)).await
    }

    async fn buffer_ids(&self, tree: TreeId) -> Result<Vec<u64>> {
        self.read(move |db| tables::buffer_ids(db, tree)).await
    }

    async fn read_buffers(&self, tree: TreeId, ids: &[u64]) -> Result<Vec<Option<Bytes>>> {
        let ids = ids.to_vec();
        self.read(move |db| tables::read_buffers(db, tree, &ids)).await
    }

    async fn swap_tree(&self, tree: TreeId, version: u64, changes: Changes) -> Result<bool> {
        if version > 0 && !changes.clear && staging::is_large(&changes) {
            return logged("checkpoint", self.swap_in_slices(tree, version, changes)).await;
        }
        let swap = self.writer.write(move |db| tables::swap_tree(db, tree, version, &changes));
        logged("checkpoint", swap).await
    }

    async fn remove_tree(&self, tree: TreeId, version: u64) -> Result<bool> {
        self.writer.write(move |db| tables::remove_tree(db, tree, version)).await
    }

    /// A reader does the searching, so that the writer is left alone when there is nothing to do.
    async fn prune(
        &self,
        key: CollectionKey,
        below: u32,
        keep: &[u32],
        now: u64,
        known: Mark,
    ) -> Result<()> {
        if self.latest(key, known).await?.is_none() {
            return Ok(());
        }
        let shelf = move |db: &Connection| tables::receipts_shelf(db, key);
        while let Some(end) =
            self.read(move |db| history::expired_removals(db, shelf(db)?, now)).await?
        {
            self.writer.write(move |db| history::forget_removals(db, shelf(db)?, end)).await?;
        }
        let mut epochs = self.read(move |db| tables::epochs(db, key, below)).await?;
        epochs.retain(|epoch| !keep.contains(epoch));
        if !epochs.is_empty() {
            self.writer.write(move |db| tables::remove_epochs(db, key, &epochs)).await?;
        }
        let mut from = [0; 16];
        loop {
            let ids = self.read(move |db| tables::expired(db, key, from, now)).await?;
            let Some(&last) = ids.last() else { return Ok(()) };
            from = last;
            self.writer.write(move |db| tables::remove_receipts(db, key, &ids, now)).await?;
        }
    }

    async fn reclaim(&self) -> Result<()> {
        {
            let _staging = self.staging.lock().await;
            self.delete_loose().await?;
        }
        let (chores, (reply, outcome)) = (self.chores.clone(), oneshot::channel());
        tokio::task::spawn_blocking(move || drop(chores.send(Chore::Reclaim(reply))));
        outcome.await.map_err(|_| stopped())?
    }
}

/// Marks both ends of a commit in the debug log, which then shows what is slow or was cut short.
async fn logged<T>(work: &'static str, commit: impl Future<Output = T>) -> T {
    tracing::debug!(work, "commit began");
    let outcome = commit.await;
    tracing::debug!(work, "commit ended");
    outcome
}

/// A thread that is waited for on drop.
struct Joined(Option<JoinHandle<()>>);

impl Joined {
    fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Self {
        let thread = thread::Builder::new().name(name.into()).spawn(body);
        Self(Some(thread.expect("the system allows two more threads")))
    }
}

impl Drop for Joined {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}
