//! A collection's history: its marks, and what became of deleted rows.
//!
//! The database can be restored at any moment, and tells nobody. So a server continues a branch
//! only if the head is exactly where its own last change left it, and otherwise starts a new one
//! under a random name. No name is then used twice for one step.

use super::pool::Sql;
use super::{PostgresStore, column, signed, unsigned};
use pope_core::Result;
use pope_core::protocol::Mark;
use pope_core::store::{CollectionKey, Extent, Latest, Removal};
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use tokio_postgres::Row;

/// The condition that the collection `$1` holds a mark, given the parameter with its
/// [`mark_value`]. It is for a statement that has the collection's row in scope.
macro_rules! holds {
    ($mark:literal) => {
        concat!(
            " version + rows + deletes >= (",
            $mark,
            "::int8[])[1] AND (",
            $mark,
            "::int8[])[2] = coalesce((
                SELECT branch FROM pope_branches WHERE collection = $1 AND step <= (",
            $mark,
            "::int8[])[1]
                ORDER BY step DESC LIMIT 1), 0) "
        )
    };
}
pub(super) use holds;

/// The assignment of a changed collection's branch, given the parameter with a
/// [`Branching::value`].
macro_rules! next_branch {
    ($branching:literal) => {
        concat!(
            " CASE WHEN ARRAY[version + rows + deletes, branch] = (",
            $branching,
            "::int8[])[1:2]
                THEN branch ELSE (",
            $branching,
            "::int8[])[3] END "
        )
    };
}
pub(super) use next_branch;

const LATEST: Sql = Sql::idempotent(concat!(
    "SELECT version, rows, deletes, branch FROM pope_collections
     WHERE collection = $1 AND name IS NOT NULL AND",
    holds!("$2")
));

const REMOVALS: Sql = Sql::idempotent(
    "SELECT start, stop, replaced_by, expires FROM pope_removals WHERE collection = $1 AND stop > $2
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
     ORDER BY stop LIMIT $3",
);

/// Where this server's last change left each collection.
#[derive(Default)]
pub struct Tips(Mutex<HashMap<CollectionKey, Mark>>);

/// One change's choice: to continue from `tip`, or to start the branch `fresh`.
pub struct Branching<'a> {
    tips: &'a Tips,
    key: CollectionKey,
    tip: Mark,
    fresh: u64,
}

impl Tips {
    /// Takes the tip for one change. No other can continue from it, even if this one's outcome is
    /// never known.
    pub fn take(&self, key: CollectionKey) -> Branching<'_> {
        let tip = self.all().remove(&key).unwrap_or_default();
        Branching { tips: self, key, tip, fresh: crate::host::random_number() }
    }

    fn all(&self) -> MutexGuard<'_, HashMap<CollectionKey, Mark>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Branching<'_> {
    pub fn value(&self) -> Vec<i64> {
        vec![signed(self.tip.step), self.tip.branch.cast_signed(), self.fresh.cast_signed()]
    }

    /// Notes the mark that the change has reached, or `None` if it is known to have taken no step.
    pub fn finish(self, reached: Option<Mark>) {
        self.tips.all().entry(self.key).or_insert(reached.unwrap_or(self.tip));
    }
}

impl PostgresStore {
    pub(super) async fn read_latest(
        &self,
        key: CollectionKey,
        known: Mark,
    ) -> Result<Option<Latest>> {
        self.pool.query(key, LATEST, &[&mark_value(known)]).await?.first().map(latest).transpose()
    }

    pub(super) async fn read_removals(
        &self,
        key: CollectionKey,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Removal>> {
        let rows = self.pool.query(key, REMOVALS, &[&signed(from), &signed(limit as u64)]).await?;
        let removal = |row| {
            Ok(Removal {
                deletes: unsigned(row, 0)?..unsigned(row, 1)?,
                replaced_by: column::<Option<i64>>(row, 2)?.map(i64::cast_unsigned),
                expires: unsigned(row, 3)?,
            })
        };
        rows.iter().map(removal).collect()
    }
}

pub fn mark_value(mark: Mark) -> Vec<i64> {
    vec![signed(mark.step), mark.branch.cast_signed()]
}

/// From the first four columns: version, rows, deletes and branch.
pub fn latest(row: &Row) -> Result<Latest> {
    let (version, branch) = (unsigned(row, 0)?, column::<i64>(row, 3)?.cast_unsigned());
    let head = Extent { rows: unsigned(row, 1)?, deletes: unsigned(row, 2)? };
    Ok(Latest { version, head, mark: Mark { step: head.step(version), branch } })
}
