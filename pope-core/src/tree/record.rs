//! The tree as a checkpoint: a record for each internal node, and pages for the buffers.

use super::{
    BufferPage, Entries, Gap, Internal, Kind, NodeId, PAGE_BYTES, ROOT, Seal, Sealing, Source,
    Tree, Unsaved, broken, first_id,
};
use crate::Result;
use crate::protocol::{Bytes, Mark, Positions, to_bytes, varint};
use crate::store::format::{self, damaged};
use crate::store::{Changes, Extent};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;

/// A checkpoint joins a page of up to this many entries with the new one after it.
const SMALL_PAGE: u32 = 128;
/// The most that a position below 2⁴⁰ takes. A sealed record has that room for each, so that its
/// size does not depend on which they are.
const POSITION_BYTES: usize = 6;
/// The most that an id or another number takes.
const NUMBER_BYTES: usize = 10;

#[derive(Serialize, Deserialize)]
struct Record {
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

impl Record {
    /// The size that it is padded to before it is sealed.
    fn room(&self) -> usize {
        let pages = |child: &Child| if let Child::Leaf(pages) = child { pages.len() } else { 0 };
        let pages = self.buffer.len() + self.children.iter().map(pages).sum::<usize>();
        let most = 10 * NUMBER_BYTES
            + self.pivot_labels.len()
            + self.children.len() * (NUMBER_BYTES + POSITION_BYTES)
            + pages * (NUMBER_BYTES + 2 + 2 * POSITION_BYTES);
        most.next_power_of_two()
    }
}

impl Entries {
    fn encode(&self, id: u64, width: usize, sealing: Option<&mut Sealing>) -> Bytes {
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
    /// Builds a tree from its records, and gives the mark that it was saved at. `random` decides
    /// where the ids of a clear tree's new records start.
    pub fn load(
        records: Vec<(u64, Bytes)>,
        random: u64,
        fanout: usize,
        width: usize,
        mut sealing: Option<Sealing>,
    ) -> Result<(Self, Option<Mark>)> {
        let (mut records, cover): (HashMap<u64, Bytes>, _) = match &mut sealing {
            Some(sealing) => sealing.open_nodes(records).map(|(all, cover)| (all, Some(cover)))?,
            None => (records.into_iter().collect(), None),
        };
        // Taking each record out means that a cycle finds one missing.
        let mut read = |id| -> Result<(Record, Option<Mark>)> {
            let stored = records.remove(&id).ok_or_else(|| damaged("index node"))?;
            let Some(cover) = cover else {
                return format::decode_extended(id, &stored, "index node");
            };
            let record = postcard::from_bytes(&stored).map_err(|_| damaged("index node"))?;
            Ok((record, Some(cover.mark)))
        };
        let (mut root, mark) = read(0)?;
        let manifest = root.manifest.take().ok_or_else(|| damaged("index node"))?;
        let mut tree = Self::new(manifest.tree, fanout, width, sealing);
        (tree.watermark, tree.next_id) = (manifest.watermark, first_id(random));
        let mut stack = vec![(ROOT, 0, root)];
        while let Some((node, record, stored)) = stack.pop() {
            tree.load_buffer(node, stored.buffer)?;
            if node == ROOT && stored.children.is_empty() {
                break;
            }
            let positions = stored.pivot_positions.parse().map_err(|_| damaged("index node"))?;
            if positions.len() * width != stored.pivot_labels.len()
                || positions.len() + 1 != stored.children.len()
            {
                return Err(damaged("index node"));
            }
            let labels = stored.pivot_labels.chunks_exact(width);
            let pivots: Vec<_> = positions
                .into_iter()
                .zip(labels)
                .map(|(position, label)| tree.add_pivot(position, label, node))
                .collect();
            let gap: Gap = tree.gap(node);
            let mut children = Vec::with_capacity(stored.children.len());
            for (part, stored) in stored.children.into_iter().enumerate() {
                let child = tree.add_node(gap.part(&pivots, part), node);
                children.push(child);
                match stored {
                    Child::Leaf(buffer) => tree.load_buffer(child, buffer)?,
                    Child::Node(id) => stack.push((child, id, read(id)?.0)),
                }
            }
            let provisional = stored.provisional && node != ROOT;
            tree.nodes[node as usize].kind =
                Kind::Internal(Box::new(Internal { pivots, children, provisional, record }));
        }
        // Children were added after their parents.
        for node in (0..tree.nodes.len() as NodeId).rev() {
            tree.total(node);
        }
        tree.check().map_err(|_| damaged("index node"))?;
        Ok((tree, mark))
    }

    fn load_buffer(&mut self, node: NodeId, pages: Vec<PageRecord>) -> Result<()> {
        for PageRecord { id, count, oldest, newest } in pages {
            let fits = count as usize <= self.page_capacity()
                && oldest <= newest
                && newest < self.watermark.rows;
            if !fits || (id == 0 && newest - oldest + 1 != u64::from(count)) {
                return Err(damaged("index node"));
            }
            let source = if id == 0 { Source::Log } else { Source::Stored };
            let page = BufferPage {
                key: self.new_key(),
                id,
                count,
                oldest,
                newest,
                source,
                frozen: false,
                filter: None,
            };
            self.nodes[node as usize].buffer.add(page);
        }
        Ok(())
    }

    /// Adds what has changed since the last checkpoint. Call [`Self::saved`] once it is stored.
    /// The root's record has `changes.known`, which ties the tree to its log.
    ///
    /// `cached` gives a stored page if that costs no read, so that small ones can be joined.
    pub fn add_changes(
        &mut self,
        changes: &mut Changes,
        seed: [u8; 32],
        cached: impl Fn(u64) -> Option<Arc<Entries>>,
    ) {
        self.sealing.iter_mut().for_each(|sealing| sealing.reseed(seed));
        // The root's record has the manifest.
        self.touch(ROOT);
        let mut pages = Vec::new();
        for node in self.unsaved_buffers() {
            self.join_last_pages(node, &cached);
            for (at, page) in self.pages(node).enumerate() {
                if let Source::Memory(entries) = &page.source {
                    pages.push((node, at, entries.clone()));
                }
            }
        }
        self.sealing.iter_mut().for_each(|sealing| sealing.shuffle(&mut pages));
        for (node, at, entries) in pages {
            let id =
                self.sealing.as_mut().map(Sealing::new_page_id).unwrap_or_else(|| self.new_id());
            self.nodes[node as usize].buffer.pages[at].id = id;
            changes.buffers.push((id, entries.encode(id, self.width, self.sealing.as_mut())));
        }
        changes.dead_nodes = self.unsaved.dead_nodes.clone();
        changes.dead_buffers = self.unsaved.dead_buffers.clone();
        let encode = |&node: &NodeId| {
            let (id, record) = (self.internal(node).map_or(0, |it| it.record), self.record(node));
            (id, to_bytes(&record, 0), record.room())
        };
        let nodes: Vec<_> = self
            .unsaved
            .nodes
            .iter()
            .filter(|&&node| self.heir(node) == node)
            .map(encode)
            .collect();
        if let Some(sealing) = &mut self.sealing {
            return sealing.seal_nodes(changes, nodes, self.watermark);
        }
        for (id, record, _) in nodes {
            let mark = if id == 0 { to_bytes(&changes.known, 0) } else { Vec::new() };
            changes.nodes.push((id, format::wrap(id, &[&record, &mark])));
        }
    }

    /// Notes that the changes are stored, and hands over the pages that were in memory.
    pub fn saved(&mut self, mut cache: impl FnMut(u64, Arc<Entries>)) {
        let mut added = 0;
        for node in self.unsaved_buffers() {
            for page in &mut self.nodes[node as usize].buffer.pages {
                if let Source::Memory(entries) = &page.source {
                    cache(page.id, entries.clone());
                    page.source = Source::Stored;
                    added += 1;
                }
            }
        }
        let Unsaved { nodes, dead_buffers, .. } = std::mem::take(&mut self.unsaved);
        if let Some(sealing) = &mut self.sealing {
            sealing.pages = (sealing.pages + added).saturating_sub(dead_buffers.len() as u64);
        }
        for node in nodes {
            self.nodes[node as usize].dirty = false;
        }
    }

    /// Seals a copy of one of a clear tree's stored pages, and gives its id with it. The pages must
    /// come in a random order.
    pub fn seal_copy(&self, entries: &Entries, sealing: &mut Sealing) -> (u64, Bytes) {
        let id = sealing.new_page_id();
        (id, entries.encode(id, self.width, Some(sealing)))
    }

    /// Makes a clear tree a sealed one, all of whose nodes are unsaved. `copies` has, for the id of
    /// each stored page, the id of its sealed copy.
    pub fn seal(&mut self, mut sealing: Sealing, copies: &HashMap<u64, u64>) {
        for node in self.walk(ROOT, 0).collect::<Vec<_>>() {
            for page in self.pages_mut(node).filter(|page| matches!(page.source, Source::Stored)) {
                page.id = *copies.get(&page.id).unwrap_or_else(|| broken("a page has no copy"));
            }
            if let (Kind::Internal(internal), false) =
                (&mut self.nodes[node as usize].kind, node == ROOT)
            {
                internal.record = sealing.new_node_id();
            }
            self.touch(node);
        }
        self.unsaved.dead_nodes.clear();
        self.unsaved.dead_buffers.clear();
        sealing.pages = copies.len() as u64;
        self.sealing = Some(sealing);
    }

    /// The nodes whose buffers are described by a changed record.
    fn unsaved_buffers(&self) -> Vec<NodeId> {
        let leaves =
            |node| self.children(node).iter().copied().filter(|&child| self.is_leaf(child));
        self.unsaved.nodes.iter().flat_map(|&node| leaves(node).chain([node])).collect()
    }

    /// Keeps a buffer that gains a few entries between checkpoints from becoming many tiny pages.
    fn join_last_pages(&mut self, node: NodeId, cached: impl Fn(u64) -> Option<Arc<Entries>>) {
        let capacity = self.page_capacity() as u32;
        let pages = &mut self.nodes[node as usize].buffer.pages;
        let mut last = pages.iter().rev();
        let (Some(new), Some(old)) = (last.next(), last.next()) else { return };
        let (Source::Memory(added), Source::Stored) = (&new.source, &old.source) else { return };
        if old.count > SMALL_PAGE || old.count + new.count > capacity || old.frozen || new.frozen {
            return;
        }
        let Some(held) = cached(old.id) else { return };
        let positions = [&held.positions[..], &added.positions].concat();
        let joined = BufferPage::in_memory(
            new.key,
            Entries { positions, labels: [&held.labels[..], &added.labels].concat() },
        );
        let replaced = pages.split_off(pages.len() - 2);
        self.unsaved.resident += joined.resident();
        pages.push_back(joined);
        for page in &replaced {
            self.release(page);
        }
    }

    fn record(&self, node: NodeId) -> Record {
        let buffer = |node| -> Vec<PageRecord> {
            let record = |page: &BufferPage| PageRecord {
                id: page.id,
                count: page.count,
                oldest: page.oldest,
                newest: page.newest,
            };
            self.pages(node).map(record).collect()
        };
        let child = |&child: &NodeId| match self.internal(child) {
            Some(internal) => Child::Node(internal.record),
            None => Child::Leaf(buffer(child)),
        };
        let list = self.list(node);
        let positions: Vec<u64> =
            list.iter().map(|&pivot| self.pivots.positions[pivot as usize]).collect();
        Record {
            manifest: (node == ROOT).then_some(Manifest {
                tree: self.id,
                watermark: self.watermark,
                next_id: self.next_id,
            }),
            provisional: self.is_provisional(node),
            buffer: buffer(node),
            pivot_positions: Positions::new(&positions),
            pivot_labels: list
                .iter()
                .map(|&pivot| self.label(pivot))
                .collect::<Vec<_>>()
                .concat()
                .into(),
            children: self.children(node).iter().map(child).collect(),
        }
    }
}
