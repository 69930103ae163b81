//! The client's side of a query: it answers the server's comparisons, stingily, and finishes the
//! job from the decrypted rows.

mod aggregate;
mod cursor;
mod guard;
mod oracle;
mod reader;
mod run;
mod seen;
mod sorted;
mod unsorted;

pub use cursor::{Cursor, Found};
pub use oracle::Oracle;
pub(in crate::client) use seen::Seen;

use super::{Collection, OnProgress};
use crate::protocol::{Leakage, Reply, Request};
use crate::schema::{Bounds, Index, KeyRange};
use crate::{Code, Error, Result};
use reader::Reader;

/// The order of a query's rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// By rising value.
    #[default]
    Ascending,
    /// By falling value.
    Descending,
    /// As the server has them, which needs no sorting.
    Any,
}

/// The rows that a query is about. Making one sends nothing.
#[derive(Clone)]
pub struct Selection {
    collection: Collection,
    /// An indexed field and a range of it, or else every row.
    range: Option<(String, KeyRange)>,
}

/// A row as the server stores it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StoredRow {
    /// Its place in the order of arrival.
    pub position: u64,
    /// Its sealed label in each index.
    pub labels: Vec<Vec<u8>>,
    /// Its sealed contents.
    pub sealed: Vec<u8>,
}

impl Collection {
    pub fn select(&self, field: &str, bounds: &Bounds<'_>) -> Result<Selection> {
        let range = self.opened().schema.index(field)?.range(bounds)?;
        Ok(Selection { collection: self.clone(), range: Some((field.into(), range)) })
    }

    pub fn scan(&self) -> Selection {
        Selection { collection: self.clone(), range: None }
    }

    /// What the server's tree shows of a field's order, by the server's own account.
    pub async fn leakage(&self, field: &str) -> Result<Leakage> {
        let mut reader = Reader::new(self, Some(field))?;
        loop {
            let (target, index) = (reader.opened.target.clone(), reader.index().number());
            match self.link().request(Request::Leakage { target, index }).await {
                Ok(Reply::Leakage(leakage)) => return Ok(leakage),
                Ok(_) => return Err(self.link().unexpected()),
                Err(error) => reader.recover(error).await?,
            }
        }
    }

    /// The first live rows, unopened.
    pub async fn peek(&self, rows: u64) -> Result<Vec<StoredRow>> {
        let mut reader = Reader::new(self, None)?;
        loop {
            match peek(&mut reader, rows).await {
                Err(error) => reader.recover(error).await?,
                rows => return rows,
            }
        }
    }
}

async fn peek(reader: &mut Reader, most: u64) -> Result<Vec<StoredRow>> {
    reader.scan(0, Some(most)).await?;
    let settings = reader.opened.settings.clone();
    let mut rows = Vec::new();
    while let Some((positions, batch)) = reader.frame(&|_| ()).await? {
        for (position, row) in positions.into_iter().zip(batch.parse(settings.stride())?) {
            let columns = (0..settings.widths.len()).filter_map(|index| settings.column(index));
            let labels = columns.map(|column| row.labels[column].to_vec()).collect();
            rows.push(StoredRow { position, labels, sealed: row.sealed.to_vec() });
        }
    }
    Ok(rows)
}

impl Selection {
    /// The number of rows, from subtree counts and the leaves at the two ends.
    pub async fn count(&self, on_progress: OnProgress<'_>) -> Result<u64> {
        let mut reader = self.reader()?;
        let Some((_, range)) = &self.range else { return reader.count_all().await };
        if range.is_empty() {
            return Ok(0);
        }
        let counts = reader
            .count_between(vec![Some(range.lo.clone()), range.hi.clone()], on_progress)
            .await?;
        Ok(counts[0])
    }

    fn reader(&self) -> Result<Reader> {
        Reader::new(&self.collection, self.range.as_ref().map(|(field, _)| field.as_str()))
    }
}

/// The plaintext labels from `lo` up to but not including `hi`. `None` is above every label.
#[derive(Clone)]
struct Interval {
    lo: Option<Vec<u8>>,
    hi: Option<Vec<u8>>,
}

impl Interval {
    /// The labels that the rows of a range can have: a boundary granule is taken whole.
    fn of(index: &Index, range: &KeyRange) -> Self {
        let lo = index.cut(&range.lo).before.filter(|_| !range.is_empty());
        Self { lo, hi: range.hi.as_ref().and_then(|hi| index.cut(hi).after) }
    }

    fn granule(index: &Index, label: &[u8]) -> Self {
        let (first, next) = index.granule(label);
        Self { lo: Some(first), hi: next }
    }

    fn is_empty(&self) -> bool {
        self.lo.as_ref().is_none_or(|lo| !is_below(lo, &self.hi))
    }

    fn contains(&self, label: &[u8]) -> bool {
        !is_below(label, &self.lo) && is_below(label, &self.hi)
    }

    fn start_at(&mut self, point: Option<Vec<u8>>) {
        if self.lo.as_ref().is_some_and(|lo| is_below(lo, &point)) {
            self.lo = point;
        }
    }

    fn end_at(&mut self, point: Option<Vec<u8>>) {
        if point.as_ref().is_some_and(|point| is_below(point, &self.hi)) {
            self.hi = point;
        }
    }

    /// The lower and upper endpoints. An end of the whole order needs none.
    fn endpoints(&self) -> [Option<Vec<u8>>; 2] {
        [self.lo.clone().filter(|lo| !is_first(lo)), self.hi.clone()]
    }
}

fn is_below(label: &[u8], point: &Option<Vec<u8>>) -> bool {
    point.as_deref().is_none_or(|point| label < point)
}

/// Whether a point is below every label.
fn is_first(point: &[u8]) -> bool {
    point.iter().all(|&byte| byte == 0)
}

/// The point right after a label.
fn successor(label: &[u8]) -> Option<Vec<u8>> {
    let last = label.iter().rposition(|&byte| byte != 0xff)?;
    let mut next = label.to_vec();
    next[last] += 1;
    next[last + 1..].fill(0);
    Some(next)
}

/// The error for a server that has broken a rule.
fn breach(what: &str) -> Error {
    Code::Integrity.error(format!(
        "the server {what}; it is faulty or malicious, or its index needs `pope-server reindex`"
    ))
}
