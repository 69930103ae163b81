//! Serving a concealed index, whose client keeps the labels. No tree is involved.

use super::collection::Reading;
use super::errors::{outlived, went_back};
use super::host::Exchange;
use super::log::add_positions;
use super::results::Payload;
use crate::Result;
use crate::protocol::{Batch, Positions, Snapshot, malformed};
use roaring::RoaringTreemap;
use std::ops::Range;

/// The most positions of the log that one frame's labels are read from.
const FRAME_SPAN: u64 = 16 << 10;

impl Reading {
    /// Sends the positions that were deleted after `since`, and the labels of the rows added since.
    pub async fn catch_up(
        &self,
        index: u8,
        since: Snapshot,
        exchange: &mut dyn Exchange,
    ) -> Result<()> {
        let column = self.settings.column(index.into()).ok_or_else(|| malformed("index number"))?;
        let since = self.collection.history.resolve(since).await?;
        if !self.snapshot.covers(since) {
            return Err(went_back());
        }
        // Each position is either new or deleted. One that is both was never the client's concern.
        let mut changed = RoaringTreemap::new();
        changed.insert_range(since.rows..self.snapshot.rows);
        changed ^= self.collection.deletes().deleted(since.deletes..self.snapshot.deletes).await?;
        let payload = Payload::NewLabels { column, from: since.rows };
        self.send_rows(self.summary(changed.len()), changed, payload, exchange).await
    }

    /// Sends the rows at these positions.
    pub async fn fetch(&self, positions: &Positions, exchange: &mut dyn Exchange) -> Result<()> {
        let mut wanted = RoaringTreemap::new();
        add_positions(&mut wanted, positions.parse()?);
        if wanted.max() >= Some(self.snapshot.rows) {
            return Err(malformed("position"));
        }
        self.send_rows(self.summary(wanted.len()), wanted, Payload::Rows, exchange).await
    }

    /// One frame of a catch-up from the start of these positions, and how many it covers. New rows
    /// lie side by side, so their labels are read without the rows.
    pub(super) async fn gather_new_labels(
        &self,
        positions: &[u64],
        column: &Range<usize>,
        from: u64,
        most_bytes: usize,
    ) -> Result<(usize, Batch)> {
        let (deleted, new) =
            positions.split_at(positions.partition_point(|&position| position < from));
        let near = new.iter().take(most_bytes / column.len());
        let new = &new[..near.take_while(|&&position| position - new[0] < FRAME_SPAN).count()];
        let mut labels = Vec::with_capacity(new.len() * column.len());
        if let (Some(&first), Some(&last)) = (new.first(), new.last()) {
            let erased =
                |position| new.binary_search(&position).map_or(Ok(()), |_| Err(outlived()));
            let read = self.log.entries(Some(first..last + 1), column.clone(), erased).await?;
            let mut wanted = new.iter().peekable();
            for (position, label) in read.iter().flat_map(|entries| entries.iter(column.len())) {
                if wanted.next_if_eq(&&position).is_some() {
                    labels.extend_from_slice(label);
                }
            }
        }
        Ok((deleted.len() + new.len(), Batch { labels: labels.into(), ..Batch::default() }))
    }
}
