//! Counts and histograms, from subtree counts and the leaves at the boundaries.

use super::reader::Reader;
use super::{Found, Seen};
use crate::client::interval::{Point, is_below, is_first};
use crate::client::link::rules::miscounted;
use crate::client::split::Split;
use crate::client::{Collection, OnProgress};
use crate::schema::{Cut, Value};
use crate::{Result, limits};

/// A place to count up to: an exact key, where `None` is above every key, and the labels around it.
struct Edge {
    key: Option<Vec<u8>>,
    cut: Cut,
}

impl Collection {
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
                Ok(summary) => return Ok(summary.counts[0]),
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
        let below = self.count_below_keys(keys, on_progress).await?;
        Ok(below.windows(2).map(|pair| pair[1] - pair[0]).collect())
    }

    /// The rows below each of these ascending keys.
    pub(super) async fn count_below_keys(
        &mut self,
        keys: Vec<Option<Vec<u8>>>,
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let cut = |key: &Option<Vec<u8>>| {
            key.as_ref().map_or(Cut { before: None, after: None }, |key| self.index().cut(key))
        };
        let edges: Vec<Edge> = keys.into_iter().map(|key| Edge { cut: cut(&key), key }).collect();
        self.count_below(&edges, on_progress).await
    }

    /// The rows whose labels are below each of two points, which divide no granule.
    pub(super) async fn count_below_points(
        &mut self,
        points: [Point; 2],
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let edge =
            |point: Point| Edge { key: None, cut: Cut { before: point.clone(), after: point } };
        self.count_below(&points.map(edge), on_progress).await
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
            let mut split = Split::count(points.clone(), open.clone());
            below.extend(loop {
                match self.tally(&mut split, edges, &points, &open, on_progress).await {
                    Ok(counts) => break counts,
                    Err(error) => self.recover(error).await?,
                }
            });
        }
        if below.is_sorted() { Ok(below) } else { Err(self.link().breach(miscounted())) }
    }

    /// One attempt: the counts of whole regions, and then those of the labels or rows that are sent.
    async fn tally(
        &mut self,
        split: &mut Split,
        edges: &[Edge],
        points: &[Vec<u8>],
        open: &[bool],
        on_progress: OnProgress<'_>,
    ) -> Result<Vec<u64>> {
        let counts = if self.is_concealed() {
            self.count_regions(points, open, on_progress).await?
        } else {
            self.search(split, 0, on_progress).await?.counts
        };
        let whole_rows = open.contains(&true);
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
                for row in Found::open(self, frame, &mut seen, false).await?.rows.iter() {
                    key.clear();
                    self.index().key(row, &mut key);
                    bins[edges.partition_point(|edge| !is_below(&key, &edge.key))] += 1;
                }
            } else {
                for label in self.labels_of(&frame)?.chunks_exact(first.len()) {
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
}
