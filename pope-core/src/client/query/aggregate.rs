//! Counts, ranks and quantiles, from subtree counts and the leaves at the boundaries.

use super::reader::{Descent, Reader};
use super::sorted::Sorted;
use super::{Found, Interval, Seen, breach, is_below, is_first};
use crate::client::{Collection, OnProgress};
use crate::protocol::{Direction, Goal};
use crate::schema::{Bounds, Cut, Value, check_quantile, quantile_rank};
use crate::{Error, Result, limits};
use std::collections::BinaryHeap;

/// The most bytes of labels around a rank. An honest server sends a leaf or two.
const RANK_BYTES: usize = 64 << 20;

/// A place to count up to: an exact key, where `None` is above every key, and the labels around it.
struct Edge {
    key: Option<Vec<u8>>,
    cut: Cut,
}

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
        let edges = reader.edges(vec![Some(values.lo.clone()), None]);
        let below = reader.count_below(&edges, on_progress).await?;
        let (nulls, count) = (below[0], below[1] - below[0]);
        if count == 0 {
            return Ok(None);
        }
        let rank = nulls + quantile_rank(q, count);
        let mut descent = Descent::new(Vec::new(), Goal::Rank(rank));
        let label = loop {
            match reader.label_at(&mut descent, rank, on_progress).await {
                Ok(label) => break label,
                Err(error) => reader.recover(error).await?,
            }
        };
        match reader.index().value(&label) {
            Some(Value::Null) => return Err(reader.link().breach(miscounted())),
            Some(value) => return Ok(Some(value)),
            None => {}
        }

        // The label names only a granule. Its rows are sorted here, from whichever end is nearer.
        let granule = Interval::granule(reader.index(), &label);
        let edge = |point: &Option<Vec<u8>>| Edge {
            key: None,
            cut: Cut { before: point.clone(), after: point.clone() },
        };
        let below =
            reader.count_below(&[edge(&granule.lo), edge(&granule.hi)], on_progress).await?;
        let (Some(before), Some(after)) =
            (rank.checked_sub(below[0] + 1), below[1].checked_sub(rank))
        else {
            return Err(reader.link().breach(miscounted()));
        };
        let direction = if before <= after { Direction::Ascending } else { Direction::Descending };
        let (mut rows, mut skip) =
            (Sorted::new(&reader, values, direction).only(granule), before.min(after));
        while let Some(found) = rows.next(&mut reader, None, on_progress).await? {
            if skip < found.rows.len() as u64 {
                return Ok(Some(
                    reader.index().value_of(found.rows.get(skip as usize)).into_owned(),
                ));
            }
            skip -= found.rows.len() as u64;
        }
        Err(reader.link().breach(miscounted()))
    }

    /// The counts from each edge up to but not including the next.
    pub async fn histogram(
        &self,
        field: &str,
        edges: &[Value<'_>],
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let mut reader = Reader::new(self, Some(field))?;
        let keys = reader.index().edges(edges)?;
        reader.count_between(keys, on_progress).await
    }
}

impl Reader {
    pub(super) async fn count_all(&mut self) -> Result<u64> {
        loop {
            match self.scan(0, Some(0)).await {
                Ok(summary) => {
                    return summary.counts.first().copied().ok_or_else(|| self.link().unexpected());
                }
                Err(error) => self.recover(error).await?,
            }
        }
    }

    /// The rows from each of these ascending keys up to the next.
    pub(super) async fn count_between(
        &mut self,
        keys: Vec<Option<Vec<u8>>>,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let below = self.count_below(&self.edges(keys), on_progress).await?;
        Ok(below.windows(2).map(|pair| pair[1] - pair[0]).collect())
    }

    fn edges(&self, keys: Vec<Option<Vec<u8>>>) -> Vec<Edge> {
        let cut = |key: &Option<Vec<u8>>| {
            key.as_ref().map_or(Cut { before: None, after: None }, |key| self.index().cut(key))
        };
        keys.into_iter().map(|key| Edge { cut: cut(&key), key }).collect()
    }

    /// The rows below each edge, which never fall. All edges descend together, up to the limit.
    async fn count_below(
        &mut self,
        edges: &[Edge],
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let mut below = Vec::new();
        for edges in edges.chunks(limits::ENDPOINTS / 2) {
            // Each point comes with whether the region before it is a granule that an edge divides.
            let (mut points, mut open, mut last_open) = (Vec::<Vec<u8>>::new(), Vec::new(), false);
            for Cut { before, after } in edges.iter().map(|edge| &edge.cut) {
                for (point, divided) in [(before, false), (after, before != after)] {
                    match point {
                        Some(point)
                            if !is_first(point)
                                && points.last().is_none_or(|last| last < point) =>
                        {
                            points.push(point.clone());
                            open.push(divided);
                        }
                        Some(_) => {}
                        None => last_open |= divided,
                    }
                }
            }
            open.push(last_open);
            let whole_rows = open.contains(&true);
            let mut descent = Descent::new(points.clone(), Goal::Count { open });
            below.extend(loop {
                match self.tally(&mut descent, edges, &points, whole_rows, on_progress).await {
                    Ok(counts) => break counts,
                    Err(error) => self.recover(error).await?,
                }
            });
        }
        if below.is_sorted() { Ok(below) } else { Err(self.link().breach(miscounted())) }
    }

    /// One attempt: the server's counts of whole regions, and the client's of what is sent.
    async fn tally(
        &mut self,
        descent: &mut Descent,
        edges: &[Edge],
        points: &[Vec<u8>],
        whole_rows: bool,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let counts = self.search(descent, 0, on_progress).await?.counts;
        if counts.len() != points.len() + 1 || counts.iter().any(|&count| count > 1 << 48) {
            return Err(miscounted());
        }
        // Bin `i` has the rows from edge `i - 1` up to edge `i`.
        let mut bins = vec![0; edges.len() + 1];
        let bin_of_label =
            |label: &[u8]| edges.partition_point(|edge| !is_below(label, &edge.cut.before));
        let first = vec![0; self.index().width()];
        for (start, count) in std::iter::once(&first).chain(points).zip(counts) {
            bins[bin_of_label(start)] += count;
        }
        let (mut seen, mut key) = (Seen::default(), Vec::new());
        while let Some(frame) = self.frame(on_progress).await? {
            if whole_rows {
                for row in Found::open(self, frame, &mut seen, false)?.rows.iter() {
                    key.clear();
                    self.index().key(row, &mut key);
                    bins[edges.partition_point(|edge| !is_below(&key, &edge.key))] += 1;
                }
            } else {
                for label in self.open_labels(&frame.1.labels)?.chunks_exact(first.len()) {
                    bins[bin_of_label(label)] += 1;
                }
            }
        }
        let mut total = 0;
        Ok(bins[..edges.len()]
            .iter()
            .map(|count| {
                total += count;
                total
            })
            .collect())
    }

    /// One attempt at the label of a 1-based rank.
    async fn label_at(
        &mut self,
        descent: &mut Descent,
        rank: u64,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u8>> {
        let summary = self.search(descent, 0, on_progress).await?;
        let (lo, hi) =
            (self.open_pivot(summary.below.as_ref())?, self.open_pivot(summary.above.as_ref())?);
        let mut before = *summary.counts.first().ok_or_else(miscounted)?;
        let (width, mut inside) = (self.index().width(), Vec::<Vec<u8>>::new());
        while let Some((_, batch)) = self.frame(on_progress).await? {
            for label in self.open_labels(&batch.labels)?.chunks_exact(width) {
                if lo.as_deref().is_some_and(|lo| label <= lo) {
                    before = before.saturating_add(1);
                } else if hi.as_deref().is_none_or(|hi| label <= hi) {
                    inside.push(label.to_vec());
                }
            }
            if inside.len() * (width + 32) > RANK_BYTES {
                return Err(breach("did not split the leaf that holds a rank"));
            }
        }
        let skip = (rank - 1)
            .checked_sub(before)
            .filter(|&skip| skip < inside.len() as u64)
            .ok_or_else(miscounted)?;
        // A leaf is small, and `select_nth_unstable` would add 5 kB to the WebAssembly.
        Ok(BinaryHeap::from(inside).into_sorted_vec().swap_remove(skip as usize))
    }
}

fn miscounted() -> Error {
    breach("gave counts that contradict its rows")
}
