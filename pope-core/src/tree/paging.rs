//! Keeping only a part of the tree in memory.
//!
//! What is in memory is the top of the tree. A subtree below it is one [`Kind::PagedOut`] node,
//! which knows its gap and its totals. So it can be counted, moved and given a new parent, but it
//! must be paged in before anything looks inside it or adds to its buffer.

use super::{BufferPage, Entries, Internal, Kind, Node, NodeId, PivotId, ROOT, Tree, name};
use std::collections::HashSet;
use std::sync::Arc;

/// The ids that a query holds while it waits for its client. They stay in memory.
#[derive(Default)]
pub struct Pins {
    pub nodes: Vec<NodeId>,
    pub pivots: Vec<PivotId>,
    /// Another query may make pivots of these, which this one will then look for.
    pub samples: Vec<Arc<Entries>>,
}

/// A way through the whole tree, parents first and leaves in order, that can stop to page in.
pub struct Tour {
    /// The nodes still to come, the next one last.
    ahead: Vec<NodeId>,
    since: u64,
}

impl Tour {
    /// Leaves out the subtrees whose positions are all below `since`.
    pub fn new(since: u64) -> Self {
        Self { ahead: vec![ROOT], since }
    }

    pub fn ahead(&self) -> &[NodeId] {
        &self.ahead
    }

    /// The next nodes, up to one that is paged out.
    pub fn advance(&mut self, tree: &Tree) -> Vec<NodeId> {
        let mut nodes = Vec::new();
        while let Some(node) = self.ahead.pop_if(|node| !tree.is_paged_out(*node)) {
            self.ahead.extend(tree.recent_children(node, self.since).rev());
            nodes.push(node);
        }
        nodes
    }
}

impl Node {
    /// The memory that it takes, without its entries.
    fn bytes(&self) -> usize {
        let pages = self.buffer.pages.capacity() * size_of::<BufferPage>();
        let filters = self.buffer.count as usize * 8 / 5 + self.buffer.pages.len() * 32;
        let inner = match &self.kind {
            Kind::Leaf(sample) => sample.as_ref().map_or(0, |sample| sample.bytes()),
            Kind::Internal(internal) => {
                let ids = internal.pivots.capacity() + internal.children.capacity();
                size_of::<Internal>() + internal.labels.bytes() + ids * size_of::<NodeId>()
            }
            Kind::PagedOut(subtree) => size_of_val(&**subtree),
            Kind::Dissolved => 0,
        };
        size_of::<Self>() + pages + if self.filtered { filters } else { 0 } + inner
    }
}

impl Tree {
    /// The memory that its nodes and pivots take.
    pub fn bytes(&self) -> usize {
        let names = self.names.capacity() * 15;
        self.node_bytes + self.nodes.bytes() + self.homes.bytes() + names
    }

    /// About what this many pivots take in memory, each with a leaf of one page.
    pub fn bytes_for(&self, pivots: u64) -> usize {
        let each = size_of::<Node>() + size_of::<BufferPage>() + 64 + self.width;
        usize::try_from(pivots).unwrap_or(usize::MAX).saturating_mul(each)
    }

    pub fn is_paged_out(&self, node: NodeId) -> bool {
        matches!(self.node(node).kind, Kind::PagedOut(_))
    }

    /// Notes that a query has come to this node, so that its path is among the last to go.
    pub fn note_use(&mut self, mut node: NodeId) {
        self.uses += 1;
        loop {
            let held = &mut self.nodes[node];
            if let Kind::Internal(internal) = &mut held.kind {
                internal.used = self.uses;
            }
            if node == ROOT {
                return;
            }
            node = held.parent;
        }
    }

    /// Pages nodes out until the tree takes at most `most` bytes, and says how many. Those used
    /// longest ago go first. What is pinned or not stored yet stays, and so do the ids in `held`.
    pub fn page_out(&mut self, most: usize, pins: &[&Pins], held: &[NodeId]) -> u64 {
        let mut kept: HashSet<NodeId> = held.iter().map(|&node| self.node(node).parent).collect();
        kept.insert(ROOT);
        for Pins { nodes, pivots, samples } in pins {
            let labels = samples.iter().flat_map(|sample| sample.labels.chunks_exact(self.width));
            let named = labels.filter_map(|label| self.pivot_named(label));
            kept.extend(pivots.iter().copied().chain(named).map(|pivot| self.home(pivot).0));
            kept.extend(nodes.iter().flat_map(|&node| self.path(node)));
        }
        for node in std::mem::take(&mut self.dissolved) {
            if kept.contains(&node) || self.node(node).dirty {
                self.dissolved.push(node);
            } else {
                self.remove_node(node);
            }
        }
        let stored = |node: NodeId| {
            let internal = self.internal(node)?;
            let stays = self.node(node).dirty || self.drafted.contains(&internal.record);
            (!stays && !kept.contains(&node)).then_some((internal.used, node))
        };
        let mut by_use: Vec<_> = self.walk(ROOT, 0).filter_map(stored).collect();
        // A node was used no earlier than its children, which thus come before it.
        by_use.reverse();
        by_use.sort_by_key(|&(used, _)| used);
        let mut gone = 0;
        for (_, node) in by_use {
            if self.bytes() <= most {
                break;
            }
            if self.children(node).iter().all(|&child| self.internal(child).is_none()) {
                self.forget_below(node);
                gone += 1;
            }
        }
        self.nodes.shrink();
        self.homes.shrink();
        gone
    }

    fn forget_below(&mut self, node: NodeId) {
        let subtree = Box::new(self.subtree(node));
        let Internal { pivots, labels, children, .. } = self.take_internal(node);
        for (pivot, label) in pivots.into_iter().zip(labels.labels.chunks_exact(self.width)) {
            if self.names.get(&name(label)) == Some(&pivot) {
                self.names.remove(&name(label));
            }
            self.homes.remove(pivot.index());
        }
        if self.names.len() < self.names.capacity() / 4 {
            self.names.shrink_to_fit();
        }
        children.into_iter().for_each(|child| self.remove_node(child));
        let held = &mut self.nodes[node];
        (held.kind, held.filtered) = (Kind::PagedOut(subtree), false);
        held.buffer = Default::default();
        self.weigh(node);
    }

    fn remove_node(&mut self, node: NodeId) {
        self.node_bytes -= self.nodes.remove(node).weight as usize;
    }

    /// Brings the account of memory up to date with a node.
    pub(super) fn weigh(&mut self, node: NodeId) {
        let held = &mut self.nodes[node];
        let weight = u32::try_from(held.bytes()).unwrap_or(u32::MAX);
        self.node_bytes = self.node_bytes - held.weight as usize + weight as usize;
        held.weight = weight;
    }
}
