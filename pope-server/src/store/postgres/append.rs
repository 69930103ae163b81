//! Appends. Those that wait for one collection share a statement, and so a commit.

use super::pages::PageColumns;
use super::pool::{Pool, Sql};
use super::{column, signed, unsigned};
use pope_core::protocol::{Bytes, Snapshot};
use pope_core::store::{Append, Appended, CollectionKey, Lane, Page};
use pope_core::{Code, Result};
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tokio::sync::oneshot;

/// A group takes no further append once it has this much.
const GROUP_BYTES: u64 = 8 << 20;
const GROUP_APPENDS: usize = 1024;

/// Gives the new head, or nothing if any append is stale or known. A receipt that is committed
/// while this waits for the head's lock is not seen, but then it fails on that receipt's key.
const APPEND: Sql = Sql::once(
    "WITH head AS (
        UPDATE pope_collections SET rows = rows + $4, deletes = deletes + $5
        WHERE collection = $1 AND name IS NOT NULL AND version = $2 AND deletes = coalesce($3, deletes)
          AND NOT EXISTS (SELECT FROM unnest($11::bytea[]) AS wanted, LATERAL (
              SELECT FROM pope_receipts WHERE collection = $1 AND id = wanted LIMIT 1) AS known)
        RETURNING rows - $4 AS rows, deletes - $5 AS deletes
    ), pages AS (
        INSERT INTO pope_pages (collection, lane, start, stop, label_bytes, bytes, labels, rows)
        SELECT $1, lane, base + start, base + stop, length(labels), length(labels) + length(page.rows),
               labels, page.rows
        FROM head, unnest($6::int8[], $7::int8[], $8::int8[], $9::bytea[], $10::bytea[])
                   AS page (lane, start, stop, labels, rows),
             LATERAL (SELECT CASE lane WHEN 0 THEN head.deletes ELSE head.rows END AS base) AS base
    ), receipts AS (
        INSERT INTO pope_receipts
        SELECT $1, receipt.* FROM head, unnest($11::bytea[], $12::int8[], $13::bytea[]) AS receipt
    ), forgotten AS (
        DELETE FROM pope_receipts WHERE (collection = $1) IS TRUE AND expires IS NOT NULL AND ctid = ANY (ARRAY(
            SELECT (SELECT ctid FROM pope_receipts WHERE collection = $1 AND id = old)
            FROM head, unnest($14::bytea[]) AS old))
    )
    SELECT rows, deletes FROM head",
);

/// Says why a group was refused. It writes, since a receipt may be acknowledged only when it is on
/// the standbys, and the commit that made it may never have heard from them.
const EXPLAIN: Sql = Sql::idempotent(
    "UPDATE pope_collections SET version = version WHERE collection = $1 AND name IS NOT NULL
     RETURNING version, rows, deletes, ARRAY(
         SELECT (SELECT outcome FROM pope_receipts WHERE collection = $1 AND id = wanted)
         FROM unnest($2::bytea[]) WITH ORDINALITY AS ids (wanted, place) ORDER BY place)",
);

struct Waiting {
    append: Append,
    reply: oneshot::Sender<Result<Appended>>,
}

/// A collection is listed for as long as a task is writing for it.
#[derive(Default)]
pub struct Appends(Mutex<HashMap<CollectionKey, VecDeque<Waiting>>>);

impl Appends {
    pub async fn append(self: &Arc<Self>, pool: &Arc<Pool>, append: Append) -> Result<Appended> {
        let (key, (reply, outcome)) = (append.collection, oneshot::channel());
        let start_writer = || {
            tokio::spawn(self.clone().write(pool.clone(), key));
            VecDeque::new()
        };
        self.queues().entry(key).or_insert_with(start_writer).push_back(Waiting { append, reply });
        outcome.await.map_err(|_| Code::Storage.error("the server is stopping"))?
    }

    async fn write(self: Arc<Self>, pool: Arc<Pool>, key: CollectionKey) {
        while let Some(group) = self.next_group(key) {
            let appends: Vec<&Append> = group.iter().map(|waiting| &waiting.append).collect();
            let outcomes = match commit(&pool, &appends).await {
                Ok(outcomes) => outcomes.into_iter().map(|outcome| outcome.map(Ok)).collect(),
                Err(error) => vec![Some(Err(error)); group.len()],
            };
            for (waiting, outcome) in group.into_iter().zip(outcomes).rev() {
                match outcome {
                    Some(outcome) => drop(waiting.reply.send(outcome)),
                    None => self.queues().entry(key).or_default().push_front(waiting),
                }
            }
        }
    }

    /// The longest run of appends that one set of conditions covers, and that name no id twice.
    fn next_group(&self, key: CollectionKey) -> Option<Vec<Waiting>> {
        let mut queues = self.queues();
        let queue = queues.get_mut(&key)?;
        let Some(version) = queue.front().map(|first| first.append.version) else {
            queues.remove(&key);
            return None;
        };
        let (mut ids, mut bytes, mut deleting) = (HashSet::new(), 0, false);
        let fits = |Waiting { append, .. }: &&Waiting| {
            let deletes = append.if_deletes.is_some() || !append.deletes.is_empty();
            let named = || append.forget.iter().chain([&append.id]);
            let fits = bytes < GROUP_BYTES
                && append.version == version
                && !(deleting && deletes)
                && !named().any(|id| ids.contains(id));
            ids.extend(named().copied());
            bytes += append.rows.iter().map(|page| page.info().bytes).sum::<u64>();
            deleting |= deletes;
            fits
        };
        let count = queue.iter().take(GROUP_APPENDS).take_while(fits).count();
        Some(queue.drain(..count).collect())
    }

    fn queues(&self) -> MutexGuard<'_, HashMap<CollectionKey, VecDeque<Waiting>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An append with no outcome was held back by another in its group, and has to be tried again.
async fn commit(pool: &Pool, group: &[&Append]) -> Result<Vec<Option<Appended>>> {
    let (mut pages, mut added, mut ends) =
        (PageColumns::default(), Snapshot::default(), Vec::new());
    let span = |pages: &[Page]| pages.last().map_or(0, |page| page.info().end());
    for append in group {
        pages.add(append.epoch, &append.rows, added.rows);
        pages.add(Lane::DELETES, &append.deletes, added.deletes);
        added.rows += span(&append.rows);
        added.deletes += span(&append.deletes);
        ends.push(added);
    }
    let ids: Vec<_> = group.iter().map(|append| &append.id[..]).collect();
    let expiries: Vec<_> = group.iter().map(|append| append.receipt.expires.map(signed)).collect();
    let outcomes: Vec<_> = group.iter().map(|append| &append.receipt.outcome[..]).collect();
    let forget: Vec<_> = group.iter().flat_map(|append| &append.forget).map(|id| &id[..]).collect();
    let if_deletes = group.iter().find_map(|append| append.if_deletes).map(signed);
    let (key, version) = (group[0].collection, signed(group[0].version));
    let (rows, deletes) = (signed(added.rows), signed(added.deletes));
    let values = [
        &[&version as _, &if_deletes as _, &rows as _, &deletes as _][..],
        &pages.values(),
        &[&ids, &expiries, &outcomes, &forget],
    ]
    .concat();
    if let Some(row) = pool.query(key, APPEND, &values).await?.pop() {
        let (rows, deletes) = (unsigned(&row, 0)?, unsigned(&row, 1)?);
        let head =
            |end: Snapshot| Snapshot { rows: rows + end.rows, deletes: deletes + end.deletes };
        return Ok(ends.into_iter().map(|end| Some(Appended::Done { head: head(end) })).collect());
    }

    let Some(row) = pool.query(key, EXPLAIN, &[&ids]).await?.pop() else {
        return Ok(vec![Some(Appended::Stale); group.len()]);
    };
    let (version, known): (_, Vec<Option<&[u8]>>) = (unsigned(&row, 0)?, column(&row, 3)?);
    let head = Snapshot { rows: unsigned(&row, 1)?, deletes: unsigned(&row, 2)? };
    let outcome = |(append, known): (&&Append, Option<&[u8]>)| match known {
        Some(outcome) => {
            Some(Appended::Repeated { outcome: Bytes::copy_from_slice(outcome), head })
        }
        None => (append.version != version
            || append.if_deletes.is_some_and(|count| count != head.deletes))
        .then_some(Appended::Stale),
    };
    Ok(group.iter().zip(known).map(outcome).collect())
}
