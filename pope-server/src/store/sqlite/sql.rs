//! Running statements, and reporting their failures.

use pope_core::protocol::Bytes;
use pope_core::{Code, Error};
use rusqlite::{Connection, ErrorCode, OptionalExtension, Params, Row};

pub type Sql<T> = rusqlite::Result<T>;

pub fn run(db: &Connection, sql: &str, values: impl Params) -> Sql<usize> {
    db.prepare_cached(sql)?.execute(values)
}

pub fn first<T>(
    db: &Connection,
    sql: &str,
    values: impl Params,
    read: impl FnOnce(&Row<'_>) -> Sql<T>,
) -> Sql<Option<T>> {
    db.prepare_cached(sql)?.query_row(values, read).optional()
}

pub fn blob(row: &Row<'_>, column: usize) -> Sql<Bytes> {
    row.get::<_, Vec<u8>>(column).map(Bytes::from)
}

/// SQLite's integers are signed, and nothing stored comes near the largest.
pub fn clamp(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// Logs SQLite's words for the operator. A client gets only the kind, since they may hold a path.
pub fn failure(error: rusqlite::Error) -> Error {
    tracing::error!(%error, "storage failed");
    Code::Storage.error(match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => "the server's disk is full; free some space and try again",
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            "the server's database is damaged; run pope-server check, or restore a backup"
        }
        _ => "the server could not read or write its database; see its log",
    })
}
