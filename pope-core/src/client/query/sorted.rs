//! Rows in order. The client sorts, a segment at a time, and does not tell the server the outcome.
//!
//! A range that fits the limit and the sort memory is one segment. A longer one is cut at pivots
//! that the server finds by rank, and each such cut must be paid for with authenticated rows.

use super::cursor::rekeyed;
use super::reader::{Descent, Reader};
use super::run::{ROW_OVERHEAD, Run, compare};
use super::{Found, Interval, Seen, breach, successor};
use crate::client::OnProgress;
use crate::protocol::{Direction, Hint, PivotName, Take};
use crate::schema::{Index, KeyRange, Type};
use crate::{Result, limits};

/// With this much to sort in, no frame takes a second pass, for which the snapshot must be kept.
const ONE_FRAME_MEMORY: usize = 4 * limits::FRAME_BYTES;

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
    run: Run,
    /// An estimate of the memory that a row takes.
    row_bytes: usize,
    /// The least that the next limited segment asks for.
    widened: u64,
}

/// Why a segment ended short of its interval.
enum Stop {
    /// At a pivot of the server's, with its name.
    Pivot(Vec<u8>, PivotName),
    /// Memory ran out, and this is the label and key of the last row kept.
    Row(Vec<u8>),
}

impl Sorted {
    pub fn new(reader: &Reader, range: KeyRange, direction: Direction) -> Self {
        let (index, fields) = (reader.index(), reader.opened.schema.fields());
        let guess =
            |kind| if matches!(kind, Type::Text | Type::Bytes | Type::Json) { 24 } else { 9 };
        Self {
            direction,
            rest: Interval::of(index, &range),
            range,
            granule: None,
            pivot: None,
            after: None,
            epoch: None,
            run: Run::new(direction, index.width(), fields[index.field()].kind != Type::Text),
            row_bytes: ROW_OVERHEAD
                + 2 * index.width()
                + fields.iter().map(|field| guess(field.kind)).sum::<usize>(),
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
            let mut found = Found::new(&reader.opened);
            self.run.take(&mut found);
            if !found.positions.is_empty() {
                return Ok(Some(found));
            }
            self.run = self.run.emptied();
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

    /// Fills the run with the next segment, and works out where the one after it starts.
    async fn fetch(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        let granule = self.granule.take();
        let take = granule.is_none().then(|| self.take(reader, want));
        let interval = granule.unwrap_or_else(|| self.rest.clone());
        let mut descent = Descent::range(&interval, take);
        let near =
            if self.is_ascending() { descent.hints.first_mut() } else { descent.hints.last_mut() };
        if let (Some(near), Some(pivot)) = (near, self.pivot.take()) {
            *near = Some(Hint { below: Some(pivot), above: Some(pivot) });
        }
        let stop = loop {
            if self.epoch.is_some_and(|epoch| epoch != reader.opened.target.epoch) {
                return Err(rekeyed());
            }
            match self.gather(reader, &mut descent, &interval, take, on_progress).await {
                Ok(stop) => break stop,
                Err(error) => reader.recover(error).await?,
            }
        };
        (self.epoch, reader.failures) = (Some(reader.opened.target.epoch), 0);
        self.row_bytes = self.run.bytes().checked_div(self.run.len()).unwrap_or(self.row_bytes);
        let index = reader.index();
        match stop {
            Some(Stop::Row(place)) => {
                self.resume_after(index, &place[index.width()..], &place[..index.width()])
            }
            Some(Stop::Pivot(label, name)) => {
                self.pivot = index.is_exact(&label).then_some(name);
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
        let memory = reader.link().options().sort_memory;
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
        descent: &mut Descent,
        interval: &Interval,
        take: Option<Take>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Stop>> {
        self.run = self.run.emptied();
        let summary = reader.search(descent, 0, on_progress).await?;
        let sealed = if self.is_ascending() { summary.above } else { summary.below }
            .filter(|_| take.is_some());
        let pivot = reader.open_pivot(sealed.as_ref())?;
        let (covered, settled) = self.cut_short(reader.index(), interval, pivot.as_deref());

        let (memory, width) = (reader.link().options().sort_memory, reader.index().width());
        let (mut seen, mut paid, mut place) = (Seen::default(), 0, Vec::new());
        let mut ceiling: Option<Vec<u8>> = None;
        while let Some(frame) = reader.frame(on_progress).await? {
            let found = Found::open(reader, frame, &mut seen, true)?;
            let rows = found.rows.iter().zip(found.labels.chunks_exact(width));
            for (&position, (row, label)) in found.positions.iter().zip(rows) {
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
                    self.run.push(position, row, &place);
                    if self.run.bytes() > memory && self.run.len() > 1 {
                        ceiling = Some(self.run.halve());
                    }
                }
            }
        }
        let name = sealed.and_then(|sealed| sealed.first_chunk().copied());
        let pivot = pivot.zip(name).map(|(label, name)| Stop::Pivot(label, name));
        if pivot.is_some() && take.is_some_and(|take| paid < take.least) {
            return Err(breach(
                "asked for a further split without sending the rows that justify it",
            ));
        }
        Ok(ceiling.map(Stop::Row).or(pivot))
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
