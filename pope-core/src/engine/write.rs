//! The paper's Insert, with deletes and updates: one append to the log, and no work on any tree.

use super::Engine;
use super::collection::Collection;
use super::context::TRIES;
use super::errors::interrupted;
use super::history::State;
use super::log::{Log, add_positions};
use super::record::FENCE_MS;
use crate::protocol::{
    Bytes, Positions, Reply, SealedRow, Snapshot, Write, Written, malformed, to_bytes,
};
use crate::store::page::PageWriter;
use crate::store::{Append, Appended, Page, Receipt, format};
use crate::{Result, limits};
use roaring::RoaringTreemap;
use std::collections::HashSet;
use std::time::Duration;

/// How long the id of a write without a memo is remembered, and what became of the rows that a
/// write deleted. No client retries for that long.
const RECEIPT_MS: u64 = 24 * 3600 * 1000;

impl Engine {
    pub(super) async fn write(&self, write: Write) -> Result<Reply> {
        let collection = self.find_for_write(&write).await?;
        let outcome = collection.write(&write).await;
        // An insert names no position, so it is as good in whatever history the store has now.
        if outcome.is_err() && collection.history.ending().is_some() && write.deletes.is_empty() {
            return self.find(&write.target).await?.write(&write).await;
        }
        outcome
    }

    /// The append names this history's mark, so the store cannot go back between the check and it.
    pub(super) async fn change(&self, since: Snapshot, write: Write) -> Result<Reply> {
        let collection = self.find(&write.target).await?;
        collection.history.resolve(since).await?;
        collection.write(&write).await
    }
}

/// What a write did. Its receipt keeps this for a repeat.
struct Outcome {
    written: Written,
    /// The positions that were passed over, if there were any.
    passed: Option<Positions>,
}

impl Outcome {
    fn encode(&self) -> Bytes {
        let passed = self.passed.as_ref().map(|passed| to_bytes(passed, 0)).unwrap_or_default();
        format::wrap(0, &[&to_bytes(&self.written, 0), &passed])
    }

    fn decode(stored: &Bytes) -> Result<Self> {
        let (written, passed) = format::decode_extended(0, stored, "receipt")?;
        Ok(Self { written, passed })
    }

    fn into_reply(self) -> Reply {
        match self.passed {
            Some(passed) => Reply::Missed { written: self.written, passed },
            None => Reply::Written(self.written),
        }
    }
}

impl Collection {
    async fn write(&self, write: &Write) -> Result<Reply> {
        let doomed = write.deletes.parse()?;
        if write.memo.as_ref().is_some_and(|memo| memo.len() > limits::MEMO_BYTES) {
            return Err(malformed("memo"));
        }
        let mut deleted = if doomed.is_empty() { None } else { Some(self.deleted.lock().await) };
        for _ in 0..TRIES {
            let state = self.state();
            state.record.expect(&write.target)?;
            if (1..=FENCE_MS).contains(&state.record.fence.saturating_sub(self.context.host.now()))
            {
                self.context.host.sleep(Duration::from_millis(20)).await;
                self.history.refresh().await?;
                continue;
            }
            let log = self.log(write.target.epoch, &state.record.info.current.settings);
            let (mut rows, mut deletes) = (write.rows.parse(log.stride)?, doomed.clone());
            let mut passed = Vec::new();
            if let Some(deleted) = &mut deleted {
                deleted.catch_up(&self.deletes(), state.head.deletes).await?;
                passed = keep_live(&mut rows, &mut deletes, &deleted.positions, state.head.rows)?;
            }
            let written =
                Written { changed: rows.len().max(deletes.len()) as u32, memo: write.memo.clone() };
            let passed = (!passed.is_empty()).then(|| Positions::new(&passed));
            let outcome = Outcome { written, passed };
            let append = self.append(write, &state, &rows, &deletes, &outcome);
            let pages = append.rows.clone();
            let appended = self.context.store.append(append).await;
            if appended.is_err() {
                // It may have been committed all the same, and then queries should see it.
                self.history.refresh().await.ok();
            }
            match appended? {
                Appended::Stale => self.history.refresh().await?,
                Appended::Repeated { outcome, head } => {
                    if !self.state().head.covers(head) {
                        self.history.refresh().await?;
                    }
                    return Outcome::decode(&outcome).map(Outcome::into_reply);
                }
                Appended::Done { head, mark } => {
                    self.context.count(|metrics| {
                        metrics.rows_written += rows.len() as u64;
                        metrics.rows_deleted += deletes.len() as u64;
                    });
                    if self.history.appended(state.mark, head, mark) {
                        let first = head.rows - rows.len() as u64;
                        for page in pages {
                            log.remember(&Page { first: first + page.first, ..page })?;
                        }
                        if let Some(deleted) = &mut deleted {
                            add_positions(&mut deleted.positions, deletes);
                            deleted.count = head.deletes;
                        }
                    } else if !self.context.store.is_shared() {
                        // No query will ask this store for its head.
                        self.history.refresh().await?;
                    }
                    return Ok(outcome.into_reply());
                }
            }
        }
        Err(interrupted("other changes keep coming before this write"))
    }

    fn append(
        &self,
        write: &Write,
        state: &State,
        rows: &[SealedRow<'_>],
        deletes: &[u64],
        outcome: &Outcome,
    ) -> Append {
        let mut pages = PageWriter::new(0);
        for &row in rows {
            pages.push(row);
        }
        let expires = self.context.host.now() + RECEIPT_MS;
        Append {
            collection: self.key,
            known: state.mark,
            version: state.version,
            if_deletes: (!write.deletes.is_empty()).then_some(state.head.deletes),
            epoch: write.target.epoch,
            rows: pages.finish(),
            deletes: Log::pack_deletes(deletes),
            removal_expires: expires,
            id: write.id,
            receipt: Receipt {
                outcome: outcome.encode(),
                expires: write.memo.is_none().then_some(expires),
            },
            forget: write.forget.clone(),
        }
    }
}

/// Drops each delete whose row is not live, together with the row that would replace it. Gives
/// the positions that it dropped.
fn keep_live(
    rows: &mut Vec<SealedRow<'_>>,
    deletes: &mut Vec<u64>,
    deleted: &RoaringTreemap,
    end: u64,
) -> Result<Vec<u64>> {
    if !rows.is_empty() && rows.len() != deletes.len() {
        return Err(malformed("update"));
    }
    let mut seen = HashSet::new();
    let live: Vec<bool> = deletes
        .iter()
        .map(|&position| position < end && !deleted.contains(position) && seen.insert(position))
        .collect();
    let (mut for_rows, mut for_deletes) = (live.iter(), live.iter());
    rows.retain(|_| for_rows.next() == Some(&true));
    Ok(deletes.extract_if(.., |_| for_deletes.next() == Some(&false)).collect())
}
