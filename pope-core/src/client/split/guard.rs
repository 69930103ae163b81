//! The client as a comparison oracle: it checks each step of a descent, and only then answers.
//!
//! The paper's "Privacy against a malicious server" is enforced here. Nothing that the server says
//! about the tree is trusted; the guard builds its own picture from authenticated pivots.

use crate::Result;
use crate::cipher::Opener;
use crate::client::interval::Interval;
use crate::client::link::rules::broken;
use crate::limits::LABEL_TAG_BYTES;
use crate::protocol::{Hint, Labels, Node, PivotName, Step, varint};
use std::ops::Range;

/// Sixteen bytes of a plaintext label, as a number. WebAssembly has no instruction that swaps bytes,
/// so each label is converted once and not at each comparison.
pub(super) type Block = u128;

/// A part of the order, numbered as the protocol says: the labels above pivot `lo`, up to and including pivot `hi`.
#[derive(Clone)]
struct Slot {
    lo: Option<usize>,
    hi: Option<usize>,
    /// The endpoints that lie in it.
    endpoints: Range<usize>,
    parent: usize,
    depth: u16,
    /// The pivots that divide it, which are none until they do, and the first of its parts.
    pivots: Range<usize>,
    first: usize,
}

/// An [`Interval`], in blocks.
struct RankRange {
    lo: Option<Vec<Block>>,
    hi: Option<Vec<Block>>,
}

/// A node of a step that has passed the guard.
pub(super) struct Learnt<'a> {
    pub pivots: Vec<(&'a [u8], PivotName)>,
    /// For a sample, the ends of its leaf. The tree has no other pivot between them.
    pub leaf: Option<[Option<&'a [u8]>; 2]>,
}

/// The client's picture of one descent.
pub(super) struct Guard {
    index: usize,
    /// The blocks in a label.
    blocks: usize,
    fanout: usize,
    /// Points in ascending order. An endpoint lies before a label that equals it, so a value with
    /// zeros for its tie-breaking bits lies before all of its ties: the paper's origin bits.
    endpoints: Vec<Vec<Block>>,
    /// If the query lets the server follow one rank as well, where that rank must lie.
    rank_range: Option<RankRange>,
    /// Whether the server has divided a slot that holds no endpoint.
    followed_rank: bool,
    /// How many more nodes deep each endpoint may go, as of the last restart.
    allowance: u16,
    slots: Vec<Slot>,
    /// Plaintext pivots, back to back in both forms, and their names.
    pivots: Vec<Block>,
    pivot_bytes: Vec<u8>,
    names: Vec<PivotName>,
    /// The last slot divided for the rank. The next must lie inside it.
    rank: usize,
    /// The slots that the current step divided, and how many labels it may still stream.
    step: Vec<usize>,
    unrouted: u64,
}

impl Guard {
    pub fn new(
        index: u8,
        width: usize,
        fanout: u8,
        endpoints: &[Vec<u8>],
        rank_range: Option<&Interval>,
        allowance: u16,
    ) -> Self {
        let mut guard = Self {
            index: index.into(),
            blocks: width / size_of::<Block>(),
            fanout: fanout.into(),
            endpoints: endpoints.iter().map(|endpoint| to_blocks(endpoint)).collect(),
            rank_range: rank_range.map(|Interval { lo, hi }| RankRange {
                lo: lo.as_deref().map(to_blocks),
                hi: hi.as_deref().map(to_blocks),
            }),
            followed_rank: false,
            allowance,
            slots: Vec::new(),
            pivots: Vec::new(),
            pivot_bytes: Vec::new(),
            names: Vec::new(),
            rank: 0,
            step: Vec::new(),
            unrouted: 0,
        };
        guard.restart();
        guard
    }

    /// The levels that each endpoint has left.
    pub fn allowance(&self) -> u16 {
        self.allowance - self.slots.iter().map(|slot| slot.depth).max().unwrap_or(0)
    }

    pub fn followed_rank(&self) -> bool {
        self.followed_rank
    }

    /// Where the descent has brought each endpoint, if it has begun.
    pub fn hints(&self) -> Option<Vec<Hint>> {
        let name = |pivot: Option<usize>| pivot.map(|pivot| self.names[pivot]);
        let hint = |slot: usize| Hint {
            below: name(self.slots[slot].lo),
            above: name(self.slots[slot].hi),
        };
        (self.slots.len() > 1).then(|| self.endpoint_slots().map(hint).collect())
    }

    /// Checks a step's nodes, and gives the order of each sample.
    pub fn begin_step(&mut self, opener: &Opener, step: &Step) -> Result<Vec<u8>> {
        if step.restart {
            self.restart();
        }
        if step.nodes.is_empty() {
            return Err(broken("sent a step with no node"));
        }
        self.step.clear();
        self.unrouted = step.total;
        let mut orders = Vec::new();
        for node in &step.nodes {
            self.check_path(node.slot as usize)?;
            self.cut_slot(opener, node, &mut orders)?;
            self.step.push(node.slot as usize);
        }
        Ok(orders)
    }

    /// The pivots of the step that was just begun.
    pub fn learnt(&self, step: &Step) -> Vec<Learnt<'_>> {
        let width = self.blocks * size_of::<Block>();
        let bytes = |pivot: usize| &self.pivot_bytes[pivot * width..][..width];
        let learnt = |node: &Node| {
            let Slot { lo, hi, pivots, .. } = self.slots[node.slot as usize].clone();
            Learnt {
                pivots: pivots.map(|pivot| (bytes(pivot), self.names[pivot])).collect(),
                leaf: node.sample.then(|| [lo, hi].map(|end| end.map(bytes))),
            }
        };
        step.nodes.iter().map(learnt).collect()
    }

    /// The undivided slot that holds each endpoint.
    pub fn endpoint_slots(&self) -> impl Iterator<Item = usize> {
        self.endpoints.iter().map(|endpoint| self.descend(0, endpoint, self.blocks))
    }

    /// Checks a frame, given the plaintexts of its runs. Gives the slot of each label, and their number.
    pub fn route(&mut self, frame: &Labels, runs: &[Vec<Block>]) -> Result<(Vec<u8>, u64)> {
        let (mut answer, mut count) = (Vec::new(), 0);
        for (run, labels) in frame.runs.iter().zip(runs) {
            let slot = *self
                .step
                .get(run.node as usize)
                .ok_or_else(|| broken("streamed labels for no node"))?;
            count += (labels.len() / self.blocks) as u64;
            answer.reserve(labels.len() / self.blocks);
            // With the width a constant, the usual case compiles to plain 128-bit comparisons.
            let inside = match self.blocks {
                1 => self.partition(slot, labels, 1, &mut answer),
                blocks => self.partition(slot, labels, blocks, &mut answer),
            };
            if !inside {
                return Err(broken("streamed a label from outside its node's interval"));
            }
        }
        if count > self.unrouted || (count == 0 && !frame.last) {
            return Err(broken("streamed more than it announced"));
        }
        self.unrouted -= count;
        Ok((answer, count))
    }

    /// Whether a frame that has been routed takes no label from an internal node to the slots of a
    /// range: those of its endpoints, and all between. The server can tell that from the answer. It
    /// could not tell whether a label is in the range itself, so that must not count.
    pub fn misses(
        &self,
        [lower, upper]: [bool; 2],
        nodes: &[Node],
        frame: &Labels,
        runs: &[Vec<Block>],
    ) -> bool {
        let lo = self.endpoint_slots().next().filter(|_| lower).and_then(|at| self.slots[at].lo);
        let hi = self.endpoint_slots().last().filter(|_| upper).and_then(|at| self.slots[at].hi);
        let hits = |label: &[Block]| {
            lo.is_none_or(|lo| self.passes(label, lo, self.blocks))
                & hi.is_none_or(|hi| !self.passes(label, hi, self.blocks))
        };
        frame.runs.iter().zip(runs).all(|(run, labels)| {
            nodes[run.node as usize].sample || !labels.chunks_exact(self.blocks).any(hits)
        })
    }

    fn restart(&mut self) {
        self.allowance = self.allowance();
        let endpoints = 0..self.endpoints.len();
        self.slots = vec![Slot {
            lo: None,
            hi: None,
            endpoints,
            parent: 0,
            depth: 0,
            pivots: 0..0,
            first: 0,
        }];
        self.pivots.clear();
        self.pivot_bytes.clear();
        self.names.clear();
        self.rank = 0;
    }

    /// A slot may be divided once, if it holds an endpoint or continues the one path to a rank.
    fn check_path(&mut self, number: usize) -> Result<()> {
        let off_path = || broken("took a step off the query's path");
        let slot =
            self.slots.get(number).filter(|slot| slot.pivots.is_empty()).ok_or_else(off_path)?;
        if slot.depth >= self.allowance {
            return Err(broken("asked for more steps than any query needs"));
        }
        if slot.endpoints.is_empty() {
            let mut outer = number;
            while outer > self.rank {
                outer = self.slots[outer].parent;
            }
            if outer != self.rank || !self.may_hold_rank(slot) {
                return Err(off_path());
            }
            (self.rank, self.followed_rank) = (number, true);
        }
        Ok(())
    }

    fn may_hold_rank(&self, slot: &Slot) -> bool {
        let Some(RankRange { lo: Some(lo), hi }) = &self.rank_range else { return false };
        let is_below = |pivot, point: &[Block]| less(self.pivot(pivot), point, self.blocks);
        let before = slot.hi.is_some_and(|pivot| is_below(pivot, lo));
        let after = slot.lo.zip(hi.as_ref()).is_some_and(|(pivot, hi)| !is_below(pivot, hi));
        !before && !after
    }

    /// Opens a node's pivots, sorts them if they are a sample, and cuts the node's slot at them.
    fn cut_slot(&mut self, opener: &Opener, node: &Node, orders: &mut Vec<u8>) -> Result<()> {
        let (number, blocks) = (node.slot as usize, self.blocks);
        let width = blocks * size_of::<Block>();
        let sealed_width = width + LABEL_TAG_BYTES;
        let count = node.pivots.len() / sealed_width;
        if !(1..=self.fanout).contains(&count) {
            return Err(broken("sent a node with no pivot or more than L"));
        }
        let mut bytes = Vec::new();
        opener.open_labels(self.index, &node.pivots, &mut bytes)?;
        let opened = to_blocks(&bytes);
        let label = |at: usize| &opened[at * blocks..][..blocks];
        let mut order: Vec<u8> = (0..count as u8).collect();
        if node.sample {
            // An insertion sort, whose work depends only on the order that the answer reveals.
            for next in 1..count {
                let place = order[..next]
                    .partition_point(|&at| less(label(at.into()), label(next), blocks));
                order[place..=next].rotate_right(1);
            }
            orders.extend_from_slice(&order);
        }
        let start = self.names.len();
        for at in order.into_iter().map(usize::from) {
            self.pivots.extend_from_slice(label(at));
            self.pivot_bytes.extend_from_slice(&bytes[at * width..][..width]);
            self.names.push(std::array::from_fn(|byte| node.pivots[at * sealed_width + byte]));
        }

        let (whole, first) = (self.slots[number].clone(), self.slots.len());
        let mut from = whole.endpoints.start;
        for part in 0..=count {
            let lo = if part == 0 { whole.lo } else { Some(start + part - 1) };
            let hi = if part == count { whole.hi } else { Some(start + part) };
            if lo.zip(hi).is_some_and(|(lo, hi)| !less(self.pivot(lo), self.pivot(hi), blocks)) {
                return Err(broken(
                    "sent a pivot out of order or from outside its node's interval",
                ));
            }
            let up_to_hi =
                |endpoint: &Vec<Block>| hi.is_none_or(|hi| !less(self.pivot(hi), endpoint, blocks));
            let to = from + self.endpoints[from..whole.endpoints.end].partition_point(up_to_hi);
            let (endpoints, depth) = (from..to, whole.depth + 1);
            self.slots.push(Slot {
                lo,
                hi,
                endpoints,
                parent: number,
                depth,
                pivots: 0..0,
                first: 0,
            });
            from = to;
        }
        (self.slots[number].pivots, self.slots[number].first) = (start..start + count, first);
        Ok(())
    }

    /// Appends the slot of each label, and says whether all of them lie in slot `number`.
    #[inline(always)]
    fn partition(
        &self,
        number: usize,
        labels: &[Block],
        blocks: usize,
        answer: &mut Vec<u8>,
    ) -> bool {
        let slot = &self.slots[number];
        let (mut inside, mut size) = (true, slot.pivots.len());
        // Each comparison of a search waits for the last. All labels take each step of this first
        // search together, so that the processor can overlap them.
        let mut bases = vec![slot.pivots.start; labels.len() / blocks];
        while size > 1 {
            let (half, mut at) = (size / 2, 0);
            for base in &mut bases {
                let passes = self.passes(&labels[at..], *base + half - 1, blocks);
                *base += half * usize::from(passes);
                at += blocks;
            }
            size -= half;
        }
        let mut rest = labels;
        for base in bases {
            let label;
            (label, rest) = rest.split_at(blocks);
            if let Some(lo) = slot.lo {
                inside &= self.passes(label, lo, blocks);
            }
            if let Some(hi) = slot.hi {
                inside &= !self.passes(label, hi, blocks);
            }
            let part = base + usize::from(self.passes(label, base, blocks)) - slot.pivots.start;
            varint::put(
                answer,
                (self.descend(slot.first + part, label, blocks) - slot.first) as u64,
            );
        }
        inside
    }

    /// The undivided slot that holds a label, from one that does.
    #[inline(always)]
    fn descend(&self, mut number: usize, label: &[Block], blocks: usize) -> usize {
        loop {
            let slot = &self.slots[number];
            let (mut base, mut size) = (slot.pivots.start, slot.pivots.end - slot.pivots.start);
            if size == 0 {
                return number;
            }
            // Labels come in random order, so a search without branches is much the quicker.
            while size > 1 {
                let half = size / 2;
                base += half * usize::from(self.passes(label, base + half - 1, blocks));
                size -= half;
            }
            base += usize::from(self.passes(label, base, blocks));
            number = slot.first + base - slot.pivots.start;
        }
    }

    #[inline(always)]
    fn passes(&self, label: &[Block], pivot: usize, blocks: usize) -> bool {
        less(&self.pivots[pivot * blocks..], label, blocks)
    }

    fn pivot(&self, pivot: usize) -> &[Block] {
        &self.pivots[pivot * self.blocks..][..self.blocks]
    }
}

pub(super) fn to_blocks(labels: &[u8]) -> Vec<Block> {
    labels.as_chunks().0.iter().map(|bytes| Block::from_be_bytes(*bytes)).collect()
}

/// Compares the first `blocks` of two labels. The work is the same whether or not they tie.
#[inline(always)]
fn less(a: &[Block], b: &[Block], mut blocks: usize) -> bool {
    let mut less = false;
    while blocks > 0 {
        blocks -= 1;
        less = (a[blocks] < b[blocks]) | ((a[blocks] == b[blocks]) & less);
    }
    less
}
