//! Minimums, maximums and quantiles: one count, and then the label of one rank.

use super::reader::Reader;
use super::selector::{Selected, Selector};
use super::sorted::Sorted;
use crate::Result;
use crate::client::interval::Interval;
use crate::client::link::rules::miscounted;
use crate::client::split::Split;
use crate::client::{Collection, OnProgress};
use crate::protocol::Direction;
use crate::schema::{Bounds, KeyRange, Value, check_quantile, quantile_rank};

/// Each pass leaves under a third of the labels, so these are enough for the longest log.
const MOST_PASSES: usize = 24;

impl Collection {
    pub async fn min(
        &self,
        field: &str,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Value<'static>>> {
        self.quantile(field, 0.0, on_progress).await
    }

    pub async fn max(
        &self,
        field: &str,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Value<'static>>> {
        self.quantile(field, 1.0, on_progress).await
    }

    /// The non-null value at 1-based rank `max(1, ceil(q·n))`.
    pub async fn quantile(
        &self,
        field: &str,
        q: f64,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Value<'static>>> {
        check_quantile(q)?;
        let mut reader = Reader::new(self, Some(field))?;
        let values = reader.index().range(&Bounds::new())?;
        let below =
            reader.count_below_keys(vec![Some(values.lo.clone()), None], on_progress).await?;
        let (nulls, count) = (below[0], below[1] - below[0]);
        // On a concealed index the server must not learn even that every value is null.
        if below[1] == 0 || (count == 0 && !reader.is_concealed()) {
            return Ok(None);
        }
        let rank = if count == 0 { nulls } else { nulls + quantile_rank(q, count) };
        let label = reader.label_at(rank, below[1], &values, on_progress).await?;
        match reader.index().value(&label) {
            Some(Value::Null) if count == 0 => Ok(None),
            Some(Value::Null) => Err(reader.link().breach(miscounted())),
            Some(value) => Ok(Some(value)),
            None => reader.value_in_granule(rank, &label, values, on_progress).await.map(Some),
        }
    }
}

impl Reader {
    /// The label of a 1-based rank among `rows`, which lies within `values`.
    ///
    /// As a rule the server sends one leaf. But rows that were deleted since the snapshot have left
    /// the tree and could lie anywhere, so it sends those too, and they may be any number.
    async fn label_at(
        &mut self,
        rank: u64,
        rows: u64,
        values: &KeyRange,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u8>> {
        let mut split = Split::rank(rank, Interval::of(self.index(), values));
        let mut selector = Selector::new(self.index().width(), self.sort_memory());
        let mut passes = 0;
        while passes < MOST_PASSES {
            let selected = if self.is_concealed() {
                self.concealed_label_at(rank, rows, on_progress).await.map(Selected::Label)
            } else {
                self.select_pass(&mut split, &mut selector, rank, on_progress).await
            };
            match selected {
                Ok(Selected::Label(label)) => return Ok(label),
                Ok(Selected::Closer) => passes += 1,
                Ok(Selected::Impossible) => break,
                Err(error) => self.recover(error).await?,
            }
        }
        Err(self.link().breach(miscounted()))
    }

    async fn select_pass(
        &mut self,
        split: &mut Split,
        selector: &mut Selector,
        rank: u64,
        on_progress: OnProgress<'_>,
    ) -> Result<Selected> {
        let summary = self.search(split, 0, on_progress).await?;
        let (lo, hi) =
            (self.open_pivot(summary.below.as_ref())?, self.open_pivot(summary.above.as_ref())?);
        let mut before = summary.counts[0];
        selector.begin();
        while let Some(frame) = self.frame(on_progress).await? {
            for label in self.labels_of(&frame)?.chunks_exact(self.index().width()) {
                if lo.as_deref().is_some_and(|lo| label <= lo) {
                    before += 1;
                } else if hi.as_deref().is_none_or(|hi| label <= hi) {
                    selector.add(label);
                }
            }
        }
        Ok((rank - 1)
            .checked_sub(before)
            .map_or(Selected::Impossible, |skip| selector.conclude(skip)))
    }

    /// A coarse label names only a granule. Its rows are sorted here, from whichever end is nearer.
    async fn value_in_granule(
        &mut self,
        rank: u64,
        label: &[u8],
        values: KeyRange,
        on_progress: OnProgress<'_>,
    ) -> Result<Value<'static>> {
        let granule = Interval::granule(self.index(), label);
        let below =
            self.count_below_points([granule.lo.clone(), granule.hi.clone()], on_progress).await?;
        let (Some(before), Some(after)) =
            (rank.checked_sub(below[0] + 1), below[1].checked_sub(rank))
        else {
            return Err(self.link().breach(miscounted()));
        };
        let direction = if before <= after { Direction::Ascending } else { Direction::Descending };
        let (mut rows, mut skip) =
            (Sorted::new(self, values, direction).only(granule), before.min(after));
        while let Some(found) = rows.next(self, None, on_progress).await? {
            if skip < found.len() as u64 {
                return Ok(self.index().value_of(found.rows.get(skip as usize)).into_owned());
            }
            skip -= found.len() as u64;
        }
        Err(self.link().breach(miscounted()))
    }
}
