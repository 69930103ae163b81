//! Counting in the tree as of a query's snapshot.

use super::order::Span;
use super::{Gap, NodeId, PivotId, ROOT, Tree, broken};
use crate::protocol::Direction;
use std::collections::HashMap;

/// The entries that other queries have brought into the tree since a snapshot.
#[derive(Default)]
pub struct Newer {
    buffers: HashMap<NodeId, u64>,
    subtrees: HashMap<NodeId, u64>,
}

impl Newer {
    pub fn add(&mut self, tree: &Tree, node: NodeId, entries: u64) {
        if !tree.is_paged_out(node) {
            *self.buffers.entry(node).or_default() += entries;
        }
        for ancestor in tree.path(node) {
            *self.subtrees.entry(ancestor).or_default() += entries;
        }
    }
}

/// The tree without the entries that are newer than a snapshot.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub tree: &'a Tree,
    pub newer: &'a Newer,
}

/// How endpoints divide the tree. Region `i` lies between endpoints `i - 1` and `i`.
pub struct Survey {
    /// For each region, the subtrees that lie wholly in it.
    pub subtrees: Vec<Vec<NodeId>>,
    /// The entries of those subtrees.
    pub counts: Vec<u64>,
    /// The nodes whose own buffers may reach into several regions. If one is paged out, so may all
    /// that lies below it.
    pub boundary: Vec<NodeId>,
}

impl View<'_> {
    /// The entries in a subtree.
    pub fn count(self, node: NodeId) -> u64 {
        without(self.tree.node(node).count, self.newer.subtrees.get(&node))
    }

    /// The entries in a node's own buffer.
    pub fn buffered(self, node: NodeId) -> u64 {
        without(self.tree.node(node).buffer.count, self.newer.buffers.get(&node))
    }

    /// Whether a node is a leaf with more than L entries, and may have something to split by.
    pub fn is_oversized(self, node: NodeId) -> bool {
        self.tree.is_leaf(node)
            && self.buffered(node) > self.tree.fanout as u64
            && self.tree.sample(node).is_none_or(|sample| !sample.is_empty())
    }

    /// Whether the paper's Split has more to do for an endpoint that is known to lie in this gap.
    pub fn needs_split(self, gap: Gap) -> bool {
        let node = self.tree.cover(gap);
        let undecided = !self.tree.is_leaf(node) && !gap.is_point();
        let unrouted = |node| !self.tree.is_leaf(node) && self.buffered(node) > 0;
        undecided || self.is_oversized(node) || self.tree.path(node).any(unrouted)
    }

    /// Sorts the tree's nodes into regions by these endpoints, which ascend.
    pub fn survey(self, endpoints: &[Gap]) -> Survey {
        let spans: Vec<Span> = endpoints.iter().map(|&gap| self.tree.span(gap)).collect();
        let regions = endpoints.len() + 1;
        let mut survey = Survey {
            subtrees: vec![Vec::new(); regions],
            counts: vec![0; regions],
            boundary: Vec::new(),
        };
        // Each node comes with the endpoints that reach into its parent, and a count of those before.
        let everything = self.tree.span(Gap::default());
        let mut stack = vec![(ROOT, everything, Vec::new(), spans.iter().collect::<Vec<_>>(), 0)];
        while let Some((node, span, mut turns, near, before)) = stack.pop() {
            let before = before + near.iter().filter(|endpoint| endpoint.hi <= span.lo).count();
            let near: Vec<&Span> =
                near.into_iter().filter(|endpoint| endpoint.overlaps(&span)).collect();
            if near.is_empty() {
                survey.subtrees[before].push(node);
                survey.counts[before] += self.count(node);
                continue;
            }
            survey.boundary.push(node);
            let children = self.tree.children(node);
            // One span is moved along the children, since most of them need no copy of it.
            let mut part = Span { lo: Vec::new(), hi: span.lo };
            turns.push(0);
            let depth = turns.len() - 1;
            for (index, &child) in children.iter().enumerate() {
                turns[depth] = 2 * index as u16 + 1;
                std::mem::swap(&mut part.lo, &mut part.hi);
                part.hi.clone_from(if index + 1 == children.len() { &span.hi } else { &turns });
                if near.iter().any(|endpoint| endpoint.overlaps(&part)) {
                    turns[depth] -= 1;
                    stack.push((child, part.clone(), turns.clone(), near.clone(), before));
                } else {
                    let region =
                        before + near.iter().filter(|endpoint| endpoint.hi <= part.lo).count();
                    survey.subtrees[region].push(child);
                    survey.counts[region] += self.count(child);
                }
            }
        }
        survey
    }

    /// The most entries that can come before a pivot, going in this direction.
    pub fn most_before(self, pivot: PivotId, direction: Direction) -> u64 {
        let after =
            self.survey(&[Gap::at(pivot)]).counts[usize::from(direction == Direction::Ascending)];
        without(self.count(ROOT), Some(&after))
    }

    /// Follows a 1-based rank down the subtree counts, as far as they are exact, or until a subtree
    /// has no more than `enough` entries. At least `rank` entries come before that node's far end.
    /// It also stops at a node that is paged out.
    pub fn seek(self, mut rank: u64, direction: Direction, enough: u64) -> NodeId {
        let mut node = ROOT;
        while let children @ [_, ..] = self.tree.children(node)
            && self.count(node) > enough
            && self.buffered(node) == 0
        {
            for passed in 0..children.len() {
                node = match direction {
                    Direction::Ascending => children[passed],
                    Direction::Descending => children[children.len() - 1 - passed],
                };
                if rank <= self.count(node) || passed + 1 == children.len() {
                    break;
                }
                rank -= self.count(node);
            }
        }
        node
    }
}

fn without(count: u64, part: Option<&u64>) -> u64 {
    let rest = count.checked_sub(part.copied().unwrap_or(0));
    rest.unwrap_or_else(|| broken("a node counts fewer entries than it has"))
}
