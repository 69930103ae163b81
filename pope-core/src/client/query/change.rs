//! Deleting and updating the rows of a query, while others change them too.
//!
//! A write names rows by position, and the server passes over any that is no longer live. Such a
//! row's successor is then read, held to the query again, and changed in its place. So one call
//! changes a row once, from its latest version, as under PostgreSQL's READ COMMITTED.

use super::reader::Reader;
use super::{Found, Patch, Seen, Selection};
use crate::cipher::padded_len;
use crate::client::write::ReadAt;
use crate::client::{OnProgress, Writer};
use crate::protocol::{Positions, Request, Snapshot};
use crate::schema::{PlainRows, Schema};
use crate::{Code, Error, Result, limits};
use std::mem;
use std::sync::Arc;

/// How many races a call may lose in a row. Each loss is another call's win.
const RACES: u32 = 200;
/// After this many, it waits a little before each further try, so that a crowd thins out.
const EAGER_RACES: u32 = 8;

pub(super) struct Change {
    selection: Selection,
    /// `None` for a delete.
    update: Option<Update>,
    writer: Writer,
    /// The rows that have been kept and not yet handed to the writer.
    positions: Vec<u64>,
    /// The snapshot that this round's rows were read at, and whether they are successors.
    read_at: Snapshot,
    retrying: bool,
    /// The races that were lost on the way to this round.
    races: u32,
    missed: Vec<Missed>,
}

struct Update {
    patch: Option<Patch<'static>>,
    /// One for each kept position.
    rows: PlainRows,
    schema: Arc<Schema>,
}

/// Rows that were live at `since`, and no longer when the write arrived.
struct Missed {
    positions: Vec<u64>,
    since: Snapshot,
    races: u32,
}

impl Change {
    pub fn delete(selection: &Selection) -> Box<Self> {
        Self::new(selection, None, selection.collection.deleter())
    }

    /// A patch that fits no row is refused here, before a query has revealed anything.
    pub fn update(selection: &Selection, patch: Option<Patch<'static>>) -> Result<Box<Self>> {
        let schema = selection.collection.opened().schema.clone();
        patch.iter().try_for_each(|patch| patch.check(&schema))?;
        let update = Update { patch, rows: PlainRows::new(), schema };
        Ok(Self::new(selection, Some(update), selection.collection.updater()))
    }

    fn new(selection: &Selection, update: Option<Update>, writer: Writer) -> Box<Self> {
        let (selection, (positions, read_at, missed)) = (selection.clone(), Default::default());
        Box::new(Self {
            selection,
            update,
            writer,
            positions,
            read_at,
            retrying: false,
            races: 0,
            missed,
        })
    }

    pub fn changed(&self) -> u64 {
        self.writer.stored()
    }

    pub fn is_retrying(&self) -> bool {
        self.retrying
    }

    /// Notes the snapshot of this round's rows.
    pub fn read_at(&mut self, read_at: Option<ReadAt>) {
        let read_at = read_at.expect("rows come with their snapshot");
        self.read_at = read_at.snapshot;
        self.writer.read_at(read_at);
    }

    pub fn add(&mut self, found: &Found, row: usize, patch: Option<&Patch<'_>>) -> Result<()> {
        if let Some(update) = &mut self.update {
            // A patch may set a field that a rekey has added since the row was read.
            let newest = self.selection.collection.opened().schema.clone();
            update.extend_to(newest)?;
            let patch = patch.or(update.patch.as_ref());
            let patch = patch.ok_or_else(|| Code::InvalidValue.error("an update needs a patch"))?;
            patch.apply(&found.schema, found.rows.get(row), &update.schema, &mut update.rows)?;
        }
        self.positions.push(found.positions[row]);
        Ok(())
    }

    /// Hands the kept rows to the writer, which sends them when its window is full.
    pub async fn send(&mut self, on_progress: OnProgress<'_>) -> Result<()> {
        let positions = mem::take(&mut self.positions);
        match &mut self.update {
            _ if positions.is_empty() => Ok(()),
            Some(Update { rows, schema, .. }) => {
                self.writer.update(schema, positions, mem::take(rows), on_progress).await
            }
            None => self.writer.delete(positions, on_progress).await,
        }
    }

    /// Ends a round: waits until its rows are written, and gives how many were passed over.
    pub async fn settle(&mut self, on_progress: OnProgress<'_>) -> Result<u64> {
        let passed = self.writer.flush(on_progress).await?;
        if self.writer.lost_track() {
            return Err(Code::Conflict.error(
                "other calls changed some of the rows first, and the server is too old to say what \
                 became of them; upgrade the server",
            ));
        }
        let (since, races) = (self.read_at, self.races + 1);
        let missed = |positions: &[u64]| Missed { positions: positions.to_vec(), since, races };
        self.missed.extend(passed.chunks(limits::BATCH_ROWS).map(missed));
        self.retrying = false;
        Ok(passed.len() as u64)
    }

    /// Starts a round with the successors of missed rows, if any of them is still in the selection.
    pub async fn retry(&mut self, on_progress: OnProgress<'_>) -> Result<Option<Found>> {
        while let Some(missed) = self.missed.pop() {
            self.races = missed.races;
            if missed.races >= RACES {
                return Err(Code::Conflict
                    .error("other calls keep changing the same rows first; run the call again"));
            }
            let mut reader = self.selection.reader()?;
            if let Some(slow) = missed.races.checked_sub(EAGER_RACES) {
                reader.link().backoff((slow / 4).min(5)).await;
            }
            let successors = loop {
                match successors(&mut reader, &missed, on_progress).await {
                    Ok(successors) => break successors,
                    Err(error) => {
                        reader.snapshot = None;
                        reader.recover(error).await?;
                    }
                }
            };
            let Some(found) = successors else {
                let (low, high) = missed.positions.split_at(missed.positions.len() / 2);
                self.missed
                    .extend([high, low].map(|half| Missed { positions: half.to_vec(), ..missed }));
                continue;
            };
            let found = self.selection.matching(&reader, found);
            if !found.is_empty() {
                self.read_at(reader.read_at());
                self.retrying = true;
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Ends the last round.
    pub fn finish(&self) -> Result<()> {
        self.writer.check_keys()
    }

    pub async fn abandon(&mut self, error: Error) -> Error {
        self.writer.abandon(error).await
    }
}

impl Update {
    fn extend_to(&mut self, schema: Arc<Schema>) -> Result<()> {
        if schema.fields().len() > self.schema.fields().len() {
            for row in mem::take(&mut self.rows).iter() {
                schema.convert(&self.schema, row, &mut self.rows)?;
            }
            self.schema = schema;
        }
        Ok(())
    }
}

/// One attempt to read all the successors. Nothing says which row each one follows, so they cannot
/// be used in part: this gives `None` if they outgrow the sort memory, and fewer must be asked for.
async fn successors(
    reader: &mut Reader,
    missed: &Missed,
    on_progress: OnProgress<'_>,
) -> Result<Option<Found>> {
    let (target, positions) = (reader.opened.target.clone(), Positions::new(&missed.positions));
    reader.read(Request::Successors { target, since: missed.since, positions }).await?;
    let (mut all, mut seen, mut bytes) = (Found::new(&reader.opened.schema), Seen::default(), 0);
    while let Some(frame) = reader.frame(on_progress).await? {
        let found = Found::open(reader, frame, &mut seen, false).await?;
        bytes += found.rows.iter().map(|row| padded_len(row.len())).sum::<usize>();
        if bytes > reader.sort_memory() && missed.positions.len() > 1 {
            return Ok(None);
        }
        all.append(&found);
    }
    Ok(Some(all))
}
