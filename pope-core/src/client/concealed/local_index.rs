//! All the labels of one index at one snapshot, in order.

use super::Records;
use super::records::prefix;
use crate::Result;
use crate::client::Link;
use crate::client::interval::{Interval, Point};
use crate::order::sort_positions;
use crate::protocol::Snapshot;
use std::ops::Range;
use std::sync::Arc;

/// The records in a chunk, roughly. Catching up copies only the chunks that change.
const CHUNK: usize = 512;
/// A chunk takes in its new records once it has this many, so no sort is ever long.
const MOST_UNSORTED: usize = 4 * CHUNK;

/// Makes sure that WebAssembly's heap has a few megabytes free. It would otherwise grow by 64 KiB at
/// a time, and V8 answers so many steps with garbage collections that take as long as the ciphers.
pub(super) fn grow_heap() {
    if cfg!(target_family = "wasm") {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(4 << 20)));
    }
}

/// It never changes, so a running query keeps its snapshot while others catch up. Its successor
/// shares most of its chunks.
pub(in crate::client) struct LocalIndex {
    pub snapshot: Snapshot,
    width: usize,
    /// None is empty.
    chunks: Vec<Arc<Records>>,
    /// The rank of each chunk's first record, and then the number of all records.
    starts: Vec<u64>,
}

impl LocalIndex {
    pub fn empty(width: usize) -> Self {
        Self::of(Snapshot::default(), width, Vec::new())
    }

    /// From packed records that are in order.
    pub(super) async fn from_sorted(
        snapshot: Snapshot,
        width: usize,
        records: &[u8],
        link: &Link,
    ) -> Option<Self> {
        let mut chunks = Vec::new();
        for chunk in Records::chunks_of(width, records, CHUNK)? {
            chunks.push(Arc::new(chunk));
            if chunks.len().is_multiple_of(64) {
                grow_heap();
                link.pause().await;
            }
        }
        Some(Self::of(snapshot, width, chunks))
    }

    fn of(snapshot: Snapshot, width: usize, chunks: Vec<Arc<Records>>) -> Self {
        let mut starts = vec![0];
        for (at, chunk) in chunks.iter().enumerate() {
            starts.push(starts[at] + chunk.len() as u64);
        }
        Self { snapshot, width, chunks, starts }
    }

    pub fn len(&self) -> u64 {
        self.starts[self.chunks.len()]
    }

    pub(super) fn chunks(&self) -> &[Arc<Records>] {
        &self.chunks
    }

    /// How many labels are below a point.
    pub fn rank(&self, point: &Point) -> u64 {
        let Some(point) = point else { return self.len() };
        let after = self.chunks.partition_point(|chunk| chunk.label(0) < &point[..]);
        after.checked_sub(1).map_or(0, |at| self.starts[at] + self.chunks[at].rank(point) as u64)
    }

    /// The 0-based ranks of an interval's labels.
    pub fn ranks(&self, interval: &Interval) -> Range<u64> {
        let start = self.rank(&interval.lo);
        start..self.rank(&interval.hi).max(start)
    }

    /// The labels of these ranks in order, with their positions.
    pub fn records(&self, ranks: Range<u64>) -> impl Iterator<Item = (&[u8], u64)> {
        let first = self.starts.partition_point(|&start| start <= ranks.start) - 1;
        let all = self.chunks[first..].iter().flat_map(|chunk| chunk.iter());
        all.skip((ranks.start - self.starts[first]) as usize)
            .take((ranks.end - ranks.start) as usize)
    }
}

/// Makes the next local index from the last one and what has changed since.
pub(super) struct Builder {
    width: usize,
    buckets: Vec<Bucket>,
    /// The prefix of the first label of each bucket but the first.
    fences: Vec<u128>,
}

struct Bucket {
    sorted: Arc<Records>,
    unsorted: Records,
}

impl Builder {
    /// Starts from an index, less the rows at these ascending positions.
    pub async fn new(last: &LocalIndex, deleted: &[u64], link: &Link) -> Self {
        let mut chunks = Vec::with_capacity(last.chunks.len());
        let is_deleted = |position: u64| deleted.binary_search(&position).is_ok();
        for (at, chunk) in last.chunks.iter().enumerate() {
            if deleted.is_empty() || !chunk.iter().any(|(_, position)| is_deleted(position)) {
                chunks.push(chunk.clone());
            } else {
                let kept = chunk.filtered(|position| !is_deleted(position));
                chunks.extend((!kept.is_empty()).then(|| Arc::new(kept)));
            }
            if at % 64 == 63 {
                link.pause().await;
            }
        }
        let width = last.width;
        let fences = chunks.iter().skip(1).map(|chunk| prefix(chunk.label(0))).collect();
        if chunks.is_empty() {
            chunks.push(Arc::new(Records::new(width)));
        }
        let bucket = |sorted| Bucket { sorted, unsorted: Records::new(width) };
        Self { width, buckets: chunks.into_iter().map(bucket).collect(), fences }
    }

    /// Takes in a frame's worth of labels, with their positions.
    pub fn add(&mut self, records: &[(&[u8], u64)]) {
        let starts: Vec<u128> = records.iter().map(|(label, _)| prefix(label)).collect();
        let (places, mut full) = (fences_up_to(&self.fences, &starts), Vec::new());
        let most_bytes = MOST_UNSORTED * Records::stride(self.width);
        for (number, &(label, position)) in records.iter().enumerate() {
            let (start, mut at) = (starts[number], places[number]);
            // Long labels that start alike can span several buckets.
            if at > 0 && self.fences[at - 1] == start {
                let first = self.fences.partition_point(|&fence| fence < start);
                let alike = &self.buckets[first + 1..=at];
                at = first + alike.partition_point(|bucket| bucket.sorted.label(0) <= label);
            }
            let unsorted = &mut self.buckets[at].unsorted;
            unsorted.push(label, position);
            if unsorted.as_bytes().len() == most_bytes {
                full.push(at as u64);
            }
        }
        // A split moves the buckets after it.
        sort_positions(&mut full);
        full.into_iter().rev().for_each(|at| self.split(at as usize));
    }

    pub async fn finish(self, snapshot: Snapshot, link: &Link) -> Result<LocalIndex> {
        let (mut chunks, mut refusal) = (Vec::<Arc<Records>>::new(), Ok(()));
        for (at, mut bucket) in self.buckets.into_iter().enumerate() {
            // Deletes leave small chunks behind, which join their neighbours.
            let is_small = |last: &mut Arc<Records>| last.len() + bucket.sorted.len() < CHUNK / 2;
            if let Some(last) = chunks.pop_if(is_small) {
                last.iter().for_each(|(label, position)| bucket.unsorted.push(label, position));
            }
            match bucket.chunks() {
                Ok(more) => chunks.extend(more),
                Err(error) => refusal = Err(error),
            }
            if at % 16 == 15 {
                link.pause().await;
            }
        }
        refusal.map(|()| LocalIndex::of(snapshot, self.width, chunks))
    }

    /// A bucket with a repeated label stays as it is, for [`Self::finish`] to refuse. To stop at the
    /// label that fills it would tell the server that the two are neighbours.
    fn split(&mut self, at: usize) {
        let Ok(chunks) = self.buckets[at].chunks() else { return };
        self.fences.splice(at..at, chunks[1..].iter().map(|chunk| prefix(chunk.label(0))));
        let bucket = |sorted| Bucket { sorted, unsorted: Records::new(self.width) };
        self.buckets.splice(at..=at, chunks.into_iter().map(bucket));
    }
}

/// For each start, how many of these ascending fences are at most it. The binary searches go in step
/// and have no branches, so that the processor overlaps them.
fn fences_up_to(fences: &[u128], starts: &[u128]) -> Vec<usize> {
    let mut counts = vec![0; starts.len()];
    let halves = |number: u128| ((number >> 64) as u64, number as u64);
    let mut left = fences.len() + 1;
    while left > 1 {
        let step = left / 2;
        for at in 0..starts.len() {
            let (fence, start) = (halves(fences[counts[at] + step - 1]), halves(starts[at]));
            let passes = (fence.0 < start.0) | ((fence.0 == start.0) & (fence.1 <= start.1));
            counts[at] += step * usize::from(passes);
        }
        left -= step;
    }
    counts
}

impl Bucket {
    /// All its records in order, in chunks of even size.
    fn chunks(&self) -> Result<Vec<Arc<Records>>> {
        if self.unsorted.is_empty() {
            return Ok(Vec::from_iter((!self.sorted.is_empty()).then(|| self.sorted.clone())));
        }
        let all = self.sorted.merged(&self.unsorted)?;
        let (count, parts) = (all.len(), all.len() / CHUNK);
        if parts < 2 {
            return Ok(vec![Arc::new(all)]);
        }
        let part =
            |part: usize| Arc::new(all.slice(part * count / parts..(part + 1) * count / parts));
        Ok((0..parts).map(part).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::fences_up_to;

    #[test]
    fn the_search_of_fences_agrees_with_a_plain_one() {
        let number = |n: u128| ((n / 5) << 64) | (n % 5);
        for count in 0..40 {
            let fences: Vec<u128> = (0..count).map(|n| number(1 + 3 * (n / 2))).collect();
            for start in (0..70).map(number) {
                let plain = fences.partition_point(|&fence| fence <= start);
                assert_eq!(fences_up_to(&fences, &[start]), [plain]);
            }
        }
    }
}
