//! Writing a large checkpoint in many short transactions, so that no append waits long behind it.
//!
//! The table `loose` lists the records of a tree that belong to no checkpoint, and no listing
//! shows them. New records are written loose, a slice at a time. One small transaction then makes
//! them the checkpoint's, and makes the dead ones loose. Whatever is loose after that, or after a
//! crash, is deleted.

use super::sql::{Sql, first, run};
use super::{SqliteStore, tables};
use pope_core::Result;
use pope_core::protocol::Bytes;
use pope_core::store::{Changes, TreeId};
use rusqlite::Connection;
use std::collections::HashSet;
use std::time::{Duration, Instant};

/// The bytes of one transaction, with each record counted as so many more than it has.
const SLICE_BYTES: usize = 512 << 10;
const RECORD_BYTES: usize = 512;
/// How long one transaction goes on deleting, and how many records one row of `loose` lists.
const SLICE_TIME: Duration = Duration::from_millis(2);
const LISTED: usize = 32;

type Records = Vec<(u64, Bytes)>;

pub fn is_large(changes: &Changes) -> bool {
    let dead = changes.dead_nodes.len() + changes.dead_buffers.len();
    let new: usize = changes.nodes.iter().chain(&changes.buffers).map(cost).sum();
    new + dead * 8 * RECORD_BYTES > 2 * SLICE_BYTES
}

fn cost((_, data): &(u64, Bytes)) -> usize {
    data.len() + RECORD_BYTES
}

impl SqliteStore {
    /// As `swap_tree`, for a tree that has a checkpoint and is not to be cleared.
    pub(super) async fn swap_in_slices(
        &self,
        tree: TreeId,
        version: u64,
        changes: Changes,
    ) -> Result<bool> {
        let _staging = self.staging.lock().await;
        // An attempt that failed may have left records under the same ids.
        self.delete_loose().await?;
        let swapped = self.stage_and_swap(tree, version, changes).await;
        // The outcome stands even if this fails. The next checkpoint or `reclaim` does it again.
        self.delete_loose().await.ok();
        swapped
    }

    async fn stage_and_swap(&self, tree: TreeId, version: u64, mut rest: Changes) -> Result<bool> {
        for (table, records) in [("buffers", &mut rest.buffers), ("nodes", &mut rest.nodes)] {
            let mut unstaged = std::mem::take(records).into_iter().peekable();
            while unstaged.peek().is_some() {
                let mut bytes = 0;
                let slice: Records = std::iter::from_fn(|| {
                    unstaged.next_if(|_| bytes < SLICE_BYTES).inspect(|it| bytes += cost(it))
                })
                .collect();
                let staged = self.writer.write(move |db| stage(db, tree, version, table, &slice));
                let Some(replacing) = staged.await? else { return Ok(false) };
                records.extend(replacing);
            }
        }
        self.writer.write(move |db| swap(db, tree, version, &rest)).await
    }

    /// The caller must hold `staging`.
    pub(super) async fn delete_loose(&self) -> Result<()> {
        let slice = |db: &Connection| {
            let start = Instant::now();
            while delete_some(db, None)? {
                if start.elapsed() >= SLICE_TIME {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        let any = |db: &Connection| first(db, "SELECT 1 FROM loose LIMIT 1", [], |_| Ok(()));
        if self.read(any).await?.is_some() {
            while self.writer.write(slice).await? {}
        }
        Ok(())
    }
}

/// Writes records loose, unless the version has changed. Gives back those that replace others.
fn stage(
    db: &Connection,
    tree: TreeId,
    version: u64,
    table: &str,
    records: &Records,
) -> Sql<Option<Records>> {
    let Some(shelf) = tables::tree_shelf(db, tree, version)? else { return Ok(None) };
    let mut insert =
        db.prepare_cached(&format!("INSERT OR IGNORE INTO {table} VALUES (?, ?, ?)"))?;
    let (mut staged, mut replacing) = (Vec::new(), Vec::new());
    for (id, data) in records {
        // A root is what makes a tree count as stored.
        if *id != 0 && insert.execute((shelf, id, &data[..]))? > 0 {
            staged.push(*id);
        } else {
            replacing.push((*id, data.clone()));
        }
    }
    add_loose(db, shelf, table, &staged).map(|()| Some(replacing))
}

/// Makes the loose records the checkpoint's, with the rest of the changes.
fn swap(db: &Connection, tree: TreeId, version: u64, rest: &Changes) -> Sql<bool> {
    let Some(shelf) = tables::tree_shelf(db, tree, version)? else { return Ok(false) };
    if !tables::advance_tree(db, tree, version, rest)? {
        return Ok(false);
    }
    run(db, "DELETE FROM loose WHERE shelf = ?", [shelf])?;
    for (table, dead, new) in tables::parts(rest) {
        let replaced: HashSet<u64> = new.iter().map(|(id, _)| *id).collect();
        let dead: Vec<u64> = dead.iter().copied().filter(|id| !replaced.contains(id)).collect();
        add_loose(db, shelf, table, &dead)?;
        tables::replace_records(db, shelf, table, new)?;
    }
    Ok(true)
}

fn add_loose(db: &Connection, shelf: i64, table: &str, ids: &[u64]) -> Sql<()> {
    ids.chunks(LISTED).try_for_each(|ids| {
        let ids: Vec<u8> = ids.iter().flat_map(|id| id.to_le_bytes()).collect();
        run(db, "INSERT INTO loose VALUES (?, ?, ?)", (shelf, table == "nodes", ids)).map(drop)
    })
}

fn parse(ids: &[u8]) -> impl Iterator<Item = u64> {
    ids.as_chunks().0.iter().map(|id| u64::from_le_bytes(*id))
}

/// The ids of a shelf's loose records in one table.
pub fn loose(db: &Connection, shelf: Option<i64>, table: &str) -> Sql<HashSet<u64>> {
    let mut select = db.prepare_cached("SELECT ids FROM loose WHERE shelf = ? AND nodes = ?")?;
    let lists = select.query_map((shelf, table == "nodes"), |row| row.get::<_, Vec<u8>>(0))?;
    Ok(lists.collect::<Sql<Vec<_>>>()?.iter().flat_map(|ids| parse(ids)).collect())
}

/// Deletes a few loose records, of one shelf or of any, and tells whether there were any.
pub fn delete_some(db: &Connection, shelf: Option<i64>) -> Sql<bool> {
    let sql = "SELECT rowid, shelf, nodes, ids FROM loose WHERE ?1 IS NULL OR shelf = ?1 LIMIT 1";
    let found: Option<(i64, i64, bool, Vec<u8>)> = first(db, sql, [shelf], |row| row.try_into())?;
    let Some((row, shelf, nodes, ids)) = found else { return Ok(false) };
    tables::delete_records(db, shelf, if nodes { "nodes" } else { "buffers" }, parse(&ids))?;
    run(db, "DELETE FROM loose WHERE rowid = ?", [row]).map(|_| true)
}
