//! Rows in the server's order, which is by position. They stream through, and resume anywhere.

use super::reader::{Descent, Reader};
use super::{Found, Interval, Seen};
use crate::Result;
use crate::client::OnProgress;
use crate::schema::KeyRange;

pub(super) struct Unsorted {
    /// A range of an index, or else this is a scan.
    range: Option<(KeyRange, Descent)>,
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
    /// Starts after the position `last`.
    pub fn new(reader: &Reader, range: Option<KeyRange>, last: Option<u64>) -> Self {
        let mut stage = Stage::Ask;
        let range = range.map(|range| {
            let interval = Interval::of(reader.index(), &range);
            if interval.is_empty() {
                stage = Stage::Done;
            }
            (range, Descent::range(&interval, None))
        });
        Self {
            range,
            from: last.map_or(0, |last| last.saturating_add(1)),
            seen: Seen::default(),
            stage,
            widened: 1,
        }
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

    async fn advance(
        &mut self,
        reader: &mut Reader,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Found>> {
        let Stage::Receive { more_after } = self.stage else {
            let more_after = if let Some((_, descent)) = &mut self.range {
                reader.search(descent, self.from, on_progress).await.map(|_| false)?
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
        let all = Found::open(reader, frame, &mut self.seen, false)?;
        if let Some(last) = all.positions.last() {
            (self.from, reader.failures) = (last + 1, 0);
        }
        let Some((range, _)) = &self.range else { return Ok(Some(all)) };
        let (mut found, mut key) = (Found::new(&reader.opened), Vec::new());
        for (&position, row) in all.positions.iter().zip(all.rows.iter()) {
            key.clear();
            reader.index().key(row, &mut key);
            if range.contains(&key) {
                found.positions.push(position);
                found.rows.push(row);
            }
        }
        Ok(Some(found))
    }
}
