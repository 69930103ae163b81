//! Deleting old epochs and dropped collections, a little in each statement.

use super::pool::Sql;
use super::{PostgresStore, column, only, signed};
use pope_core::Result;
use pope_core::store::CollectionKey;

/// Deletes from the epochs `$2` to `$3`, and says whether there may be more.
const EPOCHS: Sql = Sql::idempotent(
    "WITH trees AS (
        DELETE FROM pope_trees WHERE collection = $1 AND epoch BETWEEN $2 AND $3
    ), lines AS (
        DELETE FROM pope_lines WHERE collection = $1 AND epoch BETWEEN $2 AND $3
    ), objects AS (
        UPDATE pope_objects SET state = 'doomed'
        WHERE collection = $1 AND lane BETWEEN $2 AND $3 AND state <> 'doomed'
    ), pages AS (
        DELETE FROM pope_pages WHERE collection = $1 AND lane BETWEEN $2 AND $3 AND (lane, stop) <= (
            SELECT * FROM (
                SELECT lane, stop FROM pope_pages WHERE collection = $1 AND lane BETWEEN $2 AND $3
                ORDER BY lane, stop LIMIT 1024) AS batch
            ORDER BY lane DESC, stop DESC LIMIT 1)
        RETURNING 1
    ), nodes AS (
        DELETE FROM pope_nodes WHERE collection = $1 AND epoch BETWEEN $2 AND $3 AND (epoch, tree, id) <= (
            SELECT * FROM (
                SELECT epoch, tree, id FROM pope_nodes WHERE collection = $1 AND epoch BETWEEN $2 AND $3
                ORDER BY epoch, tree, id LIMIT 4096) AS batch
            ORDER BY epoch DESC, tree DESC, id DESC LIMIT 1)
        RETURNING 1
    ), buffers AS (
        DELETE FROM pope_buffers WHERE collection = $1 AND epoch BETWEEN $2 AND $3 AND (epoch, tree, id) <= (
            SELECT * FROM (
                SELECT epoch, tree, id FROM pope_buffers WHERE collection = $1 AND epoch BETWEEN $2 AND $3
                ORDER BY epoch, tree, id LIMIT 4096) AS batch
            ORDER BY epoch DESC, tree DESC, id DESC LIMIT 1)
        RETURNING 1
    )
    SELECT EXISTS (TABLE pages) OR EXISTS (TABLE nodes) OR EXISTS (TABLE buffers)",
)
.slow();

const EXPIRED: Sql =
    Sql::idempotent("DELETE FROM pope_receipts WHERE collection = $1 AND expires < $2").slow();

const DROPPED: Sql = Sql::idempotent("SELECT collection FROM pope_collections WHERE name IS NULL");

const LAST_TRACE: Sql = Sql::idempotent(
    "WITH receipts AS (DELETE FROM pope_receipts WHERE collection = $1)
     DELETE FROM pope_collections WHERE collection = $1 AND name IS NULL",
)
.slow();

impl PostgresStore {
    pub(super) async fn sweep_old(
        &self,
        key: CollectionKey,
        below: u32,
        keep: &[u32],
        now: u64,
    ) -> Result<()> {
        let mut kept: Vec<i64> =
            keep.iter().chain([&0, &below]).map(|&epoch| epoch.min(below).into()).collect();
        kept.sort_unstable();
        for pair in kept.windows(2).filter(|pair| pair[1] > pair[0] + 1) {
            self.sweep_epochs(key, pair[0] + 1, pair[1] - 1).await?;
        }
        self.pool.query(key, EXPIRED, &[&signed(now)]).await.map(drop)
    }

    pub(super) async fn sweep_dropped(&self) -> Result<()> {
        for (key, _) in self.pool.find(DROPPED, &[]).await? {
            self.sweep_epochs(key, 0, i64::MAX).await?;
            self.pool.query(key, LAST_TRACE, &[]).await?;
        }
        Ok(())
    }

    async fn sweep_epochs(&self, key: CollectionKey, first: i64, last: i64) -> Result<()> {
        while column(only(&self.pool.query(key, EPOCHS, &[&first, &last]).await?)?, 0)? {}
        Ok(())
    }
}
