//! The SQL behind a collection's history: its marks, and what became of deleted rows.
//!
//! One process has the file, and nothing may replace it meanwhile. So all of that process's changes
//! are one branch, whose name it draws when it opens the file.

use super::sql::{Sql, clamp, first, run};
use pope_core::protocol::{Bytes, Mark};
use pope_core::store::{CollectionKey, Extent, Latest, Removal, format};
use rusqlite::{Connection, Row, ffi};

/// How far a collection has come, unless it is gone or does not hold `known`.
pub fn latest(db: &Connection, key: CollectionKey, known: Mark) -> Sql<Option<Latest>> {
    let sql = "SELECT version, rows, deletes FROM collections WHERE key = ?";
    let Some((version, rows, deletes)) = first(db, sql, [key], |row| row.try_into())? else {
        return Ok(None);
    };
    let head = Extent { rows, deletes };
    let mark = mark_at(db, key, head.step(version))?;
    let holds = known.step <= mark.step && mark_at(db, key, known.step)? == known;
    Ok(holds.then_some(Latest { version, head, mark }))
}

pub fn mark_at(db: &Connection, key: CollectionKey, step: u64) -> Sql<Mark> {
    let sql =
        "SELECT branch FROM branches WHERE collection = ? AND step <= ? ORDER BY step DESC LIMIT 1";
    let branch = first(db, sql, (key, clamp(step)), |row| row.get(0))?;
    Ok(Mark { step, branch: branch.map_or(0, i64::cast_unsigned) })
}

/// Notes that a change has taken a collection from one mark to the next, and gives its mark now.
pub fn advance(db: &Connection, key: CollectionKey, from: Mark, to: Mark) -> Sql<Mark> {
    if to.step == from.step {
        return Ok(from);
    }
    if to.branch != from.branch {
        add_branch(db, key, Mark { step: from.step + 1, ..to })?;
    }
    Ok(to)
}

pub fn add_branch(db: &Connection, key: CollectionKey, first: Mark) -> Sql<()> {
    let values = (key, first.step, first.branch.cast_signed());
    run(db, "REPLACE INTO branches VALUES (?, ?, ?)", values).map(drop)
}

pub fn add_removal(db: &Connection, shelf: i64, removal: &Removal) -> Sql<()> {
    let (Removal { deletes, replaced_by, expires }, checksum) = (removal, checksum(removal));
    let values = (shelf, deletes.end, deletes.start, replaced_by, clamp(*expires), &checksum[..]);
    run(db, "REPLACE INTO removals VALUES (?, ?, ?, ?, ?, ?)", values).map(drop)
}

pub fn removals(db: &Connection, shelf: Option<i64>, from: u64, limit: usize) -> Sql<Vec<Removal>> {
    let sql = "SELECT start, stop, replaced_by, expires, checksum FROM removals
               WHERE shelf = ? AND stop > ? ORDER BY stop";
    let read = |row: &Row<'_>| {
        let (start, stop, replaced_by, expires, sum): (_, _, _, _, Vec<u8>) = row.try_into()?;
        let removal = Removal { deletes: start..stop, replaced_by, expires };
        if checksum(&removal) == sum {
            return Ok(removal);
        }
        let cause = "a record of an update fails its checksum".into();
        Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), Some(cause)))
    };
    db.prepare_cached(sql)?.query_map((shelf, clamp(from)), read)?.take(limit).collect()
}

/// Where the oldest few removals end, as far as they all expired before `now`.
pub fn expired_removals(db: &Connection, shelf: Option<i64>, now: u64) -> Sql<Option<i64>> {
    let sql = "SELECT stop, expires < ? FROM removals WHERE shelf = ? ORDER BY stop LIMIT 4096";
    let (mut select, mut end) = (db.prepare_cached(sql)?, None);
    for row in select.query_map((clamp(now), shelf), |row| row.try_into())? {
        let (stop, true) = row? else { break };
        end = Some(stop);
    }
    Ok(end)
}

pub fn forget_removals(db: &Connection, shelf: Option<i64>, end: i64) -> Sql<()> {
    run(db, "DELETE FROM removals WHERE shelf = ? AND stop <= ?", (shelf, end)).map(drop)
}

/// A damaged removal would lead an update to another row, and SQLite has no checksum of its own.
fn checksum(removal: &Removal) -> Bytes {
    let numbers = [removal.deletes.start, removal.replaced_by.unwrap_or(u64::MAX)];
    let envelope =
        format::wrap(removal.deletes.end, &[numbers.map(u64::to_le_bytes).as_flattened()]);
    envelope.slice(envelope.len() - 4..)
}
