//! Where windows and batches end.
//!
//! The server sees both, so they follow from rows' size classes alone. Every attempt at a resumable
//! insert must also cut at the same rows, so sizes are measured in a way that no rekey changes.

use super::BATCH_BYTES;
use super::job::Changes;
use crate::cipher::{padded_len, trimmed};
use crate::client::Opened;
use crate::limits;
use crate::schema::Schema;

/// A stream's window closes at this many bytes, even if it has room for more rows.
pub(super) const WINDOW_BYTES: u64 = 256 << 20;

/// The rows of a window that takes the whole input, however many bytes that is.
pub(super) const UNBOUNDED: u64 = u64::MAX;

/// Where the windows of a bulk write end.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub window_rows: u64,
    pub sizing: Sizing,
}

impl Plan {
    pub fn window_bytes(self) -> u64 {
        if self.window_rows == UNBOUNDED { UNBOUNDED } else { WINDOW_BYTES }
    }
}

/// How rows are measured.
#[derive(Clone, Copy)]
pub(super) struct Sizing {
    pub measure: Measure,
    /// What a batch spends on each row besides: its labels and its seal.
    pub overhead: u16,
}

#[derive(Clone, Copy)]
pub(super) enum Measure {
    /// By its size class, under the schema whose least row has so many bytes. A rekey that adds
    /// fields lengthens every row by as much as it does the least, so that can be taken off again.
    Padded { least_row_bytes: u16 },
    /// By its length without trailing zeros. That tells the server about values, so it serves only
    /// to finish an insert that was begun in format version 1.
    Trimmed,
}

impl Sizing {
    /// By the size classes that the server sees in this epoch.
    pub fn of(opened: &Opened) -> Self {
        let small = |bytes: usize| u16::try_from(bytes).expect("fields and indexes are limited");
        let least_row_bytes = small(opened.schema.least_row_bytes());
        let overhead = small(opened.sealer.sealed_len(0));
        Self { measure: Measure::Padded { least_row_bytes }, overhead }
    }

    /// A function that measures rows of `schema`, without their overhead.
    pub fn ruler(self, schema: &Schema) -> impl Fn(&[u8]) -> u64 + use<> {
        let least_now = schema.least_row_bytes();
        move |row| match self.measure {
            Measure::Padded { least_row_bytes } => {
                padded_len(row.len().saturating_sub(least_now) + usize::from(least_row_bytes))
                    as u64
            }
            Measure::Trimmed => trimmed(row).len() as u64,
        }
    }

    /// The first batch of what is left of a window's order. It has at least one change.
    pub fn first_batch<'a>(self, changes: &Changes, order: &'a [u32]) -> &'a [u32] {
        let order = &order[..order.len().min(limits::BATCH_ROWS)];
        if changes.rows.is_empty() {
            return order;
        }
        let (size, mut bytes) = (self.ruler(&changes.schema), 0);
        let rows = order.chunks(256).flat_map(|group| changes.rows.fetch(group));
        for (count, row) in (1..).zip(rows) {
            bytes += size(row) + u64::from(self.overhead);
            if bytes >= BATCH_BYTES as u64 {
                return &order[..count];
            }
        }
        order
    }
}
