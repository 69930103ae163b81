//! What a query has shown its client, and what to show it next.
//!
//! This mirrors the client's guard, so that an honest server never asks for more than it allows.

use crate::limits;
use crate::tree::{Entries, Gap, NodeId, PivotId, Span, Tree, View};
use std::sync::Arc;

/// A step takes no further node once it has this many bytes of pivots.
const STEP_BYTES: usize = 1 << 20;

/// Something to descend towards.
#[derive(Clone, Copy)]
pub struct SplitTarget {
    /// Where it is known to lie.
    pub gap: Gap,
    /// Whether it is a rank, which the client cannot check, and not one of its endpoints.
    pub rank: bool,
}

/// A node of the next step.
pub struct PlannedNode {
    /// The slot that it divides, and the first of the slots that it makes.
    pub slot: usize,
    pub first: usize,
    /// Sealed, and sorted unless they are a sample.
    pub pivots: Vec<u8>,
    pub sample: Option<Arc<Entries>>,
    /// The node whose buffer is to be routed. If the slot's own node has dissolved, there is none,
    /// and the pivots are those that lie in the slot now.
    pub source: Option<NodeId>,
}

/// A part of the order, under the number that the protocol gives it.
struct Slot {
    gap: Gap,
    /// The node that had exactly this gap when the slot was made.
    node: Option<NodeId>,
    parent: usize,
    depth: u16,
    /// The first of its parts and the pivots between them, which a sample lacks until it is sorted.
    parts: Option<(usize, Vec<PivotId>)>,
}

pub struct Frontier {
    slots: Vec<Slot>,
    /// How many more nodes deep the client will go for each endpoint, as of the last restart.
    allowance: u16,
    /// The last slot divided for a rank. The next must lie inside it.
    rank: usize,
}

impl Frontier {
    pub fn new(allowance: u16) -> Self {
        let whole = Slot { gap: Gap::default(), node: None, parent: 0, depth: 0, parts: None };
        Self { slots: vec![whole], allowance, rank: 0 }
    }

    /// Plans a step, and says whether it restarts. It has no nodes if nothing more can be done.
    pub fn plan(&mut self, view: View<'_>, targets: &[SplitTarget]) -> (bool, Vec<PlannedNode>) {
        let fanout = view.tree.fanout as u8;
        let left = self.allowance - self.slots.iter().map(|slot| slot.depth).max().unwrap_or(0);
        // The allowance covers three passes down the tallest tree, and then the leaf splits. Once
        // more than two passes' worth is spent, what is left may not cover starting again.
        let can_afford_restart = left + 2 * limits::height(fanout) >= limits::steps(fanout);
        let restart =
            can_afford_restart && targets.iter().any(|&target| self.is_overtaken(view, target));
        if restart {
            *self = Self::new(left);
        }
        let mut step = Vec::new();
        let mut bytes = 0;
        for &target in targets {
            let span = view.tree.span(target.gap);
            let mut from = 0;
            while let Some(slot) = self.slot_of(view.tree, &span, from) {
                let full = bytes >= STEP_BYTES || step.len() == limits::STEP_NODES;
                let stray = target.rank && !self.is_inside(slot, self.rank);
                if full || stray || self.slots[slot].depth >= self.allowance {
                    break;
                }
                let Some(planned) = self.divide_slot(view, slot) else { break };
                bytes += planned.pivots.len();
                step.push(planned);
                from = slot;
                if target.rank {
                    self.rank = slot;
                }
            }
        }
        (restart, step)
    }

    /// Fills in the slots of a sample, now that its pivots are sorted and in the tree.
    pub fn sorted(&mut self, tree: &Tree, planned: &PlannedNode, pivots: Vec<PivotId>) {
        let gap = self.slots[planned.slot].gap;
        let children = planned
            .source
            .filter(|&node| tree.list(node) == pivots)
            .map(|node| tree.children(node));
        for part in 0..=pivots.len() {
            let slot = &mut self.slots[planned.first + part];
            (slot.gap, slot.node) =
                (gap.part(&pivots, part), children.map(|children| children[part]));
        }
        self.slots[planned.slot].parts = Some((planned.first, pivots));
    }

    /// The pivots that the client has been shown, without those of samples that are unsorted.
    pub fn pivots(&self) -> impl Iterator<Item = PivotId> {
        self.slots.iter().flat_map(|slot| &slot.parts).flat_map(|(_, pivots)| pivots).copied()
    }

    pub fn slots(&self) -> usize {
        self.slots.len()
    }

    /// The gap of a slot that the client named, if it is undivided and inside the slot `within`.
    pub fn answer(&self, slot: usize, within: usize) -> Option<Gap> {
        let held = self.slots.get(slot)?;
        (held.parts.is_none() && self.is_inside(slot, within)).then_some(held.gap)
    }

    /// The node that takes the entries of a slot.
    pub fn destination(&self, tree: &Tree, slot: usize) -> NodeId {
        tree.destination(self.slots[slot].gap, self.slots[slot].node)
    }

    /// Whether other queries have left work for this target above what the client has been shown.
    fn is_overtaken(&self, view: View<'_>, target: SplitTarget) -> bool {
        let tree = view.tree;
        if self.slots.len() == 1 {
            return false;
        }
        let slot = self.slot_of(tree, &tree.span(target.gap), 0);
        let Some(slot) = slot.filter(|&slot| !target.rank || self.is_inside(slot, self.rank))
        else {
            return true;
        };
        let gap = self.slots[slot].gap;
        tree.path(tree.cover(gap)).any(|node| tree.gap(node) != gap && view.buffered(node) > 0)
    }

    /// The undivided slot that holds all of a span, looking down from one that does. There is none
    /// if a pivot that the client has been shown lies inside the span, or a sample is still unsorted.
    fn slot_of(&self, tree: &Tree, span: &Span, mut slot: usize) -> Option<usize> {
        while let Some((first, pivots)) = &self.slots[slot].parts {
            let part = pivots.partition_point(|&pivot| tree.address(pivot) < span.hi);
            let starts_in_part =
                part.checked_sub(1).is_none_or(|before| tree.address(pivots[before]) <= span.lo);
            let on_pivot = span.lo == span.hi
                && pivots.get(part).is_some_and(|&next| tree.address(next) == span.hi);
            if pivots.is_empty() || !starts_in_part || on_pivot {
                return None;
            }
            slot = first + part;
        }
        Some(slot)
    }

    fn is_inside(&self, mut slot: usize, outer: usize) -> bool {
        while slot > outer {
            slot = self.slots[slot].parent;
        }
        slot == outer
    }

    /// Plans the node that divides a slot, unless the tree has nothing to divide it by.
    fn divide_slot(&mut self, view: View<'_>, slot: usize) -> Option<PlannedNode> {
        let tree = view.tree;
        let Slot { gap, depth, .. } = self.slots[slot];
        let (node, inside) = tree.cover_with_pivots(gap);
        let source = (tree.gap(node) == gap).then_some(node);
        let pivots = tree.list(node)[inside.clone()].to_vec();
        let sample =
            source.filter(|&node| view.is_oversized(node)).and_then(|node| tree.sample(node));
        let labels = match sample {
            Some(sample) => sample.labels.clone(),
            None if pivots.is_empty() => return None,
            None => tree.pivot_labels(node, inside.clone()).to_vec(),
        };
        let first = self.slots.len();
        for part in 0..=labels.len() / tree.width {
            let gap = if sample.is_some() { gap } else { gap.part(&pivots, part) };
            let child = tree.children(node).get(inside.start + part).copied();
            let node = child.filter(|&child| tree.gap(child) == gap);
            self.slots.push(Slot { gap, node, parent: slot, depth: depth + 1, parts: None });
        }
        self.slots[slot].parts = Some((first, pivots));
        Some(PlannedNode { slot, first, pivots: labels, sample: sample.cloned(), source })
    }
}
