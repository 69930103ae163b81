//! How the tree changes shape: a leaf gains a list, and then the paper's Rebalance.
//!
//! The server cannot divide a buffer. So a node that is split or halved keeps its buffer and its
//! place, and becomes the provisional parent of its parts. Once its buffer is routed it dissolves
//! into its own parent, which gives the paper's tree. Each state between is a valid tree, so the
//! work of an interrupted split is kept.

use super::{Entries, Internal, Kind, NodeId, PivotId, ROOT, Tree, broken, index_in};

/// A node dissolves with this many entries still unrouted, which move up to its parent. Without
/// that, a steady stream of inserts could keep it provisional for ever.
const MOVE_UP: u64 = 1024;

impl Tree {
    /// Gives a leaf the sorted sample as its list, with an empty leaf for each part.
    pub fn give_list(&mut self, leaf: NodeId, sorted: &Entries) {
        let (gap, width) = (self.gap(leaf), self.width);
        let pivots: Vec<PivotId> = sorted
            .iter(width)
            .map(|(position, label)| self.add_pivot(position, label, leaf))
            .collect();
        let children =
            (0..=pivots.len()).map(|part| self.add_node(gap.part(&pivots, part), leaf)).collect();
        self.touch(leaf);
        let record = if leaf == ROOT { 0 } else { self.new_id() };
        self.adopt(leaf, Internal { pivots, children, provisional: leaf != ROOT, record });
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
        let at = index_in(&outer.children, node, "a node is not among its parent's children");
        outer.children.splice(at..=at, inner.children);
        outer.pivots.splice(at..at, inner.pivots);
        self.adopt(parent, outer);
        for page in std::mem::take(&mut self.nodes[node as usize].buffer).pages {
            self.nodes[parent as usize].buffer.add(page);
        }
        self.unsaved.dead_nodes.push(inner.record);
    }

    /// Regroups the children of a node with up to 2L pivots under two even halves.
    fn halve(&mut self, node: NodeId) {
        let Internal { pivots, children, record, .. } = self.take_internal(node);
        let middle = pivots.len() / 2;
        let list = vec![pivots[middle]];
        let parts = [
            (&pivots[..middle], &children[..=middle]),
            (&pivots[middle + 1..], &children[middle + 1..]),
        ];
        let mut halves = Vec::new();
        for (part, (pivots, children)) in parts.into_iter().enumerate() {
            let half = self.add_node(self.gap(node).part(&list, part), node);
            let (pivots, children, record) = (pivots.to_vec(), children.to_vec(), self.new_id());
            self.adopt(half, Internal { pivots, children, provisional: false, record });
            self.total(half);
            halves.push(half);
        }
        self.adopt(
            node,
            Internal { pivots: list, children: halves, provisional: node != ROOT, record },
        );
    }

    fn take_internal(&mut self, node: NodeId) -> Internal {
        match std::mem::replace(&mut self.nodes[node as usize].kind, Kind::Dissolved) {
            Kind::Internal(internal) => *internal,
            Kind::Leaf(_) | Kind::Dissolved => broken("a node that must have a list has none"),
        }
    }

    fn adopt(&mut self, node: NodeId, internal: Internal) {
        for &pivot in &internal.pivots {
            self.homes[pivot as usize] = node;
        }
        for &child in &internal.children {
            self.nodes[child as usize].parent = node;
        }
        self.nodes[node as usize].kind = Kind::Internal(Box::new(internal));
        self.touch(node);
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
        let held = &mut self.nodes[node as usize];
        (held.count, held.newest) = (count, newest.unwrap_or(0));
    }
}
