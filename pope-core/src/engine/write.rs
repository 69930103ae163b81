//! The paper's Insert, with deletes and updates: one append to the log, and no work on any tree.

use super::collection::{Collection, State, TRIES};
use super::interrupted;
use super::log::{Log, add_positions};
use super::rekey::FENCE_MS;
use crate::protocol::{SealedRow, Write, Written, malformed, to_bytes};
use crate::store::page::PageWriter;
use crate::store::{Append, Appended, Page, Receipt, format};
use crate::{Result, limits};
use roaring::RoaringTreemap;
use std::collections::HashSet;
use std::time::Duration;

/// How long the id of a write without a memo is remembered. No client retries for that long.
const RECEIPT_MS: u64 = 24 * 3600 * 1000;

impl Collection {
    pub async fn write(&self, write: Write) -> Result<Written> {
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
                self.refresh().await?;
                continue;
            }
            let log = self.log(write.target.epoch, &state.record.info.current.settings);
            let (mut rows, mut deletes) = (write.rows.parse(log.stride)?, doomed.clone());
            if let Some(deleted) = &mut deleted {
                deleted.catch_up(&self.deletes(), state.head.deletes).await?;
                keep_live(&mut rows, &mut deletes, &deleted.positions, state.head.rows)?;
            }
            let written =
                Written { changed: rows.len().max(deletes.len()) as u32, memo: write.memo.clone() };
            let append = self.record(&write, &state, &rows, &deletes, &written);
            let pages = append.rows.clone();
            let appended = self.context.store.append(append).await;
            if appended.is_err() {
                // It may have been committed all the same, and then queries should see it.
                self.refresh().await.ok();
            }
            match appended? {
                Appended::Stale => self.refresh().await?,
                Appended::Repeated { outcome, head } => {
                    self.advance(head);
                    return format::decode(0, &outcome, "receipt");
                }
                Appended::Done { head } => {
                    for page in pages {
                        log.remember(&Page {
                            first: head.rows - rows.len() as u64 + page.first,
                            ..page
                        })?;
                    }
                    self.context.count(|metrics| {
                        metrics.rows_written += rows.len() as u64;
                        metrics.rows_deleted += deletes.len() as u64;
                    });
                    if let Some(deleted) = &mut deleted {
                        add_positions(&mut deleted.positions, deletes);
                        deleted.count = head.deletes;
                    }
                    self.advance(head);
                    return Ok(written);
                }
            }
        }
        Err(interrupted("other changes keep coming before this write"))
    }

    fn record(
        &self,
        write: &Write,
        state: &State,
        rows: &[SealedRow<'_>],
        deletes: &[u64],
        written: &Written,
    ) -> Append {
        let mut pages = PageWriter::new(0);
        for &row in rows {
            pages.push(row);
        }
        Append {
            collection: self.key,
            version: state.version,
            if_deletes: (!write.deletes.is_empty()).then_some(state.head.deletes),
            epoch: write.target.epoch,
            rows: pages.finish(),
            deletes: Log::pack_deletes(deletes),
            id: write.id,
            receipt: Receipt {
                outcome: format::wrap(0, &[&to_bytes(written, 0)]),
                expires: write.memo.is_none().then(|| self.context.host.now() + RECEIPT_MS),
            },
            forget: write.forget.clone(),
        }
    }
}

/// Drops each delete whose row is not live, together with the row that would replace it.
fn keep_live(
    rows: &mut Vec<SealedRow<'_>>,
    deletes: &mut Vec<u64>,
    deleted: &RoaringTreemap,
    end: u64,
) -> Result<()> {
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
    deletes.retain(|_| for_deletes.next() == Some(&true));
    Ok(())
}
