//! Checkpoints of trees, and the queues in which servers wait for their leases.

use super::connection::Value;
use super::history::{holds, mark_value};
use super::pool::Sql;
use super::{PostgresStore, column, signed, unsigned};
use pope_core::Result;
use pope_core::protocol::Bytes;
use pope_core::store::{Changes, Checkpoint, CollectionKey, LeaseQueue, LeaseStep, TreeId};
use tokio_postgres::Row;

/// A larger checkpoint takes several statements, in one transaction.
const STATEMENT_BYTES: usize = 8 << 20;

const TREES: Sql = Sql::idempotent(
    "SELECT epoch, tree FROM pope_trees WHERE collection = $1
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
     ORDER BY epoch, tree",
);

pub(super) const COUNT_CLEAR: Sql = Sql::idempotent(
    "SELECT count(*) FROM pope_trees AS listed JOIN pope_collections USING (collection)
     WHERE tree < 256 AND name IS NOT NULL AND EXISTS (SELECT FROM pope_nodes
       WHERE (collection, epoch, tree, id) = (listed.collection, listed.epoch, listed.tree, 0))",
);

const VERSION: Sql = Sql::idempotent(
    "SELECT version FROM pope_trees WHERE collection = $1 AND epoch = $2 AND tree = $3
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)",
);

const READ: Sql = Sql::idempotent(
    "SELECT version, id, data FROM pope_trees LEFT JOIN pope_nodes USING (collection, epoch, tree)
     WHERE collection = $1 AND epoch = $2 AND tree = $3
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
     ORDER BY id",
)
.slow();

const NODES: Sql = Sql::idempotent(
    "SELECT version, wanted, (SELECT data FROM pope_nodes WHERE collection = $1 AND epoch = $2 AND tree = $3 AND id = wanted)
     FROM pope_trees LEFT JOIN unnest($4::int8[]) WITH ORDINALITY AS ids (wanted, place) ON TRUE
     WHERE collection = $1 AND epoch = $2 AND tree = $3
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
     ORDER BY place",
);

const BUFFER_IDS: Sql = Sql::idempotent(
    "SELECT id FROM pope_buffers WHERE collection = $1 AND epoch = $2 AND tree = $3
       AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
     ORDER BY id",
)
.slow();

const BUFFERS: Sql = Sql::idempotent(
    "SELECT (SELECT data FROM pope_buffers WHERE collection = $1 AND epoch = $2 AND tree = $3 AND id = wanted
               AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL))
     FROM unnest($4::int8[]) WITH ORDINALITY AS ids (wanted, place) ORDER BY place",
);

/// Moves the version from `$4` to `$5`. The key-share lock holds a drop back, and no append.
/// Locking the tree's row keeps a removal from coming between the test and the insert.
/// Counting the deletes makes them come before the inserts, which may have the same ids.
const SWAP: Sql = Sql::once(concat!(
    "WITH won AS (
        INSERT INTO pope_trees SELECT $1, $2, $3, $5 FROM pope_collections
        WHERE collection = $1 AND name IS NOT NULL AND",
    holds!("$13"),
    "AND ($4::int8 = 0
            OR EXISTS (SELECT FROM pope_trees WHERE collection = $1 AND epoch = $2 AND tree = $3 FOR UPDATE))
        FOR KEY SHARE
        ON CONFLICT (collection, epoch, tree) DO UPDATE SET version = $5 WHERE pope_trees.version = $4
        RETURNING 1
    ), dead_nodes AS (
        DELETE FROM pope_nodes WHERE (collection = $1) IS TRUE AND ctid = ANY (ARRAY(
            SELECT ctid FROM won, pope_nodes WHERE $6 AND collection = $1 AND epoch = $2 AND tree = $3
            UNION ALL
            SELECT (SELECT ctid FROM pope_nodes WHERE collection = $1 AND epoch = $2 AND tree = $3 AND id = dead)
            FROM won, unnest($7::int8[]) AS dead))
        RETURNING 1
    ), dead_buffers AS (
        DELETE FROM pope_buffers WHERE (collection = $1) IS TRUE AND ctid = ANY (ARRAY(
            SELECT ctid FROM won, pope_buffers WHERE $6 AND collection = $1 AND epoch = $2 AND tree = $3
            UNION ALL
            SELECT (SELECT ctid FROM pope_buffers WHERE collection = $1 AND epoch = $2 AND tree = $3 AND id = dead)
            FROM won, unnest($8::int8[]) AS dead))
        RETURNING 1
    ), nodes AS (
        INSERT INTO pope_nodes SELECT $1, $2, $3, node.* FROM won, unnest($9::int8[], $10::bytea[]) AS node
        WHERE (SELECT count(*) FROM dead_nodes) >= 0
        ON CONFLICT (collection, epoch, tree, id) DO UPDATE SET data = excluded.data
    ), buffers AS (
        INSERT INTO pope_buffers SELECT $1, $2, $3, page.* FROM won, unnest($11::int8[], $12::bytea[]) AS page
        WHERE (SELECT count(*) FROM dead_buffers) >= 0
    )
    SELECT FROM won"
))
.slow();

const DELETE: Sql = Sql::once(
    "WITH won AS (
        DELETE FROM pope_trees WHERE collection = $1 AND epoch = $2 AND tree = $3 AND version = $4
          AND EXISTS (SELECT FROM pope_collections WHERE collection = $1 AND name IS NOT NULL)
        RETURNING 1
    ), nodes AS (
        DELETE FROM pope_nodes WHERE collection = $1 AND epoch = $2 AND tree = $3 AND EXISTS (TABLE won)
    ), buffers AS (
        DELETE FROM pope_buffers WHERE collection = $1 AND epoch = $2 AND tree = $3 AND EXISTS (TABLE won)
    )
    SELECT FROM won",
)
.slow();

const LOOK: Sql = Sql::idempotent(
    "SELECT servers, moves FROM pope_lines WHERE collection = $1 AND epoch = $2 AND tree = $3",
);

const JOIN: Sql = Sql::idempotent(
    "INSERT INTO pope_lines AS line SELECT $1, $2, $3, 1, ARRAY[$4::int8] FROM pope_collections
     WHERE collection = $1 AND name IS NOT NULL
     ON CONFLICT (collection, epoch, tree) DO UPDATE SET
        servers = CASE WHEN $4 = ANY (line.servers) THEN line.servers ELSE line.servers || $4 END,
        moves = line.moves + (coalesce(line.servers[1], $4) = $4)::integer
     RETURNING servers, moves",
);

const REMOVE: Sql = Sql::idempotent(
    "UPDATE pope_lines SET servers = array_remove(servers, $4), moves = moves + 1
     WHERE collection = $1 AND epoch = $2 AND tree = $3 RETURNING servers, moves",
);

/// One statement's part of a checkpoint.
#[derive(Default)]
struct Part<'a> {
    from: i64,
    clear: bool,
    dead: [Vec<i64>; 2],
    /// The ids and contents of nodes, and of buffer pages.
    new: [(Vec<i64>, Vec<&'a [u8]>); 2],
    bytes: usize,
}

impl PostgresStore {
    /// Runs a statement whose first three values are a tree.
    pub(super) async fn on_tree(
        &self,
        tree: TreeId,
        sql: Sql,
        values: &[Value<'_>],
    ) -> Result<Vec<Row>> {
        let (epoch, index) = (i64::from(tree.epoch), tree.number());
        self.pool.query(tree.collection, sql, &[&[&epoch as _, &index as _], values].concat()).await
    }

    pub(super) async fn list_trees(&self, key: CollectionKey) -> Result<Vec<TreeId>> {
        let tree = |row| Ok(TreeId::numbered(key, unsigned(row, 0)? as u32, unsigned(row, 1)?));
        self.pool.query(key, TREES, &[]).await?.iter().map(tree).collect()
    }

    pub(super) async fn list_buffers(&self, tree: TreeId) -> Result<Vec<u64>> {
        self.on_tree(tree, BUFFER_IDS, &[]).await?.iter().map(|row| unsigned(row, 0)).collect()
    }

    pub(super) async fn delete_tree(&self, tree: TreeId, version: u64) -> Result<bool> {
        Ok(!self.on_tree(tree, DELETE, &[&signed(version)]).await?.is_empty())
    }

    pub(super) async fn version_of(&self, tree: TreeId) -> Result<u64> {
        self.on_tree(tree, VERSION, &[]).await?.first().map_or(Ok(0), |row| unsigned(row, 0))
    }

    /// With all its nodes, or those of these ids.
    pub(super) async fn checkpoint(&self, tree: TreeId, ids: Option<&[u64]>) -> Result<Checkpoint> {
        let rows = match ids {
            Some(ids) => self.on_tree(tree, NODES, &[&all_signed(ids)]).await,
            None => self.on_tree(tree, READ, &[]).await,
        };
        let mut checkpoint = Checkpoint::default();
        for row in rows? {
            checkpoint.version = unsigned(&row, 0)?;
            if let Some(data) = column::<Option<&[u8]>>(&row, 2)? {
                checkpoint.nodes.push((unsigned(&row, 1)?, Bytes::copy_from_slice(data)));
            }
        }
        Ok(checkpoint)
    }

    pub(super) async fn buffers(&self, tree: TreeId, ids: &[u64]) -> Result<Vec<Option<Bytes>>> {
        let rows = self.on_tree(tree, BUFFERS, &[&all_signed(ids)]).await?;
        rows.iter()
            .map(|row| Ok(column::<Option<&[u8]>>(row, 0)?.map(Bytes::copy_from_slice)))
            .collect()
    }

    pub(super) async fn save(&self, tree: TreeId, version: u64, changes: &Changes) -> Result<bool> {
        if self.pool.is_snapshot() {
            return Ok(false);
        }
        let (next, mut parts) = (signed(changes.version_after(version)), Vec::new());
        let dead = [all_signed(&changes.dead_nodes), all_signed(&changes.dead_buffers)];
        let mut part =
            Part { from: signed(version), clear: changes.clear, dead, ..Part::default() };
        for (kind, items) in [&changes.nodes, &changes.buffers].into_iter().enumerate() {
            for (id, data) in items {
                if part.bytes >= STATEMENT_BYTES {
                    parts
                        .push(std::mem::replace(&mut part, Part { from: next, ..Part::default() }));
                }
                part.new[kind].0.push(signed(*id));
                part.new[kind].1.push(data);
                part.bytes += data.len();
            }
        }
        parts.push(part);
        let (epoch, index) = (i64::from(tree.epoch), tree.number());
        let known = mark_value(changes.known);
        let mut lists = Vec::<[Value<'_>; 12]>::new();
        for Part { from, clear, dead, new: [nodes, pages], .. } in &parts {
            lists.push([
                &epoch, &index, from, &next, clear, &dead[0], &dead[1], &nodes.0, &nodes.1,
                &pages.0, &pages.1, &known,
            ]);
        }
        let lists: Vec<_> = lists.iter().map(|values| &values[..]).collect();
        Ok(!self.pool.query_each(tree.collection, SWAP, &lists).await?.is_empty())
    }

    pub(super) async fn step(&self, tree: TreeId, step: LeaseStep) -> Result<LeaseQueue> {
        let rows = match step {
            LeaseStep::Look => self.on_tree(tree, LOOK, &[]).await,
            LeaseStep::Join(server) => self.on_tree(tree, JOIN, &[&server.cast_signed()]).await,
            LeaseStep::Remove(server) => self.on_tree(tree, REMOVE, &[&server.cast_signed()]).await,
        };
        let Some(row) = rows?.pop() else { return Ok(LeaseQueue::default()) };
        let servers = column::<Vec<i64>>(&row, 0)?.into_iter().map(i64::cast_unsigned).collect();
        Ok(LeaseQueue { servers, moves: unsigned(&row, 1)? })
    }
}

fn all_signed(ids: &[u64]) -> Vec<i64> {
    ids.iter().copied().map(signed).collect()
}
