//! Rows in the server's order, which is by position. They stream through, and resume anywhere.

use super::reader::Reader;
use super::{Found, Seen};
use crate::Result;
use crate::client::OnProgress;
use crate::client::interval::Interval;
use crate::client::split::Split;
use crate::schema::KeyRange;

pub(super) struct Unsorted {
    /// A range of an index, or else this is a scan.
    range: Option<(KeyRange, Interval, Split)>,
    /// The position to go on from.
    from: u64,
    seen: Seen,
    stage: Stage,
    /// The least that the next limited scan asks for.
    widened: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Ask,
    Receive { more_after: bool },
    Done,
}

impl Unsorted {
    pub fn new(reader: &Reader, range: Option<KeyRange>) -> Self {
        let mut stage = Stage::Ask;
        let range = range.map(|range| {
            let interval = Interval::of(reader.index(), &range);
            if interval.is_empty() {
                stage = Stage::Done;
            }
            let split = Split::range(&interval, None);
            (range, interval, split)
        });
        Self { range, from: 0, seen: Seen::default(), stage, widened: 1 }
    }

    /// Goes on after a position.
    pub fn resume_after(&mut self, last: u64) {
        self.from = last.saturating_add(1);
    }

    pub async fn next(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Found>> {
        while self.stage != Stage::Done {
            match self.advance(reader, want, on_progress).await {
                Ok(Some(found)) if !found.positions.is_empty() => return Ok(Some(found)),
                Ok(_) => {}
                Err(error) => {
                    reader.recover(error).await?;
                    self.stage = Stage::Ask;
                }
            }
        }
        reader.release();
        Ok(None)
    }

    /// Prepares to ask again, since the call has been released.
    pub fn interrupt(&mut self) {
        if self.stage != Stage::Done {
            self.stage = Stage::Ask;
        }
    }

    async fn advance(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Found>> {
        if let Some(key) = reader.key.clone() {
            let found = key.read(reader, on_progress).await?.found;
            self.stage = Stage::Done;
            return Ok(Some(found));
        }
        let Stage::Receive { more_after } = self.stage else {
            let more_after = if let Some((_, interval, split)) = &mut self.range {
                reader.range(split, interval, self.from, want, on_progress).await.map(|()| false)?
            } else {
                let limit = want.map(|want| want.max(self.widened));
                self.widened = limit.unwrap_or(1).saturating_mul(4);
                Some(reader.scan(self.from, limit).await?.total) == limit
            };
            self.stage = Stage::Receive { more_after };
            return Ok(None);
        };
        let Some(frame) = reader.frame(on_progress).await? else {
            self.stage = if more_after { Stage::Ask } else { Stage::Done };
            return Ok(None);
        };
        let all = Found::open(reader, frame, &mut self.seen, false).await?;
        if let Some(last) = all.positions.last() {
            (self.from, reader.failures) = (last + 1, 0);
        }
        Ok(Some(match &self.range {
            Some((range, ..)) => all.within(reader.index(), range),
            None => all,
        }))
    }
}
