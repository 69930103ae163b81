//! Rows in order. The client sorts, a segment at a time, and does not tell the server the outcome.
//!
//! A range that fits the limit and the sort memory is one segment. A longer one is cut at pivots
//! that the server finds by rank, and each such cut must be paid for with authenticated rows. On a
//! concealed index the client finds the cuts itself.

use super::reader::{Cutoff, Reader};
use super::sort_buffer::{SortBuffer, charge, compare};
use super::{Found, Seen};
use crate::client::OnProgress;
use crate::client::interval::{Interval, successor};
use crate::client::link::rules::broken;
use crate::client::split::Split;
use crate::protocol::{Direction, PivotName, Take};
use crate::schema::{Index, KeyRange, Type};
use crate::{Code, Error, Result, limits};

/// With this much to sort in, no frame takes a second pass, for which the snapshot must be kept.
const ONE_FRAME_MEMORY: usize = 4 * limits::FRAME_BYTES;

/// The size of a row until one has been seen. A guess from the schema would tell the server of it.
const GUESSED_ROW_BYTES: usize = 64;

pub(super) struct Sorted {
    direction: Direction,
    range: KeyRange,
    /// A coarse granule to finish first. Its rows are in random order, so it is fetched whole.
    granule: Option<Interval>,
    /// The labels after that, and the pivot at their near end if they start at one.
    rest: Interval,
    pivot: Option<PivotName>,
    /// The label and key of a row that only later rows may follow.
    after: Option<Vec<u8>>,
    /// The epoch whose tie-breaking bits the fields above refer to, once they do.
    epoch: Option<u32>,
    buffer: SortBuffer,
    /// The mean charge of the rows that the server sent last.
    row_bytes: usize,
    /// The least that the next limited segment asks for.
    widened: u64,
}

/// Why a segment ended short of its interval.
enum Stop {
    /// Enough rows were asked for.
    Cutoff(Cutoff),
    /// Memory ran out, and this is the label and key of the last row kept.
    Row(Vec<u8>),
}

impl Sorted {
    pub fn new(reader: &Reader, range: KeyRange, direction: Direction) -> Self {
        let (index, fields) = (reader.index(), reader.opened.schema.fields());
        Self {
            direction,
            rest: Interval::of(index, &range),
            range,
            granule: None,
            pivot: None,
            after: None,
            epoch: None,
            buffer: SortBuffer::new(
                direction,
                index.width(),
                fields[index.field()].kind != Type::Text,
            ),
            row_bytes: charge(GUESSED_ROW_BYTES, index.width()),
            widened: 1,
        }
    }

    /// Reads one granule and nothing else.
    pub fn only(mut self, granule: Interval) -> Self {
        (self.granule, self.rest.lo) = (Some(granule), None);
        self
    }

    /// Goes on after a row.
    pub fn resume_after(&mut self, index: &Index, key: &[u8], label: &[u8]) {
        self.after = Some([label, key].concat());
        let point = if self.is_ascending() { successor(label) } else { Some(label.to_vec()) };
        self.pass(index, label, point);
    }

    pub async fn next(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Found>> {
        if self.after.is_some() {
            self.epoch.get_or_insert(reader.opened.target.epoch);
        }
        loop {
            reader.link().pause().await;
            let mut found = Found::new(&reader.opened.schema);
            self.buffer.take(&mut found);
            if !found.positions.is_empty() {
                return Ok(Some(found));
            }
            self.buffer = self.buffer.emptied();
            if self.is_fetched() {
                return Ok(None);
            }
            self.fetch(reader, want, on_progress).await?;
            if self.is_fetched() {
                reader.release();
            }
        }
    }

    fn is_fetched(&self) -> bool {
        self.granule.is_none() && self.rest.is_empty()
    }

    fn is_ascending(&self) -> bool {
        self.direction == Direction::Ascending
    }

    /// Fills the buffer with the next segment, and works out where the one after it starts.
    async fn fetch(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        let granule = self.granule.take();
        let take = granule.is_none().then(|| self.take(reader, want));
        let interval = granule.unwrap_or_else(|| self.rest.clone());
        let mut split = Split::range(&interval, take);
        if let Some(pivot) = self.pivot.take() {
            split.start_at(pivot, self.direction);
        }
        let stop = loop {
            if self.epoch.is_some_and(|epoch| epoch != reader.opened.target.epoch) {
                return Err(rekeyed());
            }
            match self.gather(reader, &mut split, &interval, take, on_progress).await {
                Ok(stop) => break stop,
                Err(error) => reader.recover(error).await?,
            }
        };
        (self.epoch, reader.failures) = (Some(reader.opened.target.epoch), 0);
        let index = reader.index();
        match stop {
            Some(Stop::Row(place)) => {
                self.resume_after(index, &place[index.width()..], &place[..index.width()])
            }
            Some(Stop::Cutoff(Cutoff { label, pivot })) => {
                self.pivot = pivot.filter(|_| index.is_exact(&label));
                self.pass(index, &label, successor(&label));
            }
            None if take.is_some() => self.rest.lo = None,
            None => {}
        }
        Ok(())
    }

    /// Moves on to a point at a label. Inside a coarse granule a point means nothing, so then that
    /// granule is read next, and the rest starts beyond it.
    fn pass(&mut self, index: &Index, label: &[u8], mut point: Option<Vec<u8>>) {
        if !index.is_exact(label) {
            let granule = Interval::granule(index, label);
            point = if self.is_ascending() { granule.hi.clone() } else { granule.lo.clone() };
            self.granule = Some(granule);
        }
        if self.is_ascending() { self.rest.start_at(point) } else { self.rest.end_at(point) }
    }

    fn take(&mut self, reader: &Reader, want: Option<u64>) -> Take {
        let fanout = u64::from(reader.opened.settings.fanout);
        let memory = reader.sort_memory();
        // An eighth is left for the boundary leaves and for the error in the estimate.
        let fits = ((memory / 8 * 7 / self.row_bytes) as u64).max(2);
        let limit = want.map(|want| want.max(self.widened)).filter(|&limit| limit <= fits / 2);
        let (least, most) = limit
            .map_or((fits / 2, fits), |limit| (limit, fits.min(limit + fanout.max(limit / 2))));
        // A filter that passes few rows asks again, and each time gets several times as many.
        self.widened = least.saturating_mul(4);
        Take { direction: self.direction, least, most, release: memory >= ONE_FRAME_MEMORY }
    }

    /// One attempt at a segment.
    async fn gather(
        &mut self,
        reader: &mut Reader,
        split: &mut Split,
        interval: &Interval,
        take: Option<Take>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Stop>> {
        self.buffer = self.buffer.emptied();
        let cutoff = reader.segment(split, interval, take, on_progress).await?;
        let pivot = cutoff.as_ref().map(|cutoff| &cutoff.label[..]);
        let (covered, settled) = self.cut_short(reader.index(), interval, pivot);

        let (memory, width) = (reader.sort_memory(), reader.index().width());
        let (mut seen, mut paid, mut place) = (Seen::default(), 0, Vec::new());
        let (mut received, mut charged) = (0, 0);
        let mut ceiling: Option<Vec<u8>> = None;
        while let Some(frame) = reader.frame(on_progress).await? {
            let found = Found::open(reader, frame, &mut seen, true).await?;
            let rows = found.rows.iter().zip(found.labels.chunks_exact(width));
            for (name, (row, label)) in found.names().zip(rows) {
                (received, charged) = (received + 1, charged + charge(row.len(), width) as u64);
                paid += u64::from(covered.contains(label));
                place.clear();
                place.extend_from_slice(label);
                reader.index().key(row, &mut place);
                let key = &place[width..];
                let follows = |other: &Vec<u8>| {
                    compare(self.direction, (key, label), (&other[width..], &other[..width]))
                        .is_gt()
                };
                let in_turn = self.after.as_ref().is_none_or(follows)
                    && !ceiling.as_ref().is_some_and(follows);
                if in_turn && settled.contains(label) && self.range.contains(key) {
                    self.buffer.push(name, row, &place);
                    if self.buffer.bytes() > memory && self.buffer.len() > 1 {
                        ceiling = Some(self.buffer.halve());
                    }
                }
            }
        }
        self.row_bytes = charged.checked_div(received).map_or(self.row_bytes, |mean| mean as usize);
        if (pivot.is_some() || split.followed_rank()) && take.is_some_and(|take| paid < take.least)
        {
            return Err(broken(
                "asked for a further split without sending the rows that justify it",
            ));
        }
        Ok(ceiling.map(Stop::Row).or(cutoff.map(Stop::Cutoff)))
    }

    /// The part of an interval up to the server's pivot, and the part of that whose order is
    /// settled: all but the pivot's own granule, if that is coarse.
    fn cut_short(
        &self,
        index: &Index,
        interval: &Interval,
        pivot: Option<&[u8]>,
    ) -> (Interval, Interval) {
        let (mut covered, mut settled) = (interval.clone(), interval.clone());
        if let Some(pivot) = pivot {
            let point = successor(pivot);
            let exact = Interval { lo: point.clone(), hi: point.clone() };
            let unsettled =
                if index.is_exact(pivot) { exact } else { Interval::granule(index, pivot) };
            if self.is_ascending() {
                covered.end_at(point);
                settled.end_at(unsettled.lo);
            } else {
                covered.start_at(point);
                settled.start_at(unsettled.hi);
            }
        }
        (covered, settled)
    }
}

/// A place among the labels of one key epoch means nothing in another.
pub(super) fn rekeyed() -> Error {
    Code::Conflict.error("the collection has been rekeyed since this query or its cursor began; start from the first row")
}
