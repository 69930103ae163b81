//! The SQL behind each method of the store. Every function runs inside one transaction.

use super::history::{self, latest};
use super::inbox;
use super::sql::{Sql, blob, clamp, first, run};
use super::staging;
use pope_core::protocol::{Bytes, Mark, WriteId};
use pope_core::store::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Entry, Extent, Inbox, Lane, Latest, Page,
    PageInfo, RECEIPT_BYTES, Removal, TreeId,
};
use rusqlite::{Connection, OptionalExtension, Row, params};
use std::ops::Range;

/// Where a shelf belongs: its collection, epoch and part.
#[derive(Clone, Copy)]
struct ShelfKey(CollectionKey, u32, i64);

impl From<Lane> for ShelfKey {
    fn from(lane: Lane) -> Self {
        Self(lane.collection, lane.number, -1)
    }
}

impl From<TreeId> for ShelfKey {
    fn from(tree: TreeId) -> Self {
        Self(tree.collection, tree.epoch, tree.number())
    }
}

impl ShelfKey {
    fn receipts(collection: CollectionKey) -> Self {
        Self(collection, 0, -2)
    }

    /// The shelf's id and version.
    fn find(self, db: &Connection) -> Sql<Option<(i64, u64)>> {
        let sql =
            "SELECT shelf, version FROM shelves WHERE collection = ? AND epoch = ? AND part = ?";
        first(db, sql, (self.0, self.1, self.2), |row| row.try_into())
    }

    /// The shelf's id, or `None`, which as a parameter matches nothing.
    fn shelf(self, db: &Connection) -> Sql<Option<i64>> {
        Ok(self.find(db)?.map(|(shelf, _)| shelf))
    }

    fn find_or_add(self, db: &Connection) -> Sql<i64> {
        if let Some(shelf) = self.shelf(db)? {
            return Ok(shelf);
        }
        run(db, "INSERT INTO shelves VALUES (NULL, ?, ?, ?, 0)", (self.0, self.1, self.2))?;
        Ok(db.last_insert_rowid())
    }
}

pub fn names(db: &Connection, after: &str, limit: usize) -> Sql<Vec<String>> {
    let sql = "SELECT name FROM collections WHERE name > ? ORDER BY name";
    db.prepare_cached(sql)?.query_map([after], |row| row.get(0))?.take(limit).collect()
}

pub fn entry(db: &Connection, name: &str) -> Sql<Option<Entry>> {
    let sql = "SELECT key, version, record, rows, deletes
               FROM collections JOIN records ON collection = key WHERE name = ?";
    first(db, sql, [name], |row| {
        let head = Extent { rows: row.get(3)?, deletes: row.get(4)? };
        let (key, version) = (row.get(0)?, row.get(1)?);
        let mark = history::mark_at(db, key, head.step(version))?;
        Ok(Entry { key, version, record: blob(row, 2)?, head, mark })
    })
}

/// The catalog says which collections exist and where their logs end. No checksum covers that, so
/// it is compared with its own indexes and with the logs. An unfinished copy has no head yet.
pub fn is_catalog_sound(db: &Connection) -> Sql<bool> {
    let sql = "WITH ends AS NOT MATERIALIZED (
                   SELECT collection, epoch, (SELECT max(stop) FROM pages WHERE shelf = lane.shelf) AS stop
                   FROM shelves AS lane WHERE part = -1)
               SELECT (SELECT * FROM pragma_integrity_check('collections')) = 'ok'
                  AND (SELECT * FROM pragma_integrity_check('shelves')) = 'ok'
                  AND (SELECT count(*) FROM collections) = (SELECT count(*) FROM records)
                  AND NOT EXISTS (SELECT 1 FROM collections WHERE name NOT LIKE '~%' AND (
                      key NOT IN (SELECT collection FROM records)
                      OR rows != (SELECT coalesce(max(stop), 0) FROM ends WHERE collection = key AND epoch > 0)
                      OR deletes != (SELECT coalesce(max(stop), 0) FROM ends WHERE collection = key AND epoch = 0)))";
    db.query_row(sql, [], |row| row.get(0))
}

pub fn create(db: &Connection, name: &str, record: &Bytes, branch: u64) -> Sql<Entry> {
    if let Some(entry) = entry(db, name)? {
        return Ok(entry);
    }
    run(db, "INSERT INTO collections (name, version, rows, deletes) VALUES (?, 1, 0, 0)", [name])?;
    let key = db.last_insert_rowid().cast_unsigned();
    run(db, "INSERT INTO records VALUES (?, ?)", (key, &record[..]))?;
    let mark = history::advance(db, key, Mark::default(), Mark { step: 1, branch })?;
    Ok(Entry { key, version: 1, record: record.clone(), head: Extent::default(), mark })
}

pub fn swap_entry(
    db: &Connection,
    key: CollectionKey,
    version: u64,
    if_rows: Option<u64>,
    record: &[u8],
    known: Mark,
    branch: u64,
) -> Sql<bool> {
    let folded = inbox::head(db, key).map(|inbox| inbox.start == inbox.end)?;
    let unchanged = |now: &Latest| {
        now.version == version && if_rows.is_none_or(|rows| folded && rows == now.head.rows)
    };
    let Some(Latest { mark, .. }) = latest(db, key, known)?.filter(unchanged) else {
        return Ok(false);
    };
    history::advance(db, key, mark, Mark { step: mark.step + 1, branch })?;
    run(db, "UPDATE collections SET version = version + 1 WHERE key = ?", [key])?;
    run(db, "REPLACE INTO records VALUES (?, ?)", (key, record))?;
    Ok(true)
}

pub fn remove(db: &Connection, key: CollectionKey) -> Sql<()> {
    run(db, "DELETE FROM collections WHERE key = ?", [key])?;
    run(db, "DELETE FROM records WHERE collection = ?", [key])?;
    run(db, "DELETE FROM branches WHERE collection = ?", [key])?;
    run(db, "UPDATE shelves SET collection = NULL WHERE collection = ?", [key]).map(drop)
}

pub fn append(db: &Connection, append: &Append, branch: u64) -> Sql<Appended> {
    let Append { collection, id, receipt, .. } = append;
    let Some(Latest { version, head: before, mark }) = latest(db, *collection, append.known)?
    else {
        return Ok(Appended::Stale);
    };
    let receipts = ShelfKey::receipts(*collection).find_or_add(db)?;
    let sql = "SELECT outcome FROM receipts WHERE shelf = ? AND id = ?";
    if let Some(outcome) = first(db, sql, (receipts, id), |row| blob(row, 0))? {
        return Ok(Appended::Repeated { outcome, head: before });
    }
    if !append.fits(version, before) {
        return Ok(Appended::Stale);
    }
    if let Some(change) = &append.inbox
        && !inbox::change(db, *collection, receipts, change)?
    {
        return Ok(Appended::InboxRefused);
    }

    let lane = |number| Lane { collection: *collection, number };
    let head = Extent {
        rows: add_pages(db, lane(append.epoch), &append.rows, before.rows)?,
        deletes: add_pages(db, lane(Lane::DELETES), &append.deletes, before.deletes)?,
    };
    let sql = "UPDATE collections SET rows = ?, deletes = ? WHERE key = ?";
    run(db, sql, (head.rows, head.deletes, collection))?;
    for old in &append.forget {
        run(
            db,
            "DELETE FROM receipts WHERE shelf = ? AND id = ? AND expires NOTNULL",
            (receipts, old),
        )?;
    }
    let values = (receipts, id, receipt.expires.map(clamp), &receipt.outcome[..]);
    run(db, "INSERT INTO receipts VALUES (?, ?, ?, ?)", values)?;
    if let Some(removal) = append.removal(before) {
        history::add_removal(db, receipts, &removal)?;
    }
    let mark = history::advance(db, *collection, mark, Mark { step: head.step(version), branch })?;
    Ok(Appended::Done { head, mark })
}

pub fn add_removals(db: &Connection, key: CollectionKey, removals: &[Removal]) -> Sql<()> {
    let shelf = ShelfKey::receipts(key).find_or_add(db)?;
    removals.iter().try_for_each(|removal| history::add_removal(db, shelf, removal))
}

pub fn add_deposits(db: &Connection, key: CollectionKey, deposits: &Inbox) -> Sql<()> {
    inbox::add(db, key, ShelfKey::receipts(key).find_or_add(db)?, deposits)
}

/// The shelf of a collection's receipts, removals and deposits, if it has been written to.
pub fn receipts_shelf(db: &Connection, key: CollectionKey) -> Sql<Option<i64>> {
    ShelfKey::receipts(key).shelf(db)
}

pub fn receipt_bytes(db: &Connection, key: CollectionKey) -> Sql<u64> {
    let sql = "SELECT coalesce(sum(? + length(outcome)), 0) FROM receipts WHERE shelf = ?";
    Ok(first(db, sql, (RECEIPT_BYTES, receipts_shelf(db, key)?), |row| row.get(0))?.unwrap_or(0))
}

/// Stores pages `offset` further on, and gives the position after them.
fn add_pages(db: &Connection, lane: Lane, pages: &[Page], offset: u64) -> Sql<u64> {
    let Some(last) = pages.last() else { return Ok(offset) };
    let shelf = ShelfKey::from(lane).find_or_add(db)?;
    let mut insert = db.prepare_cached("INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?)")?;
    for page in pages {
        let info = page.info();
        let (start, stop) = (offset.saturating_add(info.first), offset.saturating_add(info.end()));
        insert.execute(params![
            shelf,
            stop,
            start,
            info.bytes,
            &page.labels[..],
            &page.rows[..]
        ])?;
    }
    Ok(offset + last.info().end())
}

pub fn pages_at(db: &Connection, lane: Lane, positions: &[u64], budget: usize) -> Sql<Vec<Page>> {
    let shelf = ShelfKey::from(lane).shelf(db)?;
    // The place comes from the page's own record and not from the index, which has no checksum:
    // a damaged entry must not pass one page off as another.
    let sql = "SELECT start, stop - start, labels, rows FROM pages WHERE +shelf = ?1 AND rowid =
               (SELECT rowid FROM pages WHERE shelf = ?1 AND stop > ?2 ORDER BY stop LIMIT 1)";
    let (mut pages, mut bytes, mut covered) = (Vec::new(), 0, 0);
    for &position in positions {
        if position < covered {
            continue;
        }
        let found = first(db, sql, (shelf, clamp(position)), |row| page(row, blob(row, 3)?))?;
        let Some(page) = found.filter(|page| page.first <= position) else { continue };
        covered = page.info().end();
        bytes += page.info().bytes;
        pages.push(page);
        if bytes >= budget as u64 {
            break;
        }
    }
    Ok(pages)
}

pub fn labels_in(db: &Connection, lane: Lane, range: Range<u64>) -> Sql<Vec<Page>> {
    if range.is_empty() {
        return Ok(Vec::new());
    }
    // The last page to overlap is the first one that reaches the range's end. The join is there
    // for the same reason as the inner query of `pages_at`.
    let sql = "SELECT own.start, own.stop - own.start, own.labels
               FROM pages AS listed CROSS JOIN pages AS own ON own.rowid = listed.rowid
               WHERE +own.shelf = ?1 AND listed.shelf = ?1 AND listed.stop > ?2
                   AND listed.start < ?3 AND listed.stop <= coalesce(
                       (SELECT min(stop) FROM pages WHERE shelf = ?1 AND stop >= ?3), ?3)
               ORDER BY listed.stop";
    let values = (ShelfKey::from(lane).shelf(db)?, clamp(range.start), clamp(range.end));
    db.prepare_cached(sql)?.query_map(values, |row| page(row, Bytes::new()))?.collect()
}

pub fn list_pages(db: &Connection, lane: Lane, from: u64, limit: usize) -> Sql<Vec<PageInfo>> {
    let sql =
        "SELECT start, stop - start, bytes FROM pages WHERE shelf = ? AND stop > ? ORDER BY stop";
    let info =
        |row: &Row<'_>| Ok(PageInfo { first: row.get(0)?, count: row.get(1)?, bytes: row.get(2)? });
    let values = (ShelfKey::from(lane).shelf(db)?, clamp(from));
    db.prepare_cached(sql)?.query_map(values, info)?.take(limit).collect()
}

pub fn lane_end(db: &Connection, lane: Lane) -> Sql<u64> {
    let sql = "SELECT stop FROM pages WHERE shelf = ? ORDER BY stop DESC LIMIT 1";
    Ok(first(db, sql, [ShelfKey::from(lane).shelf(db)?], |row| row.get(0))?.unwrap_or(0))
}

pub fn swap_pages(
    db: &Connection,
    lane: Lane,
    old: &[PageInfo],
    new: &[Page],
    known: Mark,
) -> Sql<bool> {
    let start = new.first().map_or(0, |page| page.first);
    let stop = new.last().map_or(0, |page| page.info().end());
    let mut present = list_pages(db, lane, start, old.len() + 1)?;
    present.retain(|page| page.first < stop);
    if present != old || latest(db, lane.collection, known)?.is_none() {
        return Ok(false);
    }
    let shelf = ShelfKey::from(lane).shelf(db)?;
    for page in old {
        run(db, "DELETE FROM pages WHERE shelf = ? AND stop = ?", (shelf, page.end()))?;
    }
    add_pages(db, lane, new, 0).map(|_| true)
}

pub fn trees(db: &Connection, key: CollectionKey) -> Sql<Vec<TreeId>> {
    let sql =
        "SELECT epoch, part FROM shelves WHERE collection = ? AND part >= 0 ORDER BY epoch, part";
    let tree = |row: &Row<'_>| Ok(TreeId::numbered(key, row.get(0)?, row.get(1)?));
    db.prepare_cached(sql)?.query_map([key], tree)?.collect()
}

pub fn count_clear_trees(db: &Connection) -> Sql<u64> {
    let sql = "SELECT count(*) FROM shelves WHERE collection NOTNULL AND part BETWEEN 0 AND 255
               AND EXISTS (SELECT 1 FROM nodes WHERE nodes.shelf = shelves.shelf AND id = 0)";
    db.query_row(sql, [], |row| row.get(0))
}

pub fn tree_version(db: &Connection, tree: TreeId) -> Sql<u64> {
    Ok(ShelfKey::from(tree).find(db)?.map_or(0, |(_, version)| version))
}

pub fn read_tree(db: &Connection, tree: TreeId) -> Sql<Checkpoint> {
    let Some((shelf, version)) = ShelfKey::from(tree).find(db)? else {
        return Ok(Checkpoint::default());
    };
    let mut select = db.prepare_cached("SELECT id, data FROM nodes WHERE shelf = ? ORDER BY id")?;
    let nodes = select.query_map([shelf], |row| Ok((row.get(0)?, blob(row, 1)?)))?;
    let (mut nodes, loose) =
        (nodes.collect::<Sql<Vec<_>>>()?, staging::loose(db, Some(shelf), "nodes")?);
    nodes.retain(|(id, _)| !loose.contains(id));
    Ok(Checkpoint { version, nodes })
}

pub fn read_nodes(db: &Connection, tree: TreeId, ids: &[u64]) -> Sql<Checkpoint> {
    let Some((shelf, version)) = ShelfKey::from(tree).find(db)? else {
        return Ok(Checkpoint::default());
    };
    let mut select = db.prepare_cached("SELECT data FROM nodes WHERE shelf = ? AND id = ?")?;
    let node = |&id: &u64| {
        select.query_row((shelf, clamp(id)), |row| Ok((id, blob(row, 0)?))).optional().transpose()
    };
    Ok(Checkpoint { version, nodes: ids.iter().filter_map(node).collect::<Sql<_>>()? })
}

pub fn buffer_ids(db: &Connection, tree: TreeId) -> Sql<Vec<u64>> {
    let shelf = ShelfKey::from(tree).shelf(db)?;
    let mut select = db.prepare_cached("SELECT id FROM buffers WHERE shelf = ? ORDER BY id")?;
    let mut ids = select.query_map([shelf], |row| row.get(0))?.collect::<Sql<Vec<_>>>()?;
    let loose = staging::loose(db, shelf, "buffers")?;
    ids.retain(|id| !loose.contains(id));
    Ok(ids)
}

pub fn read_buffers(db: &Connection, tree: TreeId, ids: &[u64]) -> Sql<Vec<Option<Bytes>>> {
    let shelf = ShelfKey::from(tree).shelf(db)?;
    let mut select = db.prepare_cached("SELECT data FROM buffers WHERE shelf = ? AND id = ?")?;
    ids.iter().map(|id| select.query_row((shelf, id), |row| blob(row, 0)).optional()).collect()
}

/// A tree's shelf, if it has a checkpoint at this version.
pub fn tree_shelf(db: &Connection, tree: TreeId, version: u64) -> Sql<Option<i64>> {
    Ok(ShelfKey::from(tree).find(db)?.filter(|found| found.1 == version).map(|found| found.0))
}

pub fn swap_tree(db: &Connection, tree: TreeId, version: u64, changes: &Changes) -> Sql<bool> {
    if !advance_tree(db, tree, version, changes)? {
        return Ok(false);
    }
    let shelf = ShelfKey::from(tree).find_or_add(db)?;
    while staging::delete_some(db, Some(shelf))? {}
    for (table, dead, new) in parts(changes) {
        delete_records(db, shelf, table, dead.iter().copied())?;
        replace_records(db, shelf, table, new)?;
    }
    Ok(true)
}

/// Gives a tree its next version, if it is still at this one.
pub fn advance_tree(db: &Connection, tree: TreeId, version: u64, changes: &Changes) -> Sql<bool> {
    if latest(db, tree.collection, changes.known)?.is_none() || tree_version(db, tree)? != version {
        return Ok(false);
    }
    let key = ShelfKey::from(tree);
    if changes.clear {
        remove_tree(db, tree, version)?;
    }
    let shelf = key.find_or_add(db)?;
    run(
        db,
        "UPDATE shelves SET version = ? WHERE shelf = ?",
        (changes.version_after(version), shelf),
    )?;
    Ok(true)
}

type Part<'a> = (&'static str, &'a [u64], &'a [(u64, Bytes)]);

/// For each of a tree's two tables, its name, its dead ids and its new records.
pub fn parts(changes: &Changes) -> [Part<'_>; 2] {
    [
        ("nodes", &changes.dead_nodes, &changes.nodes),
        ("buffers", &changes.dead_buffers, &changes.buffers),
    ]
}

pub fn delete_records(
    db: &Connection,
    shelf: i64,
    table: &str,
    mut ids: impl Iterator<Item = u64>,
) -> Sql<()> {
    let mut delete =
        db.prepare_cached(&format!("DELETE FROM {table} WHERE shelf = ? AND id = ?"))?;
    ids.try_for_each(|id| delete.execute((shelf, clamp(id))).map(drop))
}

pub fn replace_records(db: &Connection, shelf: i64, table: &str, new: &[(u64, Bytes)]) -> Sql<()> {
    let mut insert = db.prepare_cached(&format!("REPLACE INTO {table} VALUES (?, ?, ?)"))?;
    new.iter().try_for_each(|(id, data)| insert.execute((shelf, id, &data[..])).map(drop))
}

pub fn remove_tree(db: &Connection, tree: TreeId, version: u64) -> Sql<bool> {
    let sql = "UPDATE shelves SET collection = NULL WHERE shelf = ? AND version = ?";
    Ok(run(db, sql, (ShelfKey::from(tree).shelf(db)?, version))? > 0)
}

/// The epochs below `below` that have a lane or a tree.
pub fn epochs(db: &Connection, key: CollectionKey, below: u32) -> Sql<Vec<u32>> {
    let sql = "SELECT DISTINCT epoch FROM shelves WHERE collection = ? AND epoch > 0 AND epoch < ?";
    db.prepare_cached(sql)?.query_map((key, below), |row| row.get(0))?.collect()
}

pub fn remove_epochs(db: &Connection, key: CollectionKey, epochs: &[u32]) -> Sql<()> {
    let sql = "UPDATE shelves SET collection = NULL WHERE collection = ? AND epoch = ?";
    epochs.iter().try_for_each(|epoch| run(db, sql, (key, epoch)).map(drop))
}

/// The next few ids, in order, whose receipts expired before `now`.
pub fn expired(db: &Connection, key: CollectionKey, from: WriteId, now: u64) -> Sql<Vec<WriteId>> {
    let sql = "SELECT id FROM receipts WHERE shelf = ? AND id >= ? AND expires < ? ORDER BY id LIMIT 4096";
    let values = (ShelfKey::receipts(key).shelf(db)?, from, clamp(now));
    db.prepare_cached(sql)?.query_map(values, |row| row.get(0))?.collect()
}

pub fn remove_receipts(db: &Connection, key: CollectionKey, ids: &[WriteId], now: u64) -> Sql<()> {
    let shelf = ShelfKey::receipts(key).shelf(db)?;
    let sql = "DELETE FROM receipts WHERE shelf = ? AND id = ? AND expires < ?";
    ids.iter().try_for_each(|id| run(db, sql, (shelf, id, clamp(now))).map(drop))
}

/// A shelf that has been removed and is not yet empty.
pub fn removed_shelf(db: &Connection) -> Sql<Option<i64>> {
    first(db, "SELECT shelf FROM shelves WHERE collection IS NULL LIMIT 1", [], |row| row.get(0))
}

/// Deletes a little of what has been removed, and tells whether there was anything.
pub fn sweep(db: &Connection) -> Sql<bool> {
    let Some(shelf) = removed_shelf(db)? else { return Ok(false) };
    for sql in [
        "DELETE FROM pages WHERE rowid IN (SELECT rowid FROM pages WHERE shelf = ? LIMIT 4)",
        "DELETE FROM nodes WHERE rowid IN (SELECT rowid FROM nodes WHERE shelf = ? LIMIT 64)",
        "DELETE FROM buffers WHERE rowid IN (SELECT rowid FROM buffers WHERE shelf = ? LIMIT 64)",
        "DELETE FROM receipts WHERE shelf = ?1 AND id IN (SELECT id FROM receipts WHERE shelf = ?1 LIMIT 256)",
        "DELETE FROM removals WHERE shelf = ?1 AND stop IN (SELECT stop FROM removals WHERE shelf = ?1 LIMIT 256)",
        "DELETE FROM deposits WHERE rowid IN (SELECT rowid FROM deposits WHERE shelf = ? LIMIT 4)",
        "DELETE FROM loose WHERE shelf = ?",
        "DELETE FROM shelves WHERE shelf = ?",
    ] {
        if run(db, sql, [shelf])? > 0 {
            break;
        }
    }
    Ok(true)
}

fn page(row: &Row<'_>, rows: Bytes) -> Sql<Page> {
    Ok(Page { first: row.get(0)?, count: row.get(1)?, labels: blob(row, 2)?, rows })
}
