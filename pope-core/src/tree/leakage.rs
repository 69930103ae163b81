//! The paper's incomparable pairs, with transitivity.
//!
//! An entry is known to lie in its node's gap, and a pivot's own entry is known exactly. So two
//! entries are incomparable if one's node is the other's or an ancestor of it, and a pivot is
//! incomparable with the entries of the nodes that have it strictly inside their gaps.

use super::{NodeId, ROOT, Tree};
use crate::protocol::Leakage;
use roaring::RoaringTreemap;

/// Adds up a tree's leakage from its nodes, which must come parents first and leaves in order.
pub struct Tally {
    /// The positions of the pivots whose rows are not deleted.
    live: RoaringTreemap,
    /// Those of them whose rows an internal node still has. Any other is in the leaf before its
    /// pivot.
    unrouted: RoaringTreemap,
    /// Down the path to the last node, how many entries so far are not pivots' own.
    loose: Vec<u64>,
    leaves: u64,
    leakage: Leakage,
}

impl Tally {
    pub fn new(tree: &Tree, live: RoaringTreemap) -> Self {
        let (rows, pivots, buckets) = (tree.node(ROOT).count, tree.pivot_count(), Vec::new());
        let leakage = Leakage { rows, pivots, incomparable_pairs: 0, unrouted: rows, buckets };
        Self { live, unrouted: RoaringTreemap::new(), loose: Vec::new(), leaves: 0, leakage }
    }

    /// Notes some of the positions in an internal node's buffer, and says how many are pivots'.
    pub fn find_pivots(&mut self, positions: &[u64]) -> u64 {
        let pivots = positions.iter().filter(|&&position| self.live.contains(position));
        pivots.map(|&position| u64::from(self.unrouted.insert(position))).sum()
    }

    /// Adds a node, in whose buffer [`Self::find_pivots`] has found so many.
    pub fn add(&mut self, tree: &Tree, node: NodeId, mut found: u64) {
        let (held, leakage) = (tree.node(node), &mut self.leakage);
        if tree.is_leaf(node) {
            let last = held.gap.hi.map(|pivot| tree.position(pivot));
            let routed = |&last: &u64| self.live.contains(last) && !self.unrouted.contains(last);
            found += u64::from(last.filter(routed).is_some());
            if self.leaves.is_multiple_of((leakage.pivots + 1).div_ceil(Leakage::BUCKETS as u64)) {
                leakage.buckets.push(0);
            }
            leakage.buckets.last_mut().into_iter().for_each(|bucket| *bucket += held.count);
            leakage.unrouted = leakage.unrouted.saturating_sub(held.count);
            self.leaves += 1;
        }
        self.loose.truncate(tree.path(node).count() - 1);
        let above = self.loose.last().copied().unwrap_or(0);
        let loose = held.buffer.count.saturating_sub(found);
        self.loose.push(above + loose);
        let pivots = tree.pivot_positions(node).iter().filter(|&&at| self.live.contains(at));
        let (above, loose, pivots) = (u128::from(above), u128::from(loose), pivots.count() as u128);
        leakage.incomparable_pairs +=
            loose * loose.saturating_sub(1) / 2 + loose * above + pivots * (above + loose);
    }

    pub fn finish(self) -> Leakage {
        self.leakage
    }
}
