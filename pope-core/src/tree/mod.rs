//! The POPE tree of one index: pivots, buffers and subtree counts. It does no IO.
//!
//! The paper's main invariant holds: each entry lies in the [`Gap`] of the node whose buffer has
//! it. A node's gap never changes, and neither does the order of two pivots. So a client's answer
//! is true whenever it arrives, and queries need no lock while they wait for one.
//!
//! Code that finds an invariant broken panics through [`broken`], and does not guess. The engine
//! catches that, and starts the tree again.

mod buffer;
mod check;
mod draft;
mod leakage;
mod order;
mod paging;
mod rebalance;
mod record;
mod seal;
mod table;
#[cfg(test)]
mod tests;
mod view;

pub use buffer::{BufferPage, Entries, Source};
pub use draft::Draft;
pub use leakage::Tally;
pub use order::Span;
pub use paging::{Pins, Tour};
pub use record::Subtree;
pub use seal::{Cover, Seal, Sealing};
pub use view::{Newer, Survey, View};

use crate::store::Extent;
use buffer::{Buffer, Filter};
use std::collections::{HashMap, HashSet};
use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;
use table::Table;

/// The bytes of labels in a full page of a buffer.
const PAGE_BYTES: usize = 32 << 10;

/// An id lasts until its node or pivot is paged out, and may then be given to another.
pub type NodeId = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PivotId(NonZeroU32);

impl PivotId {
    fn index(self) -> u32 {
        self.0.get() - 1
    }
}

/// Where a pivot is: in which node's list, and at which place.
#[derive(Clone, Copy, Debug, Default)]
struct Home {
    node: NodeId,
    at: u16,
}

/// The root keeps its id as the tree grows.
pub const ROOT: NodeId = 0;

/// The labels above `lo`, up to and including `hi`. `None` is that end of the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gap {
    pub lo: Option<PivotId>,
    pub hi: Option<PivotId>,
}

impl Gap {
    /// The place right after a pivot, which holds no label.
    pub fn at(pivot: PivotId) -> Self {
        Self { lo: Some(pivot), hi: Some(pivot) }
    }

    pub fn is_point(self) -> bool {
        self.lo.is_some() && self.lo == self.hi
    }

    /// One of the parts that these pivots divide the gap into.
    pub fn part(self, pivots: &[PivotId], part: usize) -> Self {
        Self {
            lo: part.checked_sub(1).map(|before| pivots[before]).or(self.lo),
            hi: pivots.get(part).copied().or(self.hi),
        }
    }
}

#[derive(Debug, Default)]
struct Node {
    gap: Gap,
    /// For a dissolved node, the one that took its place. The root's is itself.
    parent: NodeId,
    buffer: Buffer,
    /// The entries in the whole subtree.
    count: u64,
    /// No position in the subtree is greater.
    newest: u64,
    kind: Kind,
    /// Whether its record differs from the checkpoint's. Its ancestors' then do too.
    dirty: bool,
    /// Whether any of its pages has been given a filter.
    filtered: bool,
    /// Its part of the tree's `node_bytes`.
    weight: u32,
}

#[derive(Debug)]
enum Kind {
    /// A leaf keeps the sample that it was asked to split by, so that queries that meet there ask
    /// about the same pivots.
    Leaf(Option<Arc<Entries>>),
    Internal(Box<Internal>),
    /// An internal node that is only in the checkpoint, with its buffer and all below it.
    PagedOut(Box<Subtree>),
    Dissolved,
}

impl Default for Kind {
    fn default() -> Self {
        Self::Leaf(None)
    }
}

#[derive(Debug, Default)]
struct Internal {
    /// The paper's list.
    pivots: Vec<PivotId>,
    /// The pivots themselves. Each is a copy: its entry stays in a buffer.
    labels: Entries,
    children: Vec<NodeId>,
    /// It was split or halved, and is waiting to dissolve into its parent.
    provisional: bool,
    /// The id of its record in the checkpoint, or 0 if it has none yet. The root's is always 0.
    record: u64,
    /// The pivots in the whole subtree.
    below: u64,
    /// The tree's `uses` when a query last came through it.
    used: u64,
}

#[derive(Debug)]
pub struct Tree {
    /// Random, and new when the index starts again.
    pub id: u64,
    /// The paper's L.
    pub fanout: usize,
    /// The bytes of a sealed label.
    pub width: usize,
    /// The tree has every row below `rows`, less those of the first `deletes` deletes.
    watermark: Extent,
    nodes: Table<Box<Node>>,
    /// The dissolved nodes that are still in `nodes`, since a query may hold their ids.
    dissolved: Vec<NodeId>,
    /// By the index of each pivot that is in memory.
    homes: Table<Home>,
    /// Those pivots, by the first eight bytes of their tags.
    names: HashMap<[u8; 8], PivotId>,
    node_bytes: usize,
    uses: u64,
    /// The records of a draft that is not stored yet.
    drafted: HashSet<u64>,
    next_key: u64,
    next_id: u64,
    unsaved: Unsaved,
    /// Absent if its checkpoint is in clear.
    sealing: Option<Sealing>,
}

/// What the next checkpoint has to do.
#[derive(Debug, Default)]
struct Unsaved {
    nodes: Vec<NodeId>,
    dead_nodes: Vec<u64>,
    dead_buffers: Vec<u64>,
    resident: usize,
}

impl Tree {
    /// The paper's Setup: a root with an empty buffer and no list.
    pub fn new(id: u64, fanout: usize, width: usize, sealing: Option<Sealing>) -> Self {
        let mut tree = Self {
            id,
            fanout,
            width,
            watermark: Extent::default(),
            nodes: Table::new(),
            dissolved: Vec::new(),
            homes: Table::new(),
            names: HashMap::new(),
            node_bytes: 0,
            uses: 0,
            drafted: HashSet::new(),
            next_key: 0,
            next_id: first_id(id),
            unsaved: Unsaved::default(),
            sealing,
        };
        tree.add_node(Gap::default(), ROOT);
        tree
    }

    /// The paper's Insert, in bulk: the log up to `rows` joins the root's buffer, unread.
    pub fn insert_up_to(&mut self, rows: u64) {
        let capacity = self.page_capacity() as u64;
        while self.watermark.rows < rows {
            let oldest = self.watermark.rows;
            let key = self.new_key();
            let buffer = &mut self.nodes[ROOT].buffer;
            let grown = buffer.pages.back_mut().filter(|page| {
                let open = matches!(page.source, Source::Log) && !page.frozen;
                open && page.newest + 1 == oldest && u64::from(page.count) < capacity
            });
            let room = capacity - grown.as_ref().map_or(0, |page| u64::from(page.count));
            let count = room.min(rows - oldest);
            let newest = oldest + count - 1;
            if let Some(page) = grown {
                (page.count, page.newest) = (page.count + count as u32, newest);
                buffer.count += count;
            } else {
                let (count, source) = (count as u32, Source::Log);
                buffer.add(BufferPage {
                    key,
                    id: 0,
                    count,
                    oldest,
                    newest,
                    source,
                    frozen: false,
                    filter: None,
                });
            }
            self.watermark.rows += count;
            self.recount(ROOT, count as i64, newest);
        }
    }

    /// Appends a range of entries to a node's buffer.
    pub fn push(&mut self, node: NodeId, entries: &Entries, range: Range<usize>) {
        let (capacity, width) = (self.page_capacity(), self.width);
        if self.is_paged_out(node) {
            broken("entries are moved to a node that is paged out");
        }
        let mut done = range.start;
        while done < range.end {
            let key = self.new_key();
            let buffer = &mut self.nodes[node].buffer;
            let open = buffer.pages.back().is_some_and(|page| {
                matches!(page.source, Source::Memory(_))
                    && !page.frozen
                    && (page.count as usize) < capacity
            });
            if !open {
                let page = BufferPage {
                    oldest: u64::MAX,
                    ..BufferPage::in_memory(key, Entries::default())
                };
                self.unsaved.resident += page.resident();
                buffer.add(page);
            }
            let Some(page) = buffer.pages.back_mut() else { broken("a buffer has no open page") };
            let Source::Memory(held) = &mut page.source else {
                broken("an open page is not in memory")
            };
            let end = range.end.min(done + capacity - held.len());
            let positions = &entries.positions[done..end];
            self.unsaved.resident -= held.bytes();
            let held = Arc::make_mut(held);
            // Doubling must not carry a page past its capacity.
            let wanted =
                (held.len() + positions.len()).max(2 * held.len()).min(capacity) - held.len();
            if held.positions.capacity() < held.len() + positions.len() {
                held.labels.reserve_exact(wanted * width);
                held.positions.reserve_exact(wanted);
            }
            held.positions.extend_from_slice(positions);
            held.labels.extend_from_slice(&entries.labels[done * width..end * width]);
            self.unsaved.resident += held.bytes();
            page.oldest = positions.iter().copied().fold(page.oldest, u64::min);
            page.newest = positions.iter().copied().fold(page.newest, u64::max);
            page.count += positions.len() as u32;
            page.filter = None;
            buffer.count += positions.len() as u64;
            let newest = page.newest;
            self.recount(node, positions.len() as i64, newest);
            done = end;
        }
        if let Kind::Leaf(sample) = &mut self.nodes[node].kind {
            // A leaf that had nothing to split by may have now.
            sample.take_if(|sample| sample.is_empty());
        }
    }

    /// A page that was in this node's buffer, unless it has been routed since.
    pub fn page(&mut self, node: NodeId, key: u64) -> Option<&mut BufferPage> {
        let node = self.heir(node);
        let buffer = &mut self.nodes[node].buffer;
        buffer.find(key).map(|at| &mut buffer.pages[at])
    }

    /// Gives a page of a node a filter of its positions, unless it has one.
    pub fn add_filter(&mut self, node: NodeId, key: u64, positions: &[u64]) {
        if let Some(page) = self.page(node, key).filter(|page| page.filter.is_none()) {
            page.filter = Some(Filter::new(positions));
            self.nodes[node].filtered = true;
            self.weigh(node);
        }
    }

    /// Leaves a page with only these of its entries. With none, the page goes.
    pub fn shrink_page(&mut self, node: NodeId, key: u64, entries: Entries) {
        let node = self.heir(node);
        let buffer = &mut self.nodes[node].buffer;
        let Some(at) = buffer.find(key) else { return };
        let removed = i64::from(buffer.pages[at].count) - entries.len() as i64;
        buffer.count = recounted(buffer.count, -removed);
        let old = if entries.is_empty() {
            buffer.pages.remove(at)
        } else {
            let page = BufferPage {
                frozen: buffer.pages[at].frozen,
                ..BufferPage::in_memory(key, entries)
            };
            self.unsaved.resident += page.resident();
            Some(std::mem::replace(&mut buffer.pages[at], page))
        };
        if buffer.pages.is_empty() {
            buffer.pages.shrink_to_fit();
        }
        if let Some(old) = old {
            self.release(&old);
        }
        self.recount(node, -removed, 0);
    }

    /// Notes that the entries of the first `deletes` deletes are gone.
    pub fn swept(&mut self, deletes: u64) {
        self.watermark.deletes = deletes;
        self.touch(ROOT);
    }

    pub fn watermark(&self) -> Extent {
        self.watermark
    }

    pub fn pages(&self, node: NodeId) -> impl Iterator<Item = &BufferPage> {
        self.node(node).buffer.pages.iter()
    }

    pub fn pages_mut(&mut self, node: NodeId) -> impl Iterator<Item = &mut BufferPage> {
        self.nodes[node].buffer.pages.iter_mut()
    }

    /// The nodes under `top` and `top` itself, parents first and leaves in order. Subtrees whose
    /// positions are all below `since` are left out, and one that is paged out is a single node.
    pub fn walk(&self, top: NodeId, since: u64) -> impl Iterator<Item = NodeId> {
        let mut stack = vec![top];
        std::iter::from_fn(move || {
            let node = stack.pop()?;
            stack.extend(self.recent_children(node, since).rev());
            Some(node)
        })
    }

    fn recent_children(&self, node: NodeId, since: u64) -> impl DoubleEndedIterator<Item = NodeId> {
        self.children(node).iter().copied().filter(move |&child| self.node(child).newest >= since)
    }

    pub fn gap(&self, node: NodeId) -> Gap {
        self.node(node).gap
    }

    pub fn is_leaf(&self, node: NodeId) -> bool {
        matches!(self.node(node).kind, Kind::Leaf(_))
    }

    /// The sample that a leaf is to be split by, if one has been drawn.
    pub fn sample(&self, leaf: NodeId) -> Option<&Arc<Entries>> {
        match &self.node(leaf).kind {
            Kind::Leaf(sample) => sample.as_ref(),
            _ => None,
        }
    }

    /// Keeps a leaf's sample, less labels that are pivots already or are in it twice. A leaf full
    /// of identical labels thus runs out of pivots, and is left as it is.
    pub fn set_sample(&mut self, leaf: NodeId, drawn: &Entries) {
        let mut sample = Entries::with_capacity(drawn.len(), self.width);
        for (position, label) in drawn.iter(self.width) {
            let repeated = sample.iter(self.width).any(|(_, other)| name(other) == name(label));
            if !repeated && !self.names.contains_key(&name(label)) {
                sample.push(position, label);
            }
        }
        if let Kind::Leaf(held) = &mut self.nodes[leaf].kind {
            *held = Some(Arc::new(sample));
        }
        self.weigh(leaf);
    }

    pub fn label(&self, pivot: PivotId) -> &[u8] {
        let (node, at) = self.home(pivot);
        self.pivot_labels(node, at..at + 1)
    }

    /// The labels of a part of a node's list.
    pub fn pivot_labels(&self, node: NodeId, part: Range<usize>) -> &[u8] {
        let labels = self.internal(node).map_or(&[][..], |internal| &internal.labels.labels);
        &labels[part.start * self.width..part.end * self.width]
    }

    /// The pivot in memory whose sealed label starts with these bytes, of which there are at least eight.
    pub fn pivot_named(&self, tag: &[u8]) -> Option<PivotId> {
        self.names.get(&name(tag)).copied().filter(|&pivot| self.label(pivot).starts_with(tag))
    }

    /// The positions of the rows of a node's list.
    pub fn pivot_positions(&self, node: NodeId) -> &[u64] {
        self.internal(node).map_or(&[], |internal| &internal.labels.positions)
    }

    /// How many pivots it has, in memory or not.
    pub fn pivot_count(&self) -> u64 {
        self.pivots_in(ROOT)
    }

    /// The memory that only a checkpoint can free: that of pages, or of nodes if that is more.
    pub fn unsaved_bytes(&self) -> usize {
        let nodes = self.bytes_for((self.unsaved.nodes.len() * (self.fanout + 2)) as u64);
        self.unsaved.resident.max(nodes)
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.nodes.is_empty()
    }

    fn page_capacity(&self) -> usize {
        PAGE_BYTES / self.width
    }

    fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node]
    }

    fn internal(&self, node: NodeId) -> Option<&Internal> {
        match &self.node(node).kind {
            Kind::Internal(internal) => Some(internal),
            _ => None,
        }
    }

    fn internal_mut(&mut self, node: NodeId) -> &mut Internal {
        match &mut self.nodes[node].kind {
            Kind::Internal(internal) => internal,
            _ => broken("a node that must have a list has none"),
        }
    }

    /// The node whose list has a pivot, and its place there.
    fn home(&self, pivot: PivotId) -> (NodeId, usize) {
        let Home { node, at } = self.homes[pivot.index()];
        if self.list(node).get(usize::from(at)) != Some(&pivot) {
            broken("a pivot is not in its node's list");
        }
        (node, at.into())
    }

    fn position(&self, pivot: PivotId) -> u64 {
        let (node, at) = self.home(pivot);
        self.pivot_positions(node)[at]
    }

    fn pivots_in(&self, node: NodeId) -> u64 {
        match &self.node(node).kind {
            Kind::Internal(internal) => internal.below,
            Kind::PagedOut(subtree) => subtree.totals.pivots,
            Kind::Leaf(_) | Kind::Dissolved => 0,
        }
    }

    pub fn children(&self, node: NodeId) -> &[NodeId] {
        self.internal(node).map_or(&[], |internal| &internal.children)
    }

    /// The paper's list: the pivots between a node's children.
    pub fn list(&self, node: NodeId) -> &[PivotId] {
        self.internal(node).map_or(&[], |internal| &internal.pivots)
    }

    /// A node and its ancestors, upwards.
    pub fn path(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(node), |&node| (node != ROOT).then(|| self.node(node).parent))
    }

    /// The node itself or, if it has dissolved, the one that has its buffer.
    fn heir(&self, node: NodeId) -> NodeId {
        self.path(node)
            .find(|&node| !matches!(self.node(node).kind, Kind::Dissolved))
            .unwrap_or_else(|| broken("the root has dissolved"))
    }

    fn add_node(&mut self, gap: Gap, parent: NodeId) -> NodeId {
        let node = self.nodes.add(Box::new(Node { gap, parent, ..Node::default() }));
        self.weigh(node);
        node
    }

    /// Gives ids to new pivots. They have no home until a node adopts them.
    fn add_pivots(&mut self, pivots: &Entries) -> Vec<PivotId> {
        let add = |label| {
            let pivot = PivotId(NonZeroU32::MIN.saturating_add(self.homes.add(Home::default())));
            self.names.insert(name(label), pivot);
            pivot
        };
        pivots.labels.chunks_exact(self.width).map(add).collect()
    }

    /// Accounts for a change to a node's buffer, in it and in its ancestors.
    fn recount(&mut self, mut node: NodeId, change: i64, newest: u64) {
        self.touch(node);
        loop {
            let held = &mut self.nodes[node];
            held.count = recounted(held.count, change);
            held.newest = held.newest.max(newest);
            if node == ROOT {
                return;
            }
            node = held.parent;
        }
    }

    /// Marks the record that describes a node, and those above it. A leaf is described in its
    /// parent's.
    fn touch(&mut self, node: NodeId) {
        self.weigh(node);
        let mut owner = if self.is_leaf(node) { self.node(node).parent } else { node };
        while !std::mem::replace(&mut self.nodes[owner].dirty, true) {
            self.unsaved.nodes.push(owner);
            owner = self.node(owner).parent;
        }
    }

    fn release(&mut self, page: &BufferPage) {
        self.unsaved.resident -= page.resident();
        if matches!(page.source, Source::Stored) {
            self.unsaved.dead_buffers.push(page.id);
        }
    }

    fn new_key(&mut self) -> u64 {
        self.next_key += 1;
        self.next_key
    }

    fn new_id(&mut self) -> u64 {
        if let Some(sealing) = &mut self.sealing {
            return sealing.new_node_id();
        }
        self.next_id += 1;
        self.next_id
    }
}

/// Stops the work on a tree that can no longer be trusted.
#[track_caller]
fn broken(invariant: &str) -> ! {
    panic!("broken tree invariant: {invariant}")
}

/// Where a node is among its parent's children.
#[track_caller]
fn index_in(children: &[NodeId], node: NodeId) -> usize {
    let index = children.iter().position(|&child| child == node);
    index.unwrap_or_else(|| broken("a node is not among its parent's children"))
}

fn recounted(count: u64, change: i64) -> u64 {
    count.checked_add_signed(change).unwrap_or_else(|| broken("a count is below zero"))
}

/// Where the ids of a tree's new records start, each time it is made or loaded. A random start
/// keeps an id from coming again with other contents, even if the store goes back in time.
fn first_id(random: u64) -> u64 {
    1 << 61 | random >> 4
}

/// The first eight bytes of a sealed label's tag.
fn name(label: &[u8]) -> [u8; 8] {
    *label.first_chunk().unwrap_or_else(|| broken("a label has no tag"))
}
