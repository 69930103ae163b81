//! The tree's stored form, and reading it: a record for each internal node, and pages for buffers.
//!
//! Only the root's record is ever replaced. Any other takes a new id when it changes, as a page
//! does, so the root pins the whole tree, and any part of it can be read alone.

use super::{
    BufferPage, Entries, Internal, Kind, NodeId, PAGE_BYTES, ROOT, Seal, Sealing, Source, Tree,
    broken, first_id,
};
use crate::Result;
use crate::protocol::{Bytes, Mark, Positions, varint};
use crate::store::Extent;
use crate::store::format::{self, damaged};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The most that a position below 2⁴⁰ takes. A sealed record has that room for each, so that its
/// size does not depend on which they are.
const POSITION_BYTES: usize = 6;
/// The most that an id or another number takes.
const NUMBER_BYTES: usize = 10;

#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    /// In the root's record only, whose id is 0.
    manifest: Option<Manifest>,
    provisional: bool,
    buffer: Vec<PageRecord>,
    pivot_positions: Positions,
    pivot_labels: Bytes,
    children: Vec<Child>,
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    tree: u64,
    watermark: Extent,
    next_id: u64,
}

#[derive(Serialize, Deserialize)]
enum Child {
    Leaf(Vec<PageRecord>),
    Node(u64),
}

#[derive(Serialize, Deserialize)]
struct PageRecord {
    /// 0 for a page that is still in the log.
    id: u64,
    count: u32,
    oldest: u64,
    newest: u64,
}

/// What a node's parent knows of it. A record is followed by those of its internal children.
/// Format 1 has none, and they are then all 0.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    count: u64,
    newest: u64,
    pub pivots: u64,
}

/// A subtree in the checkpoint.
#[derive(Clone, Copy, Debug)]
pub struct Subtree {
    /// The id of its top node's record.
    pub record: u64,
    pub(super) totals: Totals,
}

/// A record that has been read and checked.
struct StoredNode {
    provisional: bool,
    buffer: Vec<BufferPage>,
    pivots: Entries,
    children: Vec<StoredChild>,
}

enum StoredChild {
    Leaf(Vec<BufferPage>),
    Node(Subtree),
}

impl Record {
    /// The size that it is padded to, with its totals, before it is sealed.
    pub fn room(&self) -> usize {
        let pages = |pages: &[PageRecord]| pages.len() * (NUMBER_BYTES + 2 + 2 * POSITION_BYTES);
        let child = |child: &Child| match child {
            Child::Leaf(buffer) => pages(buffer),
            Child::Node(_) => 3 * POSITION_BYTES,
        };
        let most = 10 * NUMBER_BYTES
            + self.pivot_labels.len()
            + self.children.len() * (NUMBER_BYTES + POSITION_BYTES)
            + pages(&self.buffer)
            + self.children.iter().map(child).sum::<usize>();
        most.next_power_of_two()
    }
}

impl Entries {
    pub(super) fn encode(&self, id: u64, width: usize, sealing: Option<&mut Sealing>) -> Bytes {
        let positions = Positions::new(&self.positions).0;
        let mut length = Vec::new();
        varint::put(&mut length, positions.len() as u64);
        let parts = [&length[..], &positions, &self.labels];
        let Some(sealing) = sealing else { return format::wrap(id, &parts) };
        // An exact count would pick out the page that has lost a deleted row, or gained a new one.
        let step = (self.len().next_power_of_two() / 4).max(4);
        let count = self.len().next_multiple_of(step).min(PAGE_BYTES / width);
        sealing.seal_page(id, &parts, 2 + count * (POSITION_BYTES + width))
    }

    /// Reads the page that was stored under `id`.
    pub fn decode(id: u64, stored: &Bytes, width: usize, seal: Option<&Seal>) -> Result<Self> {
        let body = match seal {
            Some(seal) => seal.open_page(id, stored)?,
            None => format::unwrap(id, stored, "index page")?,
        };
        let mut rest = &body[..];
        varint::take_bytes(&mut rest)
            .and_then(|positions| Positions(body.slice_ref(positions)).parse().ok())
            .and_then(|positions| {
                let labels = rest.split_off(..positions.len() * width)?.to_vec();
                (rest.is_empty() || seal.is_some()).then_some(Self { positions, labels })
            })
            .ok_or_else(|| damaged("index page"))
    }
}

impl Tree {
    /// Builds a tree from its root's record, with all below that paged out, and gives the mark that
    /// it was saved at. `random` decides where the ids of a clear tree's new records start.
    pub fn load(
        root: &Bytes,
        random: u64,
        fanout: usize,
        width: usize,
        mut sealing: Option<Sealing>,
    ) -> Result<(Self, Option<Mark>)> {
        let (body, mark) = match &mut sealing {
            Some(sealing) => sealing.open_root(root).map(|(body, mark)| (body, Some(mark)))?,
            None => (format::unwrap(0, root, "index node")?, None),
        };
        let mut rest = &body[..];
        let (mut record, totals) = take_record(&mut rest)?;
        let mark = if mark.is_some() { mark } else { take(&mut rest)? };
        let manifest = record.manifest.take().ok_or_else(|| damaged("index node"))?;
        let mut tree = Self::new(manifest.tree, fanout, width, sealing);
        (tree.watermark, tree.next_id) = (manifest.watermark, first_id(random));
        let stored = tree.check_record(record, totals, None)?;
        tree.unfold(ROOT, 0, stored);
        Ok((tree, mark))
    }

    /// Whether it was stored by format 1, and so must be paged in whole and given to
    /// [`Self::add_totals`] before it is used.
    pub fn lacks_totals(&self) -> bool {
        self.children(ROOT).iter().any(|&child| !self.is_leaf(child) && self.pivots_in(child) == 0)
    }

    /// Works out every node's totals, for the next checkpoint to store.
    pub fn add_totals(&mut self) {
        for node in self.walk(ROOT, 0).collect::<Vec<_>>().into_iter().rev() {
            self.total(node);
            self.touch(node);
        }
    }

    /// Where an internal node is stored, whether or not it is paged out. It must be saved.
    pub fn subtree(&self, node: NodeId) -> Subtree {
        let held = self.node(node);
        let record = match &held.kind {
            Kind::Internal(internal) => internal.record,
            Kind::PagedOut(subtree) => subtree.record,
            Kind::Leaf(_) | Kind::Dissolved => broken("a node that must have a record has none"),
        };
        let pivots = self.pivots_in(node);
        Subtree { record, totals: Totals { count: held.count, newest: held.newest, pivots } }
    }

    /// Pages in a node from its record. Those of its children that are not leaves stay paged out.
    pub fn page_in(&mut self, node: NodeId, stored: &Bytes) -> Result<()> {
        let subtree = self.subtree(node);
        let stored = self.read_record(subtree, stored)?;
        self.unfold(node, subtree.record, stored);
        Ok(())
    }

    /// Looks into a record without paging it in. Gives the pages of the node and of its leaves, and
    /// the subtrees below it that have a position from `since` on.
    pub fn peek(
        &self,
        subtree: Subtree,
        stored: &Bytes,
        since: u64,
    ) -> Result<(Vec<BufferPage>, Vec<Subtree>)> {
        let StoredNode { buffer: mut pages, children, .. } = self.read_record(subtree, stored)?;
        let mut below = Vec::new();
        for child in children {
            match child {
                StoredChild::Leaf(buffer) => pages.extend(buffer),
                StoredChild::Node(subtree) if subtree.totals.newest >= since => below.push(subtree),
                StoredChild::Node(_) => {}
            }
        }
        Ok((pages, below))
    }

    fn read_record(&self, subtree: Subtree, stored: &Bytes) -> Result<StoredNode> {
        let body = match &self.sealing {
            Some(sealing) => sealing.open_node(subtree.record, stored)?,
            None => format::unwrap(subtree.record, stored, "index node")?,
        };
        let (record, totals) = take_record(&mut &body[..])?;
        // A server of format 1 replaces records under their ids, always with the root's. Any totals
        // that are left below such a root may be out of date.
        let totals = totals.filter(|_| subtree.totals.pivots > 0);
        self.check_record(record, totals, Some(subtree.totals))
    }

    /// Checks a record, against what its parent knows of it unless it is the root's. Each level
    /// has fewer pivots than the one above, so records that pass form no cycle.
    fn check_record(
        &self,
        record: Record,
        totals: Option<Vec<Totals>>,
        expected: Option<Totals>,
    ) -> Result<StoredNode> {
        let damaged = || damaged("index node");
        let positions = record.pivot_positions.parse().map_err(|_| damaged())?;
        let pivots = Entries { positions, labels: record.pivot_labels.into() };
        let whole = match record.children.len() {
            0 => pivots.is_empty() && expected.is_none(),
            children => children == pivots.len() + 1 && (1..=self.fanout).contains(&pivots.len()),
        };
        if !whole || pivots.len() * self.width != pivots.labels.len() {
            return Err(damaged());
        }
        let (mut count, mut newest, mut below) = (0u128, 0, pivots.len() as u128);
        let mut buffer = |pages: Vec<PageRecord>| {
            count += pages.iter().map(|page| u128::from(page.count)).sum::<u128>();
            newest = pages.iter().map(|page| page.newest).fold(newest, u64::max);
            pages.iter().map(|page| self.check_page(page)).collect::<Option<Vec<_>>>()
        };
        let own = buffer(record.buffer).ok_or_else(damaged)?;
        let mut listed = totals.iter().flatten().filter(|totals| totals.pivots > 0);
        let child = |child| match child {
            Child::Leaf(pages) => buffer(pages).map(StoredChild::Leaf),
            Child::Node(record) => {
                let totals = if totals.is_some() { *listed.next()? } else { Totals::default() };
                (record != 0).then_some(StoredChild::Node(Subtree { record, totals }))
            }
        };
        let children: Option<Vec<_>> = record.children.into_iter().map(child).collect();
        for totals in totals.iter().flatten() {
            (count, below) = (count + u128::from(totals.count), below + u128::from(totals.pivots));
            newest = newest.max(totals.newest);
        }
        let agrees = match expected.filter(|expected| expected.pivots > 0) {
            Some(it) if totals.is_none() || newest > it.newest => false,
            Some(it) => (count, below) == (it.count.into(), it.pivots.into()),
            None => count <= self.watermark.rows.into() && below <= 1 << 48,
        };
        let children = children.filter(|_| agrees).ok_or_else(damaged)?;
        Ok(StoredNode { provisional: record.provisional, buffer: own, pivots, children })
    }

    fn check_page(&self, page: &PageRecord) -> Option<BufferPage> {
        let &PageRecord { id, count, oldest, newest } = page;
        let fits = (1..=self.page_capacity()).contains(&(count as usize))
            && oldest <= newest
            && newest < self.watermark.rows
            && (id != 0 || newest - oldest + 1 == u64::from(count));
        let source = if id == 0 { Source::Log } else { Source::Stored };
        let (key, frozen, filter) = (0, false, None);
        fits.then_some(BufferPage { key, id, count, oldest, newest, source, frozen, filter })
    }

    fn unfold(&mut self, node: NodeId, record: u64, stored: StoredNode) {
        let StoredNode { provisional, buffer, pivots: labels, children: stored } = stored;
        let (gap, pivots) = (self.gap(node), self.add_pivots(&labels));
        let mut children = Vec::with_capacity(stored.len());
        for (part, stored) in stored.into_iter().enumerate() {
            let child = self.add_node(gap.part(&pivots, part), node);
            children.push(child);
            match stored {
                StoredChild::Leaf(buffer) => self.fill(child, buffer),
                StoredChild::Node(subtree) => {
                    let held = &mut self.nodes[child];
                    (held.count, held.newest) = (subtree.totals.count, subtree.totals.newest);
                    held.kind = Kind::PagedOut(Box::new(subtree));
                    self.weigh(child);
                }
            }
        }
        if !children.is_empty() {
            let provisional = provisional && node != ROOT;
            let (below, used) = (0, 0);
            self.adopt(
                node,
                Internal { pivots, labels, children, provisional, record, below, used },
            );
        }
        self.fill(node, buffer);
    }

    fn fill(&mut self, node: NodeId, mut pages: Vec<BufferPage>) {
        pages.iter_mut().for_each(|page| page.key = self.new_key());
        pages.shrink_to_fit();
        let buffer = &mut self.nodes[node].buffer;
        buffer.count = pages.iter().map(|page| u64::from(page.count)).sum();
        buffer.pages = pages.into();
        self.total(node);
        self.weigh(node);
    }

    /// A node's record, and the totals that follow it.
    pub(super) fn record(&self, node: NodeId) -> (Record, Vec<Totals>) {
        let buffer = |node| -> Vec<PageRecord> {
            let record = |page: &BufferPage| PageRecord {
                id: page.id,
                count: page.count,
                oldest: page.oldest,
                newest: page.newest,
            };
            self.pages(node).map(record).collect()
        };
        let mut totals = Vec::new();
        let child = |&child: &NodeId| {
            if self.is_leaf(child) {
                return Child::Leaf(buffer(child));
            }
            let subtree = self.subtree(child);
            totals.push(subtree.totals);
            Child::Node(subtree.record)
        };
        let record = Record {
            manifest: (node == ROOT).then_some(Manifest {
                tree: self.id,
                watermark: self.watermark,
                next_id: self.next_id,
            }),
            provisional: self.is_provisional(node),
            buffer: buffer(node),
            pivot_positions: Positions::new(self.pivot_positions(node)),
            pivot_labels: Bytes::copy_from_slice(self.pivot_labels(node, 0..self.list(node).len())),
            children: self.children(node).iter().map(child).collect(),
        };
        (record, totals)
    }
}

fn take_record(rest: &mut &[u8]) -> Result<(Record, Option<Vec<Totals>>)> {
    Ok((take(rest)?.ok_or_else(|| damaged("index node"))?, take(rest)?))
}

/// Decodes the next part of a record, unless the record ends here.
fn take<T: DeserializeOwned>(rest: &mut &[u8]) -> Result<Option<T>> {
    if rest.is_empty() {
        return Ok(None);
    }
    let part;
    (part, *rest) = postcard::take_from_bytes(rest).map_err(|_| damaged("index node"))?;
    Ok(Some(part))
}
