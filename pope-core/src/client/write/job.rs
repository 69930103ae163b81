//! One batch, applied exactly once however often it has to be sent.

use super::convert;
use crate::cipher::{Kept, Resume, RowId, row_id_after};
use crate::client::link::rules::Receipt;
use crate::client::view::check_generation;
use crate::client::{Collection, Link, Opened, Platform};
use crate::order::sort_positions;
use crate::protocol::{Batch, Bytes, Positions, Request, Snapshot, Write, WriteId};
use crate::schema::{PlainRows, Schema};
use crate::{Error, Result, Retry, limits};
use std::sync::Arc;

/// The bytes of rows and positions that fit a frame beside the rest of a write.
const FRAME_ROOM: usize = limits::FRAME_BYTES - (16 << 10);

/// The most bytes that a position takes.
const POSITION_BYTES: usize = 10;

/// Ends the memo of a batch that was stored as two halves.
const HALVED: u8 = 1;

/// Rows to insert, positions to delete, or pairs of them to replace.
pub(super) struct Changes {
    pub schema: Arc<Schema>,
    pub rows: PlainRows,
    pub positions: Vec<u64>,
}

impl Changes {
    pub fn new(schema: Arc<Schema>) -> Self {
        Self { schema, rows: PlainRows::new(), positions: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.rows.len().max(self.positions.len())
    }

    /// Rewrites the rows for `schema`, if a rekey has added fields to it.
    pub fn extend_to(&mut self, schema: &Arc<Schema>) -> Result<()> {
        if schema.fields().len() > self.schema.fields().len() {
            self.rows = convert(&self.schema, schema, self.rows.iter())?;
            self.schema = schema.clone();
        }
        Ok(())
    }
}

/// Some of a window's changes, in the order that the server will see.
pub(super) struct Job {
    pub changes: Arc<Changes>,
    pub order: Vec<u32>,
    /// Rows keep their ids however often they are sealed, so a reader would notice a second copy.
    pub first_row_id: RowId,
    pub name: Option<Name>,
    pub read_at: Option<ReadAt>,
    /// Whether each row replaces the one that has its primary key. No two of them have the same.
    pub put: bool,
}

/// The state of the collection in which a delete or an update found its positions.
#[derive(Clone, Copy)]
pub(in crate::client) struct ReadAt {
    pub snapshot: Snapshot,
    pub generation: u64,
}

/// What lets a later attempt at a resumable insert recognise a batch.
#[derive(Clone)]
pub(super) struct Name {
    pub resume: Arc<Resume>,
    pub window: u64,
    pub batch: u32,
    /// 1 for a whole batch. The halves of part `n` are `2n` and `2n + 1`.
    pub part: u32,
    pub memo: Vec<u8>,
}

/// What batches have done.
#[derive(Default)]
pub(super) struct Effect {
    /// The rows inserted, deleted or replaced.
    pub changed: u64,
    /// The positions that were no longer live, and so were not changed.
    pub passed: Vec<u64>,
    /// Whether a server passed over positions without saying which, as version 1 does.
    pub lost_track: bool,
    /// The rows of the window that were left out because their primary keys were taken.
    pub taken: Vec<u32>,
}

impl Effect {
    pub fn add(&mut self, other: Self) {
        self.changed += other.changed;
        self.passed.extend(other.passed);
        self.lost_track |= other.lost_track;
        self.taken.extend(other.taken);
    }
}

impl Job {
    /// Sends the batch until it is stored. The caller counts the first round.
    pub async fn run(self, collection: Collection) -> Result<Effect> {
        let mut outcome = Effect::default();
        let mut parts = vec![self];
        while let Some(part) = parts.pop() {
            let (receipt, claimed) = part.send(&collection).await?;
            // A resumable batch's memo may be another client's, so only its length counts.
            let has_memo = |halved| {
                let length = |memo: &Option<Bytes>| memo.as_ref().map(Bytes::len);
                length(&receipt.written.memo) == length(&part.memo(halved))
            };
            // Only this attempt, or an earlier one at a resumable insert, can have halved it.
            if (claimed || part.name.is_some()) && has_memo(true) && part.order.len() > 1 {
                collection.link().count_round();
                parts.extend(part.halves());
                continue;
            }
            if !has_memo(false) {
                return Err(collection.link().unexpected());
            }
            outcome.add(part.outcome(&receipt).ok_or_else(|| collection.link().unexpected())?);
        }
        Ok(outcome)
    }

    /// What a receipt says that this batch did, unless the batch cannot have done that.
    fn outcome(&self, receipt: &Receipt) -> Option<Effect> {
        let changed = u64::from(receipt.written.changed);
        let missing =
            (self.order.len() as u64).checked_sub(changed + receipt.taken.len() as u64)?;
        let Some(passed) = &receipt.passed else {
            let possible = missing == 0 || !self.changes.positions.is_empty();
            return possible.then(|| Effect {
                changed,
                lost_track: missing > 0,
                ..Effect::default()
            });
        };
        let (mut passed, mut sent) = (passed.clone(), self.positions());
        sort_positions(&mut passed);
        sort_positions(&mut sent);
        // Each match uses up a position that was sent, so none can be passed over twice.
        let mut sent = sent.into_iter();
        let were_sent = passed.iter().all(|&position| sent.any(|other| other == position));
        let row = |&number: &u64| self.order.get(usize::try_from(number).ok()?).copied();
        let taken: Vec<u32> = receipt.taken.iter().map(row).collect::<Option<_>>()?;
        let can_be_taken = !self.put && !self.changes.rows.is_empty();
        let possible = were_sent
            && passed.len() as u64 == missing
            && (taken.is_empty() || can_be_taken && receipt.taken.is_sorted_by(|a, b| a < b));
        possible.then_some(Effect { changed, passed, lost_track: false, taken })
    }

    fn positions(&self) -> Vec<u64> {
        let position = |&row: &u32| self.changes.positions.get(row as usize).copied();
        self.order.iter().filter_map(position).collect()
    }

    /// Sends the batch. True means that a rekey made it too large, so its id was offered with the
    /// memo of a halved batch, and the caller may have to send two halves.
    async fn send(&self, collection: &Collection) -> Result<(Receipt, bool)> {
        let link = collection.link();
        let id = match &self.name {
            Some(Name { resume, window, batch, part, .. }) => {
                resume.write_id(*window, u64::from(*part) << 32 | u64::from(*batch))
            }
            None => collection.random().bytes()?,
        };
        let (mut failures, mut first, mut claimed) = (0, true, false);
        let (mut sealed_for, mut sealed) = (None::<Arc<Opened>>, None);
        loop {
            collection.catch_up_with_removals().await?;
            let opened = collection.opened();
            if let Err(refusal) = self.check(collection, &opened) {
                let Some(earlier) = sealed_for else { return Err(refusal) };
                return Ok((earlier_receipt(link, &earlier, id).await?.ok_or(refusal)?, claimed));
            }
            // A retry sends the same bytes. Fresh tie-breaking bits would show which rows tie.
            let last = sealed_for.replace(opened.clone());
            if last.is_none_or(|last| last.target.epoch != opened.target.epoch) {
                sealed = self.seal(&opened, link.platform()).await?;
                claimed |= sealed.is_none();
            }
            let (rows, deletes, memo) = match sealed.clone() {
                Some((rows, deletes)) => (rows, deletes, self.memo(false)),
                // A rekey has made the rows too wide for a frame. The batch may already be stored,
                // so its id is claimed for the two halves before they are sent.
                None => (Batch::default(), Positions::default(), self.memo(true)),
            };
            let expires = memo.is_none();
            let forget = collection.outbox().take_forgotten();
            let write = Write { target: opened.target.clone(), id, memo, rows, deletes, forget };
            let since = self.read_at.map(|read_at| read_at.snapshot);
            let request = match (since.filter(|at| at.mark.is_some()), opened.sender) {
                (_, Some(sender)) => Request::Deposit { sender, write },
                (Some(since), _) => Request::Change { since, write },
                (None, None) if self.put => Request::Put(write),
                (None, None) => Request::Write(write),
            };
            match attempt(link, request).await {
                Ok(receipt) => {
                    if first && expires {
                        collection.outbox().forget(id);
                    }
                    return Ok((receipt, claimed));
                }
                Err(error) => recover(collection, &opened, &mut failures, error).await?,
            }
            first = false;
        }
    }

    /// Refuses to send the batch in an epoch that it was not made for.
    fn check(&self, collection: &Collection, opened: &Opened) -> Result<()> {
        if let Some(read_at) = self.read_at {
            check_generation(read_at.generation, opened)?;
        }
        if self.put {
            collection.view().check_put(&self.changes.schema, &opened.schema)?;
        }
        Ok(())
    }

    /// Gives nothing if the batch would not fit a frame.
    async fn seal(
        &self,
        opened: &Opened,
        platform: &dyn Platform,
    ) -> Result<Option<(Batch, Positions)>> {
        let Changes { schema, rows, .. } = &*self.changes;
        let positions = self.positions();
        let places = 0..self.order.len() as u32;
        let draft = |rows: &PlainRows, order: &[u32]| {
            let ids = Vec::from_iter(places.clone().map(|at| row_id_after(self.first_row_id, at)));
            opened.sealer.draft(rows, order, Kept { ids: &ids, labels: &[] }, platform.random())
        };
        let mut batch = Batch::default();
        if !rows.is_empty() {
            let draft = if schema.fields().len() == opened.schema.fields().len() {
                draft(rows, &self.order)?
            } else {
                let rows = convert(schema, &opened.schema, rows.fetch(&self.order).into_iter())?;
                draft(&rows, &Vec::from_iter(places.clone()))?
            };
            batch = opened.sealer.seal_on(draft, platform.workers()).await;
        }
        let bytes = batch.labels.len() + batch.rows.len() + positions.len() * POSITION_BYTES;
        Ok((bytes <= FRAME_ROOM).then(|| (batch, Positions::new(&positions))))
    }

    fn memo(&self, halved: bool) -> Option<Bytes> {
        let mut memo = self.name.as_ref().map_or(Vec::new(), |name| name.memo.clone());
        memo.extend(halved.then_some(HALVED));
        (!memo.is_empty()).then(|| memo.into())
    }

    fn halves(&self) -> [Self; 2] {
        let (low, high) = self.order.split_at(self.order.len() / 2);
        let half = |order: &[u32], side: u32| Self {
            first_row_id: row_id_after(self.first_row_id, side * low.len() as u32),
            changes: self.changes.clone(),
            read_at: self.read_at,
            put: self.put,
            order: order.to_vec(),
            name: self.name.clone().map(|name| Name { part: name.part * 2 + side, ..name }),
        };
        [half(high, 1), half(low, 0)]
    }
}

/// Leaves a memo under an id unless it has one, and gives the one that it has.
pub(super) async fn claim(collection: &Collection, id: WriteId, memo: Bytes) -> Result<Bytes> {
    let link = collection.link();
    let mut failures = 0;
    link.count_round();
    loop {
        collection.catch_up_with_removals().await?;
        let opened = collection.opened();
        match attempt(link, empty_write(&opened, id, Some(memo.clone()))).await {
            Ok(receipt) => return receipt.written.memo.ok_or_else(|| link.unexpected()),
            Err(error) => recover(collection, &opened, &mut failures, error).await?,
        }
    }
}

/// What a batch did, if it was stored before the epoch in which it was sent came to an end. The
/// server answers a repeat under any epoch, and refuses all else under that one.
async fn earlier_receipt(link: &Link, ended: &Opened, id: WriteId) -> Result<Option<Receipt>> {
    let mut failures = 0;
    loop {
        link.count_round();
        match attempt(link, empty_write(ended, id, None)).await {
            Ok(receipt) => return Ok(Some(receipt)),
            Err(error) if error.retry() == Retry::Reopen => return Ok(None),
            Err(error) => link.retry(&mut failures, error).await?,
        }
    }
}

fn empty_write(opened: &Opened, id: WriteId, memo: Option<Bytes>) -> Request {
    let (rows, deletes, forget) = Default::default();
    Request::Write(Write { target: opened.target.clone(), id, memo, rows, deletes, forget })
}

async fn attempt(link: &Link, request: Request) -> Result<Receipt> {
    link.call(request).await?.answer().await
}

/// Does what a failed write needs before it is sent again, or gives the failure back.
async fn recover(
    collection: &Collection,
    opened: &Opened,
    failures: &mut u32,
    error: Error,
) -> Result<()> {
    if error.retry() == Retry::Reopen {
        collection.reopen(opened).await?;
    } else {
        collection.link().retry(failures, error).await?;
    }
    collection.link().count_round();
    Ok(())
}
