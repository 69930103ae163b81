//! Pages of the log. A page covers a range of positions, of which some may have been erased.

use super::Page;
use super::format::{self, damaged};
use crate::Result;
use crate::protocol::{Bytes, SealedRow, varint};
use std::ops::Range;

/// A page closes at this size. A query reads a page for each row that it returns, so it is small.
pub const PAGE_BYTES: usize = 32 << 10;
/// The most positions that a page covers.
pub const PAGE_SPAN: u32 = 4096;

/// Packs rows with ascending positions into pages.
pub struct PageWriter {
    pages: Vec<Page>,
    first: u64,
    count: u32,
    /// A bit for each position, set if its row is erased. Trailing zero bytes are left out.
    erased: Vec<u8>,
    labels: Vec<u8>,
    rows: Vec<u8>,
}

impl PageWriter {
    pub fn new(first: u64) -> Self {
        Self {
            pages: Vec::new(),
            first,
            count: 0,
            erased: Vec::new(),
            labels: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Adds a row at the next position.
    pub fn push(&mut self, row: SealedRow<'_>) {
        let held = self.labels.len() + self.rows.len();
        if self.count == PAGE_SPAN
            || (held > 0 && held + row.labels.len() + row.sealed.len() > PAGE_BYTES)
        {
            self.close();
        }
        self.labels.extend_from_slice(row.labels);
        varint::put(&mut self.rows, row.sealed.len() as u64);
        self.rows.extend_from_slice(row.sealed);
        self.count += 1;
    }

    /// Marks the positions from the next up to `end` as erased.
    pub fn skip_to(&mut self, end: u64) {
        while self.first + u64::from(self.count) < end {
            if self.count == PAGE_SPAN {
                self.close();
            }
            let offset = self.count as usize;
            self.erased.resize(offset / 8 + 1, 0);
            self.erased[offset / 8] |= 1 << (offset % 8);
            self.count += 1;
        }
    }

    pub fn finish(mut self) -> Vec<Page> {
        if self.count > 0 {
            self.close();
        }
        self.pages
    }

    fn close(&mut self) {
        let mut length = Vec::new();
        varint::put(&mut length, self.erased.len() as u64);
        let labels = format::wrap(self.count.into(), &[&length, &self.erased, &self.labels]);
        let rows = format::wrap(pairing(&labels), &[&self.rows]);
        self.pages.push(Page { first: self.first, count: self.count, labels, rows });
        self.first += u64::from(self.count);
        self.count = 0;
        self.erased.clear();
        self.labels.clear();
        self.rows.clear();
    }
}

/// Ties a page's rows to its labels, through their checksum.
fn pairing(labels: &[u8]) -> u64 {
    labels.last_chunk().map_or(0, |sum| u32::from_le_bytes(*sum).into())
}

/// A page that has passed its checks.
pub struct LogPage {
    pub range: Range<u64>,
    stride: usize,
    /// If any row is erased, the offsets of the others from its first position.
    present: Option<Vec<u16>>,
    labels: Bytes,
    rows: Bytes,
    /// Where each row starts in `rows`.
    starts: Vec<u32>,
}

impl LogPage {
    /// Reads a page whose rows have `stride` bytes of labels each.
    pub fn decode(page: &Page, stride: usize) -> Result<Self> {
        let (mut decoded, present) = Self::decode_labels_and_count(page, stride)?;
        decoded.rows = format::unwrap(pairing(&page.labels), &page.rows, "log page")?;
        decoded.starts.reserve_exact(present);
        let mut rest = &decoded.rows[..];
        for _ in 0..present {
            decoded.starts.push((decoded.rows.len() - rest.len()) as u32);
            varint::take_bytes(&mut rest).ok_or_else(|| damaged("log page"))?;
        }
        if rest.is_empty() { Ok(decoded) } else { Err(damaged("log page")) }
    }

    /// Reads a page that was fetched without its rows.
    pub fn decode_labels(page: &Page, stride: usize) -> Result<Self> {
        Ok(Self::decode_labels_and_count(page, stride)?.0)
    }

    fn decode_labels_and_count(page: &Page, stride: usize) -> Result<(Self, usize)> {
        let body = format::unwrap(page.count.into(), &page.labels, "log page")?;
        let mut labels = &body[..];
        let erased =
            varint::take_bytes(&mut labels).filter(|_| (1..=PAGE_SPAN).contains(&page.count));
        let erased = erased.ok_or_else(|| damaged("log page"))?;
        let kept = |offset: &u16| {
            erased.get(usize::from(offset / 8)).is_none_or(|byte| byte >> (offset % 8) & 1 == 0)
        };
        let present: Option<Vec<u16>> =
            (!erased.is_empty()).then(|| (0..page.count as u16).filter(kept).collect());
        let count = present.as_ref().map_or(page.count as usize, Vec::len);
        if labels.len() != count * stride {
            return Err(damaged("log page"));
        }
        let (range, labels) = (page.first..page.info().end(), body.slice_ref(labels));
        Ok((Self { range, stride, present, labels, rows: Bytes::new(), starts: Vec::new() }, count))
    }

    /// A row's labels, unless it is erased or not in this page.
    #[inline]
    pub fn labels(&self, position: u64) -> Option<&[u8]> {
        Some(&self.labels[self.index(position)? * self.stride..][..self.stride])
    }

    /// A row, unless it is erased or not in this page.
    #[inline]
    pub fn row(&self, position: u64) -> Option<SealedRow<'_>> {
        let start = *self.starts.get(self.index(position)?)? as usize;
        Some(SealedRow {
            labels: self.labels(position)?,
            sealed: varint::take_bytes(&mut &self.rows[start..])?,
        })
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.labels.len() + self.rows.len() + self.starts.len() * 6 + 256
    }

    #[inline]
    fn index(&self, position: u64) -> Option<usize> {
        let offset =
            self.range.contains(&position).then(|| (position - self.range.start) as u16)?;
        self.present
            .as_ref()
            .map_or(Some(offset.into()), |present| present.binary_search(&offset).ok())
    }
}
