//! The paper's Insert, with deletes and updates: one append to the log, and no work on any tree.

use super::Engine;
use super::collection::Collection;
use super::context::TRIES;
use super::errors::interrupted;
use super::history::State;
use super::inbox::InboxWrite;
use super::keys::{KeyMap, Turns, no_primary_key};
use super::log::{Log, add_positions};
use super::record::FENCE_MS;
use crate::protocol::{
    Bytes, Positions, Reply, SealedRow, Snapshot, Write, Written, malformed, to_bytes,
};
use crate::store::page::PageWriter;
use crate::store::{Append, Appended, Page, Receipt, format};
use crate::{Result, Retry, limits};
use roaring::RoaringTreemap;
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long the id of a write without a memo is remembered, and what became of the rows that a
/// write deleted. No client retries for that long.
const RECEIPT_MS: u64 = 24 * 3600 * 1000;

/// What a write does besides appending its rows and deletes.
#[derive(Clone, Copy)]
pub(super) enum Kind<'a> {
    Plain,
    /// Each row replaces the one that has its primary key.
    Put,
    Inbox(&'a InboxWrite),
}

impl Engine {
    pub(super) async fn write(&self, write: Write) -> Result<Reply> {
        self.store(write, Kind::Plain).await
    }

    pub(super) async fn store(&self, write: Write, kind: Kind<'_>) -> Result<Reply> {
        let collection = self.find_for_write(&write).await?;
        let outcome = collection.write(&write, kind).await;
        // An insert names no position, so it is as good in whatever history the store has now.
        if outcome.is_err() && collection.history.ending().is_some() && write.deletes.is_empty() {
            return self.find(&write.target).await?.write(&write, kind).await;
        }
        outcome
    }

    /// The append names this history's mark, so the store cannot go back between the check and it.
    pub(super) async fn change(&self, since: Snapshot, write: Write) -> Result<Reply> {
        let collection = self.find(&write.target).await?;
        collection.history.resolve(since).await?;
        collection.write(&write, Kind::Plain).await
    }
}

/// What a write did. Its receipt keeps this for a repeat.
struct Outcome {
    written: Written,
    /// The positions that were passed over.
    passed: Positions,
    /// The numbers of the rows whose primary keys were taken.
    taken: Positions,
}

impl Outcome {
    fn encode(&self) -> Bytes {
        let missed = !(self.passed.is_empty() && self.taken.is_empty());
        let missed = missed.then(|| to_bytes(&(&self.passed, &self.taken), 0));
        format::wrap(0, &[&to_bytes(&self.written, 0), &missed.unwrap_or_default()])
    }

    fn decode(stored: &Bytes) -> Result<Self> {
        let (written, missed) = format::decode_extended(0, stored, "receipt")?;
        let (passed, taken) = missed.unwrap_or_default();
        Ok(Self { written, passed, taken })
    }

    fn into_reply(self) -> Reply {
        let Self { written, passed, taken } = self;
        match (passed.is_empty(), taken.is_empty()) {
            (true, true) => Reply::Written(written),
            (false, true) => Reply::Missed { written, passed },
            (_, false) => Reply::Taken { written, passed, taken },
        }
    }
}

/// What a write to an epoch with a primary key goes through.
struct Keyed<'a> {
    map: &'a KeyMap,
    turns: &'a mut Turns,
    put: bool,
}

impl Collection {
    async fn write(&self, write: &Write, kind: Kind<'_>) -> Result<Reply> {
        for _ in 0..TRIES {
            match self.write_unless_fenced(write, kind).await {
                Ok(Some(reply)) => return Ok(reply),
                Ok(None) => {}
                Err(error) if matches!(error.retry(), Retry::Reopen | Retry::Migrated) => {
                    return self.earlier_outcome(write).await?.ok_or(error);
                }
                Err(error) => return Err(error),
            }
            // It waits with no lock held, since the rekey may need a fold to get through.
            self.context.host.sleep(Duration::from_millis(20)).await;
            self.history.refresh().await?;
        }
        Err(overtaken())
    }

    /// What a write under an outdated epoch did, if it is a repeat. Its client may be unable to
    /// follow a migration, and must not take a write that was stored for one that was refused.
    async fn earlier_outcome(&self, write: &Write) -> Result<Option<Reply>> {
        let (written, none) = (Written { changed: 0, memo: None }, Positions::default());
        let nothing = Outcome { written, passed: none.clone(), taken: none };
        let append = self.append(write, &self.state(), &[], &[], &nothing);
        match self.context.store.append(append.only_if_repeated()).await? {
            Appended::Repeated { outcome, .. } => Ok(Some(Outcome::decode(&outcome)?.into_reply())),
            _ => Ok(None),
        }
    }

    async fn write_unless_fenced(&self, write: &Write, kind: Kind<'_>) -> Result<Option<Reply>> {
        let put = matches!(kind, Kind::Put);
        let inbox = if let Kind::Inbox(inbox) = kind { Some(inbox) } else { None };
        let (record, epoch) = (self.state().record, write.target.epoch);
        record.expect(&write.target)?;
        if write.memo.as_ref().is_some_and(|memo| memo.len() > limits::MEMO_BYTES) {
            return Err(malformed("memo"));
        }
        if put && !write.deletes.is_empty() {
            return Err(malformed("put"));
        }
        let settings = &record.info.current.settings;
        let log = self.log(epoch, settings);
        // A deposit has no tokens, so it need not wait for a turn.
        let keyed = inbox.is_none_or(InboxWrite::is_fold);
        let Some(map) = self.key_map(epoch, settings).filter(|_| keyed) else {
            return if put {
                Err(no_primary_key())
            } else {
                self.apply(write, &log, None, inbox).await
            };
        };
        let turns = &mut *self.turns.lock().await;
        turns.begin(&self.context, map.id).await;
        let reply = self.apply(write, &log, Some(Keyed { map: &map, turns, put }), inbox).await;
        turns.end(&self.context, map.id).await;
        reply
    }

    async fn apply(
        &self,
        write: &Write,
        log: &Log,
        mut keyed: Option<Keyed<'_>>,
        inbox: Option<&InboxWrite>,
    ) -> Result<Option<Reply>> {
        let (offered, doomed) = (write.rows.parse(log.stride)?, write.deletes.parse()?);
        let mut deleted = None;
        for _ in 0..TRIES {
            let holders = match &keyed {
                Some(keyed) if !offered.is_empty() => {
                    Some(keyed.map.holders(&offered, keyed.put).await?)
                }
                _ => None,
            };
            if deleted.is_none() && (holders.is_some() || !doomed.is_empty()) {
                deleted = Some(self.deleted.lock().await);
            }
            let state = self.state();
            let (mut rows, mut deletes) = (offered.clone(), doomed.clone());
            let (mut passed, mut taken) = (Vec::new(), Vec::new());
            if let Some(deleted) = &mut deleted {
                deleted.catch_up(&self.deletes(), state.head.deletes).await?;
                let live;
                (passed, live) =
                    keep_live(&mut rows, &mut deletes, &deleted.positions, state.head.rows)?;
                if let Some(holders) = &holders {
                    taken = holders.resolve(&live, (&mut rows, &mut deletes), &deleted.positions);
                }
            }
            // Its turn already keeps other writes out, so readers need not wait for the commit.
            deleted.take_if(|_| keyed.is_some());

            state.record.expect(&write.target)?;
            inbox.map_or(Ok(()), |inbox| inbox.check(&state.record))?;
            if (1..=FENCE_MS).contains(&state.record.fence.saturating_sub(self.context.host.now()))
                && !inbox.is_some_and(InboxWrite::is_fold)
            {
                return Ok(None);
            }
            if holders.is_some_and(|holders| holders.mark != state.mark) {
                continue;
            }
            let mut written =
                Written { changed: rows.len().max(deletes.len()) as u32, memo: write.memo.clone() };
            written.changed += inbox.map_or(0, InboxWrite::deposited);
            let (passed, taken) = (Positions::new(&passed), Positions::new(&taken));
            let outcome = Outcome { written, passed, taken };
            let mut append = self.append(write, &state, &rows, &deletes, &outcome);
            append.inbox = inbox.and_then(|inbox| inbox.change.clone());
            let pages = append.rows.clone();
            let appended = self.append_within_quota(append).await;
            if appended.is_err() {
                // It may have been committed all the same, and then queries should see it.
                self.history.refresh().await.ok();
            }
            match appended? {
                Appended::InboxRefused => {
                    return Err(inbox.map_or_else(|| malformed("write"), InboxWrite::refusal));
                }
                Appended::Stale => {
                    if let Some(Keyed { map, turns, .. }) = &mut keyed {
                        turns.lost(&self.context, map.id).await;
                    }
                    self.history.refresh().await?;
                }
                Appended::Repeated { outcome, head } => {
                    if !self.state().head.covers(head) {
                        self.history.refresh().await?;
                    }
                    return Outcome::decode(&outcome).map(|outcome| Some(outcome.into_reply()));
                }
                Appended::Done { head, mark } => {
                    self.folded.fetch_or(inbox.is_some_and(InboxWrite::is_fold), Relaxed);
                    self.context.count(|metrics| {
                        metrics.rows_written += rows.len() as u64;
                        metrics.rows_deleted += deletes.len() as u64;
                    });
                    if deleted.is_none() && !deletes.is_empty() {
                        deleted = Some(self.deleted.lock().await);
                    }
                    if self.history.appended(state.mark, head, mark) {
                        let first = head.rows - rows.len() as u64;
                        for page in pages {
                            log.remember(&Page { first: first + page.first, ..page })?;
                        }
                        // A reader may have caught up while the lock was free.
                        if let Some(mut deleted) = deleted.filter(|it| it.count < head.deletes) {
                            add_positions(&mut deleted.positions, deletes);
                            deleted.count = head.deletes;
                        }
                    } else if !self.context.store.is_shared() {
                        // No query will ask this store for its head.
                        self.history.refresh().await?;
                    }
                    return Ok(Some(outcome.into_reply()));
                }
            }
        }
        Err(overtaken())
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
        // A key is taken or free only as of one head.
        let keyed = state.record.info.current.settings.has_key() && !write.rows.rows.is_empty();
        Append {
            collection: self.key,
            known: state.mark,
            version: state.version,
            if_deletes: (keyed || !write.deletes.is_empty()).then_some(state.head.deletes),
            if_rows: keyed.then_some(state.head.rows),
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
            inbox: None,
        }
    }
}

fn overtaken() -> crate::Error {
    interrupted("other changes keep coming before this write")
}

/// Drops each delete whose row is not live, together with the row that would replace it. Gives
/// the positions that it dropped, and for each change whether it stayed.
fn keep_live(
    rows: &mut Vec<SealedRow<'_>>,
    deletes: &mut Vec<u64>,
    deleted: &RoaringTreemap,
    end: u64,
) -> Result<(Vec<u64>, Vec<bool>)> {
    if deletes.is_empty() {
        return Ok((Vec::new(), vec![true; rows.len()]));
    }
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
    let passed = deletes.extract_if(.., |_| for_deletes.next() == Some(&false)).collect();
    Ok((passed, live))
}
