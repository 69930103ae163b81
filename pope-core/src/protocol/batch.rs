//! Rows and positions in bulk, packed into byte strings.

use super::{Bytes, malformed, varint};
use crate::{Code, Result, limits};
use serde::{Deserialize, Serialize};

/// Sealed rows with their labels.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// For each row, its sealed label in every index.
    pub labels: Bytes,
    /// For each row, a varint length and its sealed bytes.
    pub rows: Bytes,
}

/// One row of a [`Batch`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SealedRow<'a> {
    pub labels: &'a [u8],
    pub sealed: &'a [u8],
}

impl Batch {
    /// Splits the batch into rows that have `stride` bytes of labels each.
    pub fn parse(&self, stride: usize) -> Result<Vec<SealedRow<'_>>> {
        let (mut labels, mut rest) = (&self.labels[..], &self.rows[..]);
        let mut rows = Vec::new();
        while !rest.is_empty() {
            let (Some(sealed), Some(labels)) =
                (varint::take_bytes(&mut rest), labels.split_off(..stride))
            else {
                return Err(malformed("batch"));
            };
            if sealed.len() > limits::SEALED_ROW_BYTES {
                return Err(Code::TooLarge.error("a row is larger than 1 MiB"));
            }
            if rows.len() == limits::BATCH_ROWS {
                return Err(too_many());
            }
            rows.push(SealedRow { labels, sealed });
        }
        if labels.is_empty() { Ok(rows) } else { Err(malformed("batch")) }
    }
}

/// Collects rows that are already sealed.
#[derive(Default)]
pub struct BatchBuilder {
    labels: Vec<u8>,
    rows: Vec<u8>,
}

impl BatchBuilder {
    pub fn push(&mut self, row: SealedRow<'_>) {
        self.labels.extend_from_slice(row.labels);
        varint::put(&mut self.rows, row.sealed.len() as u64);
        self.rows.extend_from_slice(row.sealed);
    }

    pub fn bytes(&self) -> usize {
        self.labels.len() + self.rows.len()
    }

    pub fn finish(self) -> Batch {
        Batch { labels: self.labels.into(), rows: self.rows.into() }
    }
}

/// Row positions in any order, each a zigzag varint of its distance from the one before.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Positions(pub Bytes);

impl Positions {
    pub fn new(positions: &[u64]) -> Self {
        let mut packed = Vec::with_capacity(positions.len() * 2);
        let mut previous = 0u64;
        for &position in positions {
            let distance = position.wrapping_sub(previous) as i64;
            varint::put(&mut packed, ((distance << 1) ^ (distance >> 63)) as u64);
            previous = position;
        }
        Self(packed.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn parse(&self) -> Result<Vec<u64>> {
        let mut rest = &self.0[..];
        let mut positions = Vec::new();
        let mut previous = 0u64;
        while !rest.is_empty() {
            let zigzag = varint::take(&mut rest).ok_or_else(|| malformed("position"))?;
            if positions.len() == limits::BATCH_ROWS {
                return Err(too_many());
            }
            previous = previous.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
            positions.push(previous);
        }
        Ok(positions)
    }
}

fn too_many() -> crate::Error {
    Code::TooLarge.error("a batch has more than 65,536 rows")
}
