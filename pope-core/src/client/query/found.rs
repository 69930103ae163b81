//! Rows that have been opened.

use super::Seen;
use super::reader::Reader;
use crate::Result;
use crate::cipher::RowId;
use crate::client::Opened;
use crate::client::link::rules::Frame;
use crate::schema::{Index, KeyRange, PlainRows, Schema};
use std::sync::Arc;

/// A batch of rows that have been authenticated and checked against the query.
pub struct Found {
    pub schema: Arc<Schema>,
    /// What a delete or an update calls each row.
    pub positions: Vec<u64>,
    pub rows: PlainRows,
    pub(super) ids: Vec<RowId>,
    /// In an ordered query, each row's plaintext label.
    pub(super) labels: Vec<u8>,
}

impl Found {
    pub(super) fn new(schema: &Arc<Schema>) -> Self {
        let (positions, rows, ids, labels) = Default::default();
        Self { schema: schema.clone(), positions, rows, ids, labels }
    }

    /// Opens a frame's rows, and with `with_labels` their labels in the reader's index.
    pub(super) async fn open(
        reader: &Reader,
        frame: Frame,
        seen: &mut Seen,
        with_labels: bool,
    ) -> Result<Self> {
        let Opened { settings, opener, schema, .. } = &*reader.opened;
        let sealed = frame.rows(settings.stride())?;
        let (mut found, workers) = (Self::new(schema), reader.link().platform().workers());
        found.ids = opener.open_many_rows(frame.batch(), &mut found.rows, workers).await?;
        found.ids.iter().try_for_each(|&id| seen.insert(id))?;
        if with_labels {
            found.labels = reader.labels_in(&sealed)?;
        }
        Ok(Self { positions: frame.positions, ..found })
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    pub(super) fn append(&mut self, other: &Self) {
        self.positions.extend_from_slice(&other.positions);
        self.rows.append(&other.rows);
        self.ids.extend_from_slice(&other.ids);
        self.labels.extend_from_slice(&other.labels);
    }

    /// Each row's position and id.
    pub(super) fn names(&self) -> impl Iterator<Item = (u64, RowId)> {
        self.positions.iter().copied().zip(self.ids.iter().copied())
    }

    /// The rows whose value in an index is within a range.
    pub(super) fn within(&self, index: &Index, range: &KeyRange) -> Self {
        let mut key = Vec::new();
        self.only(|_, row| {
            key.clear();
            index.key(row, &mut key);
            range.contains(&key)
        })
    }

    /// The rows that `keep` accepts, given the number and the bytes of each.
    pub(super) fn only(&self, mut keep: impl FnMut(usize, &[u8]) -> bool) -> Self {
        let (mut kept, width) = (Self::new(&self.schema), self.labels.len() / self.len().max(1));
        for (number, row) in self.rows.iter().enumerate() {
            if keep(number, row) {
                kept.positions.push(self.positions[number]);
                kept.ids.push(self.ids[number]);
                kept.rows.push(row);
                kept.labels.extend_from_slice(&self.labels[number * width..][..width]);
            }
        }
        kept
    }
}
