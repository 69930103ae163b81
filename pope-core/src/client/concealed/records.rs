//! Plaintext labels with the positions of their rows, packed back to back.

use crate::Result;
use crate::client::link::rules::broken;
use std::cmp::Ordering;

const POSITION_BYTES: usize = size_of::<u64>();

/// A list of records. Each is a label of `width` bytes, and then a little-endian position.
#[derive(Clone)]
pub(in crate::client) struct Records {
    width: usize,
    bytes: Vec<u8>,
}

/// The start of a label as a number, which settles nearly every comparison.
pub(super) fn prefix(label: &[u8]) -> u128 {
    u128::from_be_bytes(*label.first_chunk().expect("a label has at least one block"))
}

impl Records {
    pub fn new(width: usize) -> Self {
        Self { width, bytes: Vec::new() }
    }

    /// The bytes of one record, for labels of this width.
    pub fn stride(width: usize) -> usize {
        width + POSITION_BYTES
    }

    /// Packed records, `count` at a time, unless the bytes end within a record.
    pub(super) fn chunks_of(
        width: usize,
        bytes: &[u8],
        count: usize,
    ) -> Option<impl Iterator<Item = Self>> {
        let chunk = move |bytes: &[u8]| Self { width, bytes: bytes.into() };
        let stride = Self::stride(width);
        bytes.len().is_multiple_of(stride).then(|| bytes.chunks(count * stride).map(chunk))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.bytes.len() / Self::stride(self.width)
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn push(&mut self, label: &[u8], position: u64) {
        self.bytes.extend_from_slice(label);
        self.bytes.extend_from_slice(&position.to_le_bytes());
    }

    #[inline]
    pub fn label(&self, at: usize) -> &[u8] {
        &self.bytes[at * Self::stride(self.width)..][..self.width]
    }

    #[inline]
    pub fn position(&self, at: usize) -> u64 {
        u64::from_le_bytes(*self.record(at).last_chunk().expect("a record ends in a position"))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], u64)> {
        self.bytes.chunks_exact(Self::stride(self.width)).map(|record| {
            let (label, position) = record.split_last_chunk().expect("a record ends in a position");
            (label, u64::from_le_bytes(*position))
        })
    }

    /// A copy of some of the records, with no spare capacity.
    pub fn slice(&self, range: std::ops::Range<usize>) -> Self {
        let stride = Self::stride(self.width);
        Self {
            width: self.width,
            bytes: self.bytes[range.start * stride..range.end * stride].into(),
        }
    }

    /// The records whose positions pass a test.
    pub(super) fn filtered(&self, keep: impl Fn(u64) -> bool) -> Self {
        let mut kept = self.picked((0..self.len()).filter(|&at| keep(self.position(at))));
        kept.bytes.shrink_to_fit();
        kept
    }

    /// In sorted records, how many labels are below a point.
    pub fn rank(&self, point: &[u8]) -> usize {
        let (mut lo, mut hi) = (0, self.len());
        while lo < hi {
            let middle = lo.midpoint(hi);
            (lo, hi) = if self.label(middle) < point { (middle + 1, hi) } else { (lo, middle) };
        }
        lo
    }

    pub fn sorted_by_position(&self) -> Self {
        let mut order: Vec<_> = (0..self.len()).map(|at| (self.position(at), at)).collect();
        order.sort_unstable();
        self.picked(order.into_iter().map(|(_, at)| at))
    }

    /// These sorted records and the unsorted `extra`, in order. It refuses a label that comes twice.
    pub fn merged(&self, extra: &Self) -> Result<Self> {
        let start = |at| (prefix(extra.label(at)) >> 64) as u64;
        let mut order: Vec<_> = (0..extra.len()).map(|at| (start(at), at as u32)).collect();
        order.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0)
                .then_with(|| compare(extra.label(a.1 as usize), extra.label(b.1 as usize)))
        });
        let stride = Self::stride(self.width);
        let mut bytes = Vec::with_capacity(self.bytes.len() + extra.bytes.len());
        let (mut copied, mut last) = (0, None);
        for at in order.into_iter().map(|(_, at)| at as usize) {
            let label = extra.label(at);
            let (mut end, mut next) = (copied, Ordering::Greater);
            while end < self.len() {
                next = compare(self.label(end), label);
                if next.is_ge() {
                    break;
                }
                end += 1;
            }
            if next.is_eq() || last.replace(label).is_some_and(|last| compare(last, label).is_eq())
            {
                return Err(broken("sent a label twice"));
            }
            bytes.extend_from_slice(&self.bytes[copied * stride..end * stride]);
            bytes.extend_from_slice(extra.record(at));
            copied = end;
        }
        bytes.extend_from_slice(&self.bytes[copied * stride..]);
        Ok(Self { width: self.width, bytes })
    }

    #[inline]
    fn record(&self, at: usize) -> &[u8] {
        let stride = Self::stride(self.width);
        &self.bytes[at * stride..][..stride]
    }

    fn picked(&self, order: impl Iterator<Item = usize>) -> Self {
        let mut bytes = Vec::with_capacity(self.bytes.len());
        order.for_each(|at| bytes.extend_from_slice(self.record(at)));
        Self { width: self.width, bytes }
    }
}

#[inline]
fn compare(a: &[u8], b: &[u8]) -> Ordering {
    prefix(a).cmp(&prefix(b)).then_with(|| a.cmp(b))
}
