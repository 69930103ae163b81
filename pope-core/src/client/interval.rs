//! Intervals of plaintext labels.

use crate::schema::{Index, KeyRange};

/// A place in the order of labels: right before a label that equals it. `None` is above every label.
pub(super) type Point = Option<Vec<u8>>;

/// The plaintext labels from `lo` up to but not including `hi`.
#[derive(Clone)]
pub(super) struct Interval {
    pub lo: Point,
    pub hi: Point,
}

impl Interval {
    /// The labels that the rows of a range can have: a boundary granule is taken whole.
    pub fn of(index: &Index, range: &KeyRange) -> Self {
        let lo = index.cut(&range.lo).before.filter(|_| !range.is_empty());
        Self { lo, hi: range.hi.as_ref().and_then(|hi| index.cut(hi).after) }
    }

    pub fn granule(index: &Index, label: &[u8]) -> Self {
        let (first, next) = index.granule(label);
        Self { lo: Some(first), hi: next }
    }

    pub fn is_empty(&self) -> bool {
        self.lo.as_ref().is_none_or(|lo| !is_below(lo, &self.hi))
    }

    pub fn contains(&self, label: &[u8]) -> bool {
        !is_below(label, &self.lo) && is_below(label, &self.hi)
    }

    /// Whether all of it lies below a label.
    pub fn is_below(&self, label: &[u8]) -> bool {
        !is_below(label, &self.hi)
    }

    pub fn start_at(&mut self, point: Point) {
        if self.lo.as_ref().is_some_and(|lo| is_below(lo, &point)) {
            self.lo = point;
        }
    }

    pub fn end_at(&mut self, point: Point) {
        if point.as_ref().is_some_and(|point| is_below(point, &self.hi)) {
            self.hi = point;
        }
    }

    /// The lower and upper endpoints. An end of the whole order needs none.
    pub fn endpoints(&self) -> [Point; 2] {
        [self.lo.clone().filter(|lo| !is_first(lo)), self.hi.clone()]
    }
}

pub(super) fn is_below(label: &[u8], point: &Point) -> bool {
    point.as_deref().is_none_or(|point| label < point)
}

/// Whether a point is below every label.
pub(super) fn is_first(point: &[u8]) -> bool {
    point.iter().all(|&byte| byte == 0)
}

/// The point right after a label.
pub(super) fn successor(label: &[u8]) -> Point {
    let last = label.iter().rposition(|&byte| byte != 0xff)?;
    let mut next = label.to_vec();
    next[last] += 1;
    next[last + 1..].fill(0);
    Some(next)
}
