//! How the tree changes shape: a leaf gains a list, and then the paper's Rebalance.
//!
//! The server cannot divide a buffer. So a node that is split or halved keeps its buffer and its
//! place, and becomes the provisional parent of its parts. Once its buffer is routed it dissolves
//! into its own parent, which gives the paper's tree. Each state between is a valid tree, so the
//! work of an interrupted split is kept.

use super::{Entries, Home, Internal, Kind, NodeId, ROOT, Tree, broken, index_in};
use std::ops::Range;

/// A node dissolves with this many entries still unrouted, which move up to its parent. Without
/// that, a steady stream of inserts could keep it provisional for ever.
const MOVE_UP: u64 = 1024;

impl Tree {
    /// Gives a leaf the sorted sample as its list, with an empty leaf for each part.
    pub fn give_list(&mut self, leaf: NodeId, sorted: &Entries) {
        let (gap, pivots) = (self.gap(leaf), self.add_pivots(sorted));
        let children =
            (0..=pivots.len()).map(|part| self.add_node(gap.part(&pivots, part), leaf)).collect();
        let (labels, provisional, used) = (sorted.clone(), leaf != ROOT, self.uses);
        self.adopt(
            leaf,
            Internal { pivots, labels, children, provisional, used, ..Internal::default() },
        );
        self.touch(leaf);
        for node in self.path(leaf).collect::<Vec<_>>() {
            self.internal_mut(node).below += sorted.len() as u64;
        }
    }

    /// The paper's Rebalance, from a node whose buffer has just been routed.
    pub fn rebalance(&mut self, mut node: NodeId) {
        let mut unrouted = MOVE_UP;
        while self.is_provisional(node) && self.node(node).buffer.count <= unrouted {
            let parent = self.node(node).parent;
            if self.is_provisional(parent) {
                return;
            }
            self.dissolve(node, parent);
            if self.list(parent).len() > self.fanout {
                self.halve(parent);
            }
            // Another query may be routing the parent's buffer, and will dissolve it afterwards.
            (node, unrouted) = (parent, 0);
        }
    }

    pub(super) fn is_provisional(&self, node: NodeId) -> bool {
        self.internal(node).is_some_and(|internal| internal.provisional)
    }

    /// Puts a node's list and children in its place in the parent.
    fn dissolve(&mut self, node: NodeId, parent: NodeId) {
        let (inner, mut outer) = (self.take_internal(node), self.take_internal(parent));
        let (at, width) = (index_in(&outer.children, node), self.width);
        insert(&mut outer.children, at..at + 1, inner.children);
        insert(&mut outer.pivots, at..at, inner.pivots);
        insert(&mut outer.labels.positions, at..at, inner.labels.positions);
        insert(&mut outer.labels.labels, at * width..at * width, inner.labels.labels);
        self.adopt(parent, outer);
        for page in std::mem::take(&mut self.nodes[node].buffer).pages {
            self.nodes[parent].buffer.add(page);
        }
        self.nodes[parent].filtered |= self.node(node).filtered;
        self.touch(parent);
        self.weigh(node);
        self.dissolved.push(node);
        self.unsaved.dead_nodes.extend((inner.record != 0).then_some(inner.record));
    }

    /// Regroups the children of a node with up to 2L pivots under two even halves.
    fn halve(&mut self, node: NodeId) {
        let (whole, width) = (self.take_internal(node), self.width);
        let part = |range: Range<usize>| Internal {
            pivots: whole.pivots[range.clone()].to_vec(),
            labels: Entries {
                positions: whole.labels.positions[range.clone()].to_vec(),
                labels: whole.labels.labels[range.start * width..range.end * width].to_vec(),
            },
            used: whole.used,
            ..Internal::default()
        };
        let middle = whole.pivots.len() / 2;
        let mut top = part(middle..middle + 1);
        for (side, range) in [0..middle, middle + 1..whole.pivots.len()].into_iter().enumerate() {
            let half = self.add_node(self.gap(node).part(&top.pivots, side), node);
            let children = whole.children[range.start..=range.end].to_vec();
            self.adopt(half, Internal { children, ..part(range) });
            self.total(half);
            self.touch(half);
            top.children.push(half);
        }
        let (provisional, record, below) = (node != ROOT, whole.record, whole.below);
        self.adopt(node, Internal { provisional, record, below, ..top });
        self.touch(node);
    }

    pub(super) fn take_internal(&mut self, node: NodeId) -> Internal {
        match std::mem::replace(&mut self.nodes[node].kind, Kind::Dissolved) {
            Kind::Internal(internal) => *internal,
            _ => broken("a node that must have a list has none"),
        }
    }

    pub(super) fn adopt(&mut self, node: NodeId, internal: Internal) {
        for (at, pivot) in (0..).zip(&internal.pivots) {
            self.homes[pivot.index()] = Home { node, at };
        }
        for &child in &internal.children {
            self.nodes[child].parent = node;
        }
        self.nodes[node].kind = Kind::Internal(Box::new(internal));
    }

    /// Sets a node's totals from its buffer and its children's totals.
    pub(super) fn total(&mut self, node: NodeId) {
        let children = self.children(node).iter().map(|&child| self.node(child));
        let count =
            children.clone().map(|child| child.count).sum::<u64>() + self.node(node).buffer.count;
        let newest = children
            .map(|child| child.newest)
            .chain(self.pages(node).map(|page| page.newest))
            .max();
        let below: u64 = self.children(node).iter().map(|&child| self.pivots_in(child)).sum();
        let held = &mut self.nodes[node];
        (held.count, held.newest) = (count, newest.unwrap_or(0));
        if let Kind::Internal(internal) = &mut held.kind {
            internal.below = below + internal.pivots.len() as u64;
        }
    }
}

/// Replaces a range of a list, and leaves it no spare room.
fn insert<T>(list: &mut Vec<T>, range: Range<usize>, items: Vec<T>) {
    list.reserve_exact(items.len() - range.len());
    list.splice(range, items);
}
