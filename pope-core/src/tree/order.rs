//! The order of pivots and gaps, read from the shape of the tree.

use super::{Gap, Kind, NodeId, PivotId, ROOT, Tree, index_in};
use std::ops::Range;

/// Where a pivot lies in the order, valid until the tree changes. It lists the turns from the root:
/// child `i` is `2i` and pivot `i` is `2i + 1`, so addresses compare as their pivots do.
pub type Address = Vec<u16>;

/// The two ends of a gap.
#[derive(Clone)]
pub struct Span {
    pub lo: Address,
    pub hi: Address,
}

impl Span {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.lo < other.hi && other.lo < self.hi
    }
}

impl Tree {
    pub fn address(&self, pivot: PivotId) -> Address {
        let (home, at) = self.home(pivot);
        let mut address = Vec::with_capacity(8);
        address.push(2 * at as u16 + 1);
        for node in self.path(home).take_while(|&node| node != ROOT) {
            address.push(2 * index_in(self.children(self.node(node).parent), node) as u16);
        }
        address.reverse();
        address
    }

    pub fn span(&self, gap: Gap) -> Span {
        Span {
            lo: gap.lo.map_or_else(Vec::new, |pivot| self.address(pivot)),
            hi: gap.hi.map_or_else(|| vec![u16::MAX], |pivot| self.address(pivot)),
        }
    }

    /// Whether the gap's ends are in order. One made from a client's word may not be.
    pub fn is_ordered(&self, gap: Gap) -> bool {
        let span = self.span(gap);
        span.lo <= span.hi
    }

    /// What two gaps have in common, or the second if that is nothing.
    pub fn narrow(&self, first: Gap, second: Gap) -> Gap {
        if first == Gap::default() || first == second {
            return second;
        }
        let (a, b) = (self.span(first), self.span(second));
        if first.is_point() && b.lo <= a.lo && a.hi <= b.hi {
            return first;
        }
        if !a.overlaps(&b) {
            return second;
        }
        Gap {
            lo: if a.lo > b.lo { first.lo } else { second.lo },
            hi: if a.hi < b.hi { first.hi } else { second.hi },
        }
    }

    /// The deepest node that holds all of a gap. It may be paged out.
    pub fn cover(&self, gap: Gap) -> NodeId {
        self.cover_with_pivots(gap).0
    }

    /// The node that entries of a gap belong in, given the one that had that gap earlier.
    pub fn destination(&self, gap: Gap, earlier: Option<NodeId>) -> NodeId {
        // Its id may have been given to another node since.
        let alive = |&node: &NodeId| {
            self.nodes
                .get(node)
                .is_some_and(|it| it.gap == gap && !matches!(it.kind, Kind::Dissolved))
        };
        earlier.filter(alive).unwrap_or_else(|| self.cover(gap))
    }

    /// The deepest node that holds all of a gap, and which of its pivots lie inside the gap.
    pub fn cover_with_pivots(&self, gap: Gap) -> (NodeId, Range<usize>) {
        let span = self.span(gap);
        let mut lo = gap.lo.map(|_| &span.lo[..]).unwrap_or_default();
        let mut hi = gap.hi.map(|_| &span.hi[..]).unwrap_or_default();
        let mut node = ROOT;
        while let Some(internal) = self.internal(node) {
            let last = internal.pivots.len();
            let first = lo.split_off_first().map_or(0, |&turn| usize::from(turn).div_ceil(2));
            let end = hi.split_off_first().map_or(last, |&turn| usize::from(turn) / 2);
            if first != end {
                return (node, first.min(end)..end);
            }
            node = internal.children[first];
        }
        (node, 0..0)
    }
}
