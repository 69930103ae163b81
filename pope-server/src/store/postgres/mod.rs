//! The shared store: any number of servers on one PostgreSQL database, with old pages in a bucket.
//!
//! Each change is one statement, so it costs one round trip, and a server that stalls holds no
//! lock. Only a very large checkpoint takes several.
//!
//! Collections differ in size by orders of magnitude, so statistics mislead the planner: given
//! `id = ANY (…)` it may search the array for each of a collection's rows. A list of keys is
//! therefore looked up one by one in a subquery, and those rows are deleted by address. `IS TRUE`
//! keeps the planner from preferring an index there.

mod address;
mod append;
mod connection;
mod connections;
mod history;
mod inbox;
mod objects;
mod pages;
mod parameters;
mod passfile;
mod pool;
mod portable;
mod setup;
mod sweep;
mod tls;
mod trees;
mod verifier;

pub use setup::{Access, Settings};

use super::segments::Bucket;
use append::Appends;
use connection::FaultKind;
use history::{holds, mark_value, next_branch};
use pool::{BARRIER, Pool, Sql, report};
use pope_core::protocol::{Bytes, Mark};
use pope_core::store::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Entry, Inbox, Lane, Latest, LeaseQueue,
    LeaseStep, Leases, Page, PageInfo, RECEIPT_BYTES, Removal, Store, TreeId, async_trait,
};
use pope_core::{Code, Error, Result, Retry};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};
use tokio_postgres::Row;
use tokio_postgres::types::FromSql;

/// A probe writes, and anyone may ask for one. So its success counts for this long.
const PROBE_LIFE: Duration = Duration::from_millis(500);

/// Names from `~` on are those of unfinished copies.
const NAMES: Sql = Sql::idempotent(
    "SELECT name FROM pope_collections WHERE name > $1 AND name < '~' ORDER BY name LIMIT $2",
);
const RECEIPTS_SIZE: Sql = Sql::idempotent(
    "SELECT coalesce(sum($2::int8 + octet_length(outcome)), 0)::int8 FROM pope_receipts WHERE collection = $1
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)",
)
.slow();
const ENTRY: Sql = Sql::idempotent(
    "SELECT version, rows, deletes, branch, collection, record, confirmed FROM pope_collections
     WHERE name = $1",
);
const CREATE: Sql = Sql::idempotent(
    "WITH named AS (
        INSERT INTO pope_collections (name, record, branch) VALUES ($1, $2, $3)
        ON CONFLICT (name) DO UPDATE SET version = pope_collections.version
        RETURNING version, rows, deletes, branch, collection, record
    ), branch AS (
        INSERT INTO pope_branches SELECT collection, 1, branch FROM named WHERE branch = $3
        ON CONFLICT DO NOTHING
    )
    TABLE named",
);
const SWAP_ENTRY: Sql = Sql::once(concat!(
    "WITH head AS (
        UPDATE pope_collections SET version = version + 1, record = $4, branch =",
    next_branch!("$6"),
    "WHERE collection = $1 AND name IS NOT NULL AND version = $2 AND rows = coalesce($3, rows)
       AND ($3 IS NULL OR inbox_start = inbox_end) AND",
    holds!("$5"),
    "RETURNING version, rows, deletes, branch
    ), branch AS (
        INSERT INTO pope_branches SELECT $1, version + rows + deletes, branch FROM head
        WHERE branch = ($6::int8[])[3]
    )
    TABLE head"
));
const TOUCH: Sql =
    Sql::idempotent("UPDATE pope_collections SET version = version WHERE collection = $1");
const CONFIRM: Sql = Sql::idempotent(
    "UPDATE pope_collections SET confirmed = $2 WHERE collection = $1 AND confirmed < $2",
);
const REMOVE: Sql =
    Sql::idempotent("UPDATE pope_collections SET name = NULL, record = '' WHERE collection = $1");

pub struct PostgresStore {
    pool: Arc<Pool>,
    bucket: Option<Arc<Bucket>>,
    tail_bytes: u64,
    /// Queues appends, and keeps the tips of this server's branches.
    appends: Arc<Appends>,
    /// The bytes that erasure has brought back from objects.
    pulled_back: AtomicU64,
    probed: tokio::sync::Mutex<Option<Instant>>,
}

#[async_trait]
impl Store for PostgresStore {
    fn is_shared(&self) -> bool {
        !self.pool.is_snapshot()
    }

    async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        // Text cannot hold a NUL, and no name sorts between a text and the same cut at one.
        let after = after.split('\0').next();
        let rows = self.pool.ask(NAMES, &[&after, &signed(limit as u64)]).await?;
        rows.iter().map(|row| column(row, 0)).collect()
    }

    async fn entry(&self, name: &str) -> Result<Option<Entry>> {
        let Some(row) = self.pool.ask(ENTRY, &[&name]).await?.pop() else { return Ok(None) };
        let entry = entry(&row)?;
        let key = entry.key;
        // A client that repeats a key change is told that it is done, and may discard the old key.
        // So no record is shown before it is certain to survive a failover.
        if entry.version > unsigned(&row, 6)? && self.is_shared() {
            self.pool.query(key, TOUCH, &[]).await?;
            self.pool.query(key, CONFIRM, &[&signed(entry.version)]).await?;
        }
        Ok(Some(entry))
    }

    async fn latest(&self, key: CollectionKey, known: Mark) -> Result<Option<Latest>> {
        self.read_latest(key, known).await
    }

    async fn create(&self, name: &str, record: Bytes) -> Result<Entry> {
        let branch = crate::host::random_number().cast_signed();
        entry(only(&self.pool.ask(CREATE, &[&name, &&record[..], &branch]).await?)?)
    }

    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
        known: Mark,
    ) -> Result<bool> {
        let (version, if_rows) = (signed(version), if_rows.map(signed));
        let (known, branching) = (mark_value(known), self.appends.tips.take(key));
        let (record, branches) = (&record[..], branching.value());
        let rows = self
            .pool
            .query(key, SWAP_ENTRY, &[&version, &if_rows, &record, &known, &branches])
            .await?;
        branching.finish(rows.first().map(history::latest).transpose()?.map(|latest| latest.mark));
        Ok(!rows.is_empty())
    }

    async fn remove(&self, key: CollectionKey) -> Result<()> {
        self.appends.tips.take(key);
        self.pool.query(key, REMOVE, &[]).await.map(drop)
    }

    async fn append(&self, append: Append) -> Result<Appended> {
        self.appends.append(&self.pool, append).await
    }

    async fn inbox(&self, key: CollectionKey, from: u64, budget: usize) -> Result<Inbox> {
        self.read_inbox(key, from, budget).await
    }

    async fn receipt_bytes(&self, key: CollectionKey) -> Result<u64> {
        let rows = self.pool.query(key, RECEIPTS_SIZE, &[&signed(RECEIPT_BYTES)]).await?;
        rows.first().map_or(Ok(0), |row| unsigned(row, 0))
    }

    async fn removals(&self, key: CollectionKey, from: u64, limit: usize) -> Result<Vec<Removal>> {
        self.read_removals(key, from, limit).await
    }

    async fn pages_at(&self, lane: Lane, positions: &[u64], budget: usize) -> Result<Vec<Page>> {
        self.read_pages(lane, positions, budget).await
    }

    async fn labels_in(&self, lane: Lane, range: Range<u64>) -> Result<Vec<Page>> {
        self.read_labels(lane, range).await
    }

    async fn list_pages(&self, lane: Lane, from: u64, limit: usize) -> Result<Vec<PageInfo>> {
        self.list(lane, from, limit).await
    }

    async fn lane_end(&self, lane: Lane) -> Result<u64> {
        self.end_of(lane).await
    }

    async fn swap_pages(
        &self,
        lane: Lane,
        old: &[PageInfo],
        new: Vec<Page>,
        known: Mark,
    ) -> Result<bool> {
        self.replace(lane, old, &new, known).await
    }

    async fn trees(&self, key: CollectionKey) -> Result<Vec<TreeId>> {
        self.list_trees(key).await
    }

    async fn count_clear_trees(&self) -> Result<u64> {
        unsigned(only(&self.pool.ask(trees::COUNT_CLEAR, &[]).await?)?, 0)
    }

    async fn tree_version(&self, tree: TreeId) -> Result<u64> {
        self.version_of(tree).await
    }

    async fn read_tree(&self, tree: TreeId) -> Result<Checkpoint> {
        self.checkpoint(tree, None).await
    }

    async fn read_nodes(&self, tree: TreeId, ids: &[u64]) -> Result<Checkpoint> {
        self.checkpoint(tree, Some(ids)).await
    }

    async fn buffer_ids(&self, tree: TreeId) -> Result<Vec<u64>> {
        self.list_buffers(tree).await
    }

    async fn read_buffers(&self, tree: TreeId, ids: &[u64]) -> Result<Vec<Option<Bytes>>> {
        self.buffers(tree, ids).await
    }

    async fn swap_tree(&self, tree: TreeId, version: u64, changes: Changes) -> Result<bool> {
        self.save(tree, version, &changes).await
    }

    async fn remove_tree(&self, tree: TreeId, version: u64) -> Result<bool> {
        self.delete_tree(tree, version).await
    }

    async fn prune(
        &self,
        key: CollectionKey,
        below: u32,
        keep: &[u32],
        now: u64,
        known: Mark,
    ) -> Result<()> {
        self.sweep_old(key, below, keep, now, known).await
    }

    /// What is deleted here stays in PostgreSQL's own files until it vacuums and reuses them.
    async fn reclaim(&self) -> Result<()> {
        self.sweep_dropped().await?;
        self.delete_garbage().await
    }

    async fn archive(&self, lane: Lane, end: u64) -> Result<()> {
        self.move_out(lane, end).await
    }

    async fn probe(&self) -> Result<()> {
        let mut probed = self.probed.lock().await;
        if probed.is_none_or(|when| when.elapsed() >= PROBE_LIFE) {
            self.pool.ask(BARRIER, &[]).await?;
            // The bucket is not asked. Writes do not need it, and all servers would fail together.
            if self.bucket.is_none() {
                setup::needs_no_bucket(&self.pool).await?;
            }
            *probed = Some(Instant::now());
        }
        Ok(())
    }
}

#[async_trait]
impl Leases for PostgresStore {
    async fn queue(&self, tree: TreeId, step: LeaseStep) -> Result<LeaseQueue> {
        self.step(tree, step).await
    }
}

fn entry(row: &Row) -> Result<Entry> {
    let Latest { version, head, mark } = history::latest(row)?;
    Ok(Entry { key: unsigned(row, 4)?, version, record: blob(row, 5)?, head, mark })
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, at: usize) -> Result<T> {
    row.try_get(at).map_err(|error| report(FaultKind::Refused.because(error.to_string())))
}

fn unsigned(row: &Row, at: usize) -> Result<u64> {
    let number: i64 = column(row, at)?;
    number.try_into().map_err(|_| report(FaultKind::Refused.because("a count is negative")))
}

/// Empty for a null.
fn blob(row: &Row, at: usize) -> Result<Bytes> {
    Ok(column::<Option<&[u8]>>(row, at)?.map(Bytes::copy_from_slice).unwrap_or_default())
}

fn only<T>(rows: &[T]) -> Result<&T> {
    rows.first().ok_or_else(|| report(FaultKind::Refused.because("a row is missing")))
}

/// PostgreSQL's integers are signed, and nothing stored comes near the largest.
fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn busy() -> Error {
    Code::Conflict
        .error("another server is compacting the collection; try again")
        .with_retry(Retry::Again)
}
