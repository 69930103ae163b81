//! A query's rows, in batches, and the tokens that resume it.

use super::reader::Reader;
use super::sorted::Sorted;
use super::unsorted::Unsorted;
use super::{Order, Seen, Selection, breach};
use crate::client::{OnProgress, Opened};
use crate::protocol::{Batch, Direction, varint};
use crate::schema::{PlainRows, Schema};
use crate::{Code, Error, Result};
use std::sync::Arc;

/// A batch of rows that have been authenticated and checked against the query.
pub struct Found {
    pub schema: Arc<Schema>,
    /// What a delete or an update calls each row.
    pub positions: Vec<u64>,
    pub rows: PlainRows,
    /// In an ordered query, each row's plaintext label.
    pub(super) labels: Vec<u8>,
}

impl Found {
    pub(super) fn new(opened: &Opened) -> Self {
        Self {
            schema: opened.schema.clone(),
            positions: Vec::new(),
            rows: PlainRows::new(),
            labels: Vec::new(),
        }
    }

    /// Opens a frame's rows, and with `with_labels` their labels in the reader's index.
    pub(super) fn open(
        reader: &Reader,
        (positions, batch): (Vec<u64>, Batch),
        seen: &mut Seen,
        with_labels: bool,
    ) -> Result<Self> {
        let Opened { settings, opener, .. } = &*reader.opened;
        let sealed = batch.parse(settings.stride())?;
        if sealed.len() != positions.len() {
            return Err(breach("sent another number of rows than it announced"));
        }
        let mut found = Self { positions, ..Self::new(&reader.opened) };
        for &row in &sealed {
            seen.insert(opener.open_row(row, &mut found.rows)?)?;
        }
        if let Some(column) =
            with_labels.then(|| settings.column(reader.index().number().into())).flatten()
        {
            let mut labels = Vec::with_capacity(sealed.len() * column.len());
            sealed.iter().for_each(|row| labels.extend_from_slice(&row.labels[column.clone()]));
            found.labels = reader.open_labels(&labels)?;
        }
        Ok(found)
    }
}

/// Reads a selection at one position of the log. Dropping it frees the server's state.
pub struct Cursor {
    reader: Reader,
    /// Says which query this is, so that a token fits no other.
    identity: Vec<u8>,
    rows: Rows,
    failed: Option<Error>,
}

enum Rows {
    Sorted(Box<Sorted>),
    Unsorted(Box<Unsorted>),
}

impl Selection {
    /// The rows in some order, from the start or from a [`Cursor::token`].
    pub fn cursor(&self, order: Order, after: Option<&str>) -> Result<Cursor> {
        let reader = self.reader()?;
        let mut identity = vec![order as u8];
        if let Some((field, range)) = &self.range {
            for part in
                [Some(field.as_bytes()), Some(&range.lo), range.hi.as_deref()].into_iter().flatten()
            {
                varint::put(&mut identity, part.len() as u64);
                identity.extend_from_slice(part);
            }
        }
        let after = after.map(|token| open_token(&reader.opened, token, &identity)).transpose()?;
        let range = self.range.as_ref().map(|(_, range)| range.clone());
        let direction =
            if order == Order::Descending { Direction::Descending } else { Direction::Ascending };
        let rows = match (order, range) {
            (Order::Any, range) => {
                let last = after
                    .map(|after| varint::take(&mut &after[..]).ok_or_else(foreign_token))
                    .transpose()?;
                Rows::Unsorted(Box::new(Unsorted::new(&reader, range, last)))
            }
            (_, Some(range)) => {
                let mut sorted = Sorted::new(&reader, range, direction);
                if let Some(after) = after {
                    let (label, key) =
                        after.split_at_checked(reader.index().width()).ok_or_else(foreign_token)?;
                    sorted.resume_after(reader.index(), key, label);
                }
                Rows::Sorted(Box::new(sorted))
            }
            (_, None) => {
                return Err(Code::InvalidValue
                    .error("a scan has no order; use `where` on an indexed field"));
            }
        };
        Ok(Cursor { reader, identity, rows, failed: None })
    }
}

impl Cursor {
    /// The next rows, of which there is at least one. `want` is how many the caller still needs:
    /// the server is made to split no more than that takes, but the batch may be longer or shorter.
    ///
    /// After a failure, or if the future is dropped, the cursor only fails.
    pub async fn next(
        &mut self,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Found>> {
        self.reader.link().check_open()?;
        if let Some(error) =
            self.failed.replace(Code::Closed.error("the query was cancelled; run it again"))
        {
            return Err(self.failed.insert(error).clone());
        }
        let found = match &mut self.rows {
            Rows::Sorted(rows) => rows.next(&mut self.reader, want, on_progress).await,
            Rows::Unsorted(rows) => rows.next(&mut self.reader, want, on_progress).await,
        };
        self.failed = found.as_ref().err().cloned();
        found
    }

    /// An opaque string that resumes this query after one row of its latest batch.
    pub fn token(&self, found: &Found, row: usize) -> Result<String> {
        let position = *found
            .positions
            .get(row)
            .ok_or_else(|| Code::InvalidValue.error("the batch has no such row"))?;
        let mut place = Vec::new();
        if let Rows::Sorted(_) = self.rows {
            let index = self.reader.index();
            place.extend_from_slice(&found.labels[row * index.width()..][..index.width()]);
            index.key(found.rows.get(row), &mut place);
        } else {
            varint::put(&mut place, position);
        }
        let opened = &self.reader.opened;
        let random = self.reader.link().platform().random();
        let sealed = opened.cursors.seal(&place, &self.identity, random)?;
        Ok(format!("{}.{sealed}", opened.target.epoch))
    }
}

fn open_token(opened: &Opened, token: &str, identity: &[u8]) -> Result<Vec<u8>> {
    let (epoch, sealed) = token.split_once('.').ok_or_else(foreign_token)?;
    if epoch.parse::<u32>().map_err(|_| foreign_token())? != opened.target.epoch {
        return Err(rekeyed());
    }
    opened.cursors.open(sealed, identity).map_err(|_| foreign_token())
}

fn foreign_token() -> Error {
    Code::InvalidValue.error("`after` is not a cursor of this query; it must come from a page with the same collection, field, bounds and order")
}

/// Ties are in another order after a rekey, so a place among them means nothing.
pub(super) fn rekeyed() -> Error {
    Code::Conflict.error("the collection has been rekeyed since this query or its cursor began; start from the first row")
}
