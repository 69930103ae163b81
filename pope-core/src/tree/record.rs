//! The tree as a checkpoint: a record for each internal node, and pages for the buffers.

use super::{BufferPage, Entries, Gap, Internal, Kind, NodeId, ROOT, Source, Tree, first_id};
use crate::Result;
use crate::protocol::{Bytes, Mark, Positions, to_bytes, varint};
use crate::store::format::{self, damaged};
use crate::store::{Changes, Extent};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::sync::Arc;

/// A checkpoint joins a page of up to this many entries with the new one after it.
const SMALL_PAGE: u32 = 128;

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

impl Entries {
    fn encode(&self, id: u64) -> Bytes {
        let positions = Positions::new(&self.positions).0;
        let mut length = Vec::new();
        varint::put(&mut length, positions.len() as u64);
        format::wrap(id, &[&length, &positions, &self.labels])
    }

    /// Reads the page that was stored under `id`.
    pub fn decode(id: u64, stored: &Bytes, width: usize) -> Result<Self> {
        let body = format::unwrap(id, stored, "index page")?;
        let mut labels = &body[..];
        varint::take_bytes(&mut labels)
            .and_then(|positions| Positions(body.slice_ref(positions)).parse().ok())
            .filter(|positions| positions.len() * width == labels.len())
            .map(|positions| Self { positions, labels: labels.to_vec() })
            .ok_or_else(|| damaged("index page"))
    }
}

impl Tree {
    /// Builds a tree from its records, and gives the mark that it was saved at. `random` decides
    /// where the ids of its new records start.
    pub fn load(
        records: Vec<(u64, Bytes)>,
        random: u64,
        fanout: usize,
        width: usize,
    ) -> Result<(Self, Option<Mark>)> {
        let mut records: HashMap<u64, Bytes> = records.into_iter().collect();
        // Taking each record out means that a cycle finds one missing.
        let mut read = |id| -> Result<(Record, Option<Mark>)> {
            let stored = records.remove(&id).ok_or_else(|| damaged("index node"))?;
            format::decode_extended(id, &stored, "index node")
        };
        let (mut root, mark) = read(0)?;
        let manifest = root.manifest.take().ok_or_else(|| damaged("index node"))?;
        let mut tree = Self::new(manifest.tree, fanout, width);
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
    /// The root's record ends with `changes.known`, which ties the tree to its log.
    ///
    /// `cached` gives a stored page if that costs no read, so that small ones can be joined.
    pub fn add_changes(
        &mut self,
        changes: &mut Changes,
        cached: impl Fn(u64) -> Option<Arc<Entries>>,
    ) {
        // The root's record has the manifest.
        self.touch(ROOT);
        for node in self.unsaved_buffers() {
            self.join_last_pages(node, &cached);
            for page in &mut self.nodes[node as usize].buffer.pages {
                if let Source::Memory(entries) = &page.source {
                    self.next_id += 1;
                    page.id = self.next_id;
                    changes.buffers.push((page.id, entries.encode(page.id)));
                }
            }
        }
        for &node in &self.unsaved.nodes {
            if self.heir(node) == node {
                let id = self.internal(node).map_or(0, |internal| internal.record);
                let mark = if node == ROOT { to_bytes(&changes.known, 0) } else { Vec::new() };
                let record = to_bytes(&self.record(node), 0);
                changes.nodes.push((id, format::wrap(id, &[&record, &mark])));
            }
        }
        changes.dead_nodes = self.unsaved.dead_nodes.clone();
        changes.dead_buffers = self.unsaved.dead_buffers.clone();
    }

    /// Notes that the changes are stored, and hands over the pages that were in memory.
    pub fn saved(&mut self, mut cache: impl FnMut(u64, Arc<Entries>)) {
        for node in self.unsaved_buffers() {
            for page in &mut self.nodes[node as usize].buffer.pages {
                if let Source::Memory(entries) = &page.source {
                    cache(page.id, entries.clone());
                    page.source = Source::Stored;
                }
            }
        }
        for node in std::mem::take(&mut self.unsaved).nodes {
            self.nodes[node as usize].dirty = false;
        }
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
