//! The quota on the bytes of a collection's rows, and on what its writes leave behind.
//!
//! The store keeps no totals. A server adds up the sizes of the log's pages as the log grows, which
//! errs upwards as compaction erases rows, and those of receipts, which errs upwards as they are
//! forgotten. So it counts afresh before it refuses a write.

use super::collection::Collection;
use crate::store::{Append, Appended, Extent, InboxChange, Lane, RECEIPT_BYTES};
use crate::{Code, Error, Result};
use std::time::Duration;

const LISTED: usize = 8192;
/// What a delete takes in its lane, for good.
const DELETE_BYTES: u64 = 9;
/// Rows gain their labels when they are folded, so folds may pass the quota by several inboxes.
const FOLDED_INBOXES: u64 = 4;
/// Receipts are counted afresh once this server has added this part of the quota, since other
/// servers add them unseen.
const RECOUNTS: u64 = 16;
/// Writes that are refused again and again cause a count no more often than this.
const RECOUNT_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Usage {
    /// The bytes of receipts when they were last counted, and when that was.
    receipts: Option<(u64, u64)>,
    /// The bytes of the receipts that this server has let through since.
    new_receipts: u64,
    /// The log of this epoch takes at most `bytes` below the position `end`.
    epoch: u32,
    end: u64,
    bytes: u64,
    /// The furthest that this server's appends have reached.
    reached: u64,
    /// The bytes of appends that have been let through, and have not ended.
    in_flight: u64,
    /// How far compaction had come when the count last started from nothing.
    compacted: Extent,
}

impl Collection {
    /// Appends, unless that would pass the quota. A fold may go further, since its rows have been
    /// acknowledged and every query needs them. Deposits are refused in its place.
    pub(super) async fn append_within_quota(&self, append: Append) -> Result<Appended> {
        let options = &self.context.options;
        let Some(quota) = options.quota_bytes else {
            return self.context.store.append(append).await;
        };
        if !self.reserve_receipt(&append, quota).await? {
            return self.refuse(append, too_many_writes(quota)).await;
        }
        let logged: u64 = append.rows.iter().map(|page| page.info().bytes).sum();
        let (added, most) = match &append.inbox {
            None => (logged, quota),
            Some(InboxChange::Put { deposit, .. }) => (deposit.data.len() as u64, quota),
            Some(InboxChange::Take(_)) => (logged, quota + FOLDED_INBOXES * options.inbox_bytes),
        };
        if added == 0 {
            return self.context.store.append(append).await;
        }
        let (epoch, count) = (append.epoch, append.head_after(Extent::default()).rows);
        if !self.reserve(epoch, added, most).await? {
            return self.refuse(append, full(quota)).await;
        }
        let outcome = self.context.store.append(append).await;
        let mut usage = self.usage.lock().await;
        usage.in_flight -= added;
        if let Ok(Appended::Done { head, .. }) = &outcome {
            usage.reached = usage.reached.max(head.rows);
            if (usage.epoch, usage.end + count) == (epoch, head.rows) {
                (usage.end, usage.bytes) = (head.rows, usage.bytes + logged);
            }
        }
        outcome
    }

    /// Says whether the write's receipt fits. Receipts and the lane of deletes have a quota of their
    /// own. A delete or a fold with a receipt in proportion always fits, since there are no more
    /// of those than rows that have been let in.
    async fn reserve_receipt(&self, append: &Append, quota: u64) -> Result<bool> {
        let added = RECEIPT_BYTES + append.receipt.outcome.len() as u64;
        let taken = match &append.inbox {
            Some(InboxChange::Take(span)) => span.to - span.from,
            _ if append.rows.is_empty() => append.head_after(Extent::default()).deletes,
            _ => 0,
        };
        let exempt = added <= taken.saturating_mul(4 * RECEIPT_BYTES);
        let usage = &mut *self.usage.lock().await;
        let deletes = self.state().head.deletes * DELETE_BYTES;
        let fits = |counted, new| exempt || counted + new + deletes + added <= quota;
        let new = usage.new_receipts;
        let counted = match usage.receipts {
            Some((counted, _)) if new < quota / RECOUNTS && fits(counted, new) => counted,
            Some((counted, at)) if new == 0 && self.context.age(at) < RECOUNT_AFTER => counted,
            _ => {
                let counted = self.context.store.receipt_bytes(self.key).await?;
                (usage.receipts, usage.new_receipts) =
                    (Some((counted, self.context.host.now())), 0);
                counted
            }
        };
        let fits = fits(counted, usage.new_receipts);
        usage.new_receipts += if fits { added } else { 0 };
        Ok(fits)
    }

    async fn reserve(&self, epoch: u32, added: u64, quota: u64) -> Result<bool> {
        let usage = &mut *self.usage.lock().await;
        let fits = |usage: &Usage| usage.bytes + usage.in_flight + added <= quota;
        self.count(usage, epoch, usage.epoch != epoch).await?;
        if !fits(usage) {
            // Another server may have compacted.
            self.history.confirm().await?;
            self.count(usage, epoch, usage.compacted != self.state().record.compacted).await?;
        }
        let fits = fits(usage);
        usage.in_flight += if fits { added } else { 0 };
        Ok(fits)
    }

    /// Brings the count up to the head that this server knows of.
    async fn count(&self, usage: &mut Usage, epoch: u32, afresh: bool) -> Result<()> {
        let (state, lane) = (self.state(), Lane { collection: self.key, number: epoch });
        if afresh {
            (usage.epoch, usage.end, usage.bytes) = (epoch, 0, 0);
            usage.compacted = state.record.compacted;
        }
        while usage.end < state.head.rows.max(usage.reached) {
            let pages = self.context.store.list_pages(lane, usage.end, LISTED).await?;
            let Some(last) = pages.last().filter(|last| last.end() > usage.end) else { break };
            usage.end = last.end();
            usage.bytes += pages.iter().map(|page| page.bytes).sum::<u64>();
        }
        Ok(())
    }

    /// A repeat of a write that is already stored must still succeed.
    async fn refuse(&self, append: Append, refusal: Error) -> Result<Appended> {
        match self.context.store.append(append.only_if_repeated()).await? {
            Appended::Stale => Err(refusal),
            repeated => Ok(repeated),
        }
    }
}

fn full(quota: u64) -> Error {
    Code::TooLarge.error(format!(
        "this write would take the collection past its quota of {} MiB; delete rows, which frees \
         their room once the server has erased them, or raise the server's --quota-mib",
        quota >> 20
    ))
}

fn too_many_writes(quota: u64) -> Error {
    Code::TooLarge.error(format!(
        "the collection's receipts of writes and list of deletes have reached their quota of {} \
         MiB; receipts without an id expire after a day, or raise the server's --quota-mib",
        quota >> 20
    ))
}
