//! What copying needs of PostgreSQL.

use super::pool::Sql;
use super::{PostgresStore, blob, column, signed, unsigned};
use crate::store::copy::{Portable, RECEIPTS};
use pope_core::Result;
use pope_core::protocol::{Snapshot, WriteId};
use pope_core::store::format::damaged;
use pope_core::store::{CollectionKey, Receipt, TreeKey, async_trait};

#[async_trait]
impl Portable for PostgresStore {
    async fn lanes(&self, key: CollectionKey) -> Result<Vec<u32>> {
        let sql = "SELECT DISTINCT lane FROM pope_pages WHERE collection = $1 ORDER BY lane";
        let rows = self.pool.query(key, Sql::idempotent(sql).slow(), &[]).await?;
        rows.iter().map(|row| Ok(unsigned(row, 0)? as u32)).collect()
    }

    async fn trees(&self, collection: CollectionKey) -> Result<Vec<TreeKey>> {
        let sql = "SELECT epoch, tree FROM pope_trees WHERE collection = $1 ORDER BY epoch, tree";
        let rows = self.pool.query(collection, Sql::idempotent(sql), &[]).await?;
        let tree = |row| {
            Ok(TreeKey {
                collection,
                epoch: unsigned(row, 0)? as u32,
                index: unsigned(row, 1)? as u8,
            })
        };
        rows.iter().map(tree).collect()
    }

    async fn buffer_ids(&self, tree: TreeKey) -> Result<Vec<u64>> {
        let sql = "SELECT id FROM pope_buffers WHERE collection = $1 AND epoch = $2 AND tree = $3 ORDER BY id";
        let rows = self.on_tree(tree, Sql::idempotent(sql).slow(), &[]).await?;
        rows.iter().map(|row| unsigned(row, 0)).collect()
    }

    async fn receipts(
        &self,
        key: CollectionKey,
        after: Vec<u8>,
    ) -> Result<Vec<(WriteId, Receipt)>> {
        let sql = "SELECT id, outcome, expires FROM pope_receipts WHERE collection = $1 AND id > $2
                   ORDER BY id LIMIT $3";
        let rows = self.pool.query(key, Sql::idempotent(sql), &[&after, &RECEIPTS]).await?;
        let receipt = |row| {
            let id = column::<&[u8]>(row, 0)?.try_into().map_err(|_| damaged("receipt"))?;
            let expires = column::<Option<i64>>(row, 2)?.map(i64::cast_unsigned);
            Ok((id, Receipt { outcome: blob(row, 1)?, expires }))
        };
        rows.iter().map(receipt).collect()
    }

    async fn publish(&self, key: CollectionKey, name: &str, head: Snapshot) -> Result<bool> {
        let sql = "UPDATE pope_collections SET name = $2, rows = $3, deletes = $4
                   WHERE collection = $1 AND name IS NOT NULL
                     AND NOT EXISTS (SELECT FROM pope_collections WHERE name = $2 AND collection <> $1)
                   RETURNING 1";
        let (rows, deletes) = (signed(head.rows), signed(head.deletes));
        Ok(!self.pool.query(key, Sql::idempotent(sql), &[&name, &rows, &deletes]).await?.is_empty())
    }
}
