//! The paper's incomparable pairs, with transitivity.
//!
//! An entry is known to lie in its node's gap, and a pivot's own entry is known exactly. So two
//! entries are incomparable if one's node is the other's or an ancestor of it, and a pivot is
//! incomparable with the entries of the nodes that have it strictly inside their gaps.

use super::{NodeId, PivotId, ROOT, Tree};
use crate::protocol::Leakage;
use roaring::RoaringTreemap;
use std::collections::HashMap;

impl Tree {
    /// `live` has the positions of the pivots whose rows are not deleted. Such a row is in the leaf
    /// before its pivot, unless `unrouted` says which internal node still has it.
    pub fn leakage(&self, live: &RoaringTreemap, unrouted: &HashMap<u64, NodeId>) -> Leakage {
        let position = |pivot: PivotId| self.pivots.positions[pivot as usize];
        let mut known = vec![0u64; self.nodes.len()];
        for &node in unrouted.values() {
            known[node as usize] += 1;
        }
        let nodes: Vec<NodeId> = self.walk(ROOT, 0).collect();
        // For each node, the live pivots and the other entries strictly inside it.
        let mut inside = vec![0u64; self.nodes.len()];
        let mut pairs = 0u128;
        for &node in nodes.iter().rev() {
            let held = self.node(node);
            let last = held.gap.hi.map(position).filter(|_| self.is_leaf(node));
            let has_pivot =
                last.is_some_and(|last| live.contains(last) && !unrouted.contains_key(&last));
            let loose =
                held.buffer.count.saturating_sub(known[node as usize] + u64::from(has_pivot));
            let pivots =
                self.list(node).iter().filter(|&&pivot| live.contains(position(pivot))).count();
            let below = inside[node as usize] + pivots as u64;
            pairs += u128::from(loose) * u128::from(loose.saturating_sub(1)) / 2;
            pairs += u128::from(loose) * u128::from(below);
            if node != ROOT {
                inside[held.parent as usize] += below + loose;
            }
        }
        let leaves: Vec<u64> = nodes
            .iter()
            .filter(|&&node| self.is_leaf(node))
            .map(|&node| self.node(node).count)
            .collect();
        let rows = self.node(ROOT).count;
        Leakage {
            rows,
            pivots: self.homes.len() as u64,
            incomparable_pairs: pairs,
            unrouted: rows.saturating_sub(leaves.iter().sum()),
            buckets: leaves
                .chunks(leaves.len().div_ceil(Leakage::BUCKETS))
                .map(|group| group.iter().sum())
                .collect(),
        }
    }
}
