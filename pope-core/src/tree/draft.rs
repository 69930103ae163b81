//! Making a checkpoint of the tree, in two steps so that the slow one needs no lock.

use super::record::{Record, Totals};
use super::{BufferPage, Cover, Entries, Kind, NodeId, ROOT, Seal, Sealing, Source, Tree, broken};
use crate::protocol::{Bytes, Mark, to_bytes};
use crate::store::{Changes, format};
use std::collections::HashMap;
use std::sync::Arc;

/// A checkpoint joins a page of up to this many entries with the new one after it.
const SMALL_PAGE: u32 = 128;

/// What has changed since the last checkpoint. It shares its pages with the tree, and never changes.
pub struct Draft {
    /// By ascending id. The tree counts them as stored, so until they are, they are read from here.
    pub pages: Vec<(u64, Arc<Entries>)>,
    pub dead_pages: Vec<u64>,
    nodes: Vec<(u64, (Record, Vec<Totals>))>,
    dead_nodes: Vec<u64>,
    mark: Mark,
    width: usize,
    sealed: Option<(Seal, Cover)>,
}

impl Draft {
    pub fn page(&self, id: u64) -> Option<Arc<Entries>> {
        let at = self.pages.binary_search_by_key(&id, |&(id, _)| id).ok()?;
        Some(self.pages[at].1.clone())
    }

    /// Encodes it, and seals it with nonces drawn from `seed`.
    pub fn encode(&self, seed: [u8; 32]) -> Changes {
        let mut sealing = self.sealed.as_ref().map(|(seal, _)| Sealing::new(seal.clone(), seed, 0));
        let page = |(id, entries): &(u64, Arc<Entries>)| {
            (*id, entries.encode(*id, self.width, sealing.as_mut()))
        };
        let mut changes = Changes {
            known: self.mark,
            buffers: self.pages.iter().map(page).collect(),
            dead_buffers: self.dead_pages.clone(),
            dead_nodes: self.dead_nodes.clone(),
            ..Changes::default()
        };
        for &(id, ref record) in &self.nodes {
            let text = to_bytes(record, 0);
            let stored = match sealing.as_mut().zip(self.sealed.as_ref()) {
                Some((sealing, (_, cover))) => sealing.seal_node(id, cover, &text, record.0.room()),
                None if id == 0 => format::wrap(id, &[&text, &to_bytes(&self.mark, 0)]),
                None => format::wrap(id, &[&text]),
            };
            changes.nodes.push((id, stored));
        }
        if sealing.is_some() {
            // A store lays its records out, and frees them, in the order that it is given.
            changes.nodes.sort_unstable_by_key(|(id, _)| *id);
            changes.dead_nodes.sort_unstable();
            changes.dead_buffers.sort_unstable();
        }
        changes
    }
}

impl Tree {
    /// Takes the changes since the last checkpoint. The tree can go on changing, but the draft must
    /// be stored, and [`Self::draft_stored`] called, before there is another. `mark` ties the tree
    /// to its log.
    ///
    /// `cached` gives a stored page if that costs no read, so that small ones can be joined.
    pub fn draft(
        &mut self,
        mark: Mark,
        seed: [u8; 32],
        cached: impl Fn(u64) -> Option<Arc<Entries>>,
    ) -> Draft {
        self.sealing.iter_mut().for_each(|sealing| sealing.reseed(seed));
        // The root's record has the manifest.
        self.touch(ROOT);
        let mut changed = self.unsaved.nodes.clone();
        changed.retain(|&node| !matches!(self.node(node).kind, Kind::Dissolved));
        let pages = self.draft_pages(&changed, cached);
        for &node in changed.iter().filter(|&&node| node != ROOT) {
            let id = self.new_id();
            let old = std::mem::replace(&mut self.internal_mut(node).record, id);
            self.unsaved.dead_nodes.extend((old != 0).then_some(old));
            self.drafted.insert(id);
        }
        let id = |node| self.internal(node).map_or(0, |internal| internal.record);
        let nodes: Vec<_> = changed.iter().map(|&node| (id(node), self.record(node))).collect();
        let unsaved = std::mem::take(&mut self.unsaved);
        unsaved.nodes.iter().for_each(|&node| self.nodes[node].dirty = false);
        let (dead_nodes, dead_pages) = (unsaved.dead_nodes, unsaved.dead_buffers);
        let more = |new: usize, dead: &[u64]| new as i64 - dead.len() as i64;
        let sealed = self.sealing.as_mut().map(|sealing| {
            let (nodes, pages) =
                (more(nodes.len() - 1, &dead_nodes), more(pages.len(), &dead_pages));
            sealing.next_cover(self.watermark, mark, nodes, pages)
        });
        Draft { pages, dead_pages, nodes, dead_nodes, mark, width: self.width, sealed }
    }

    /// Notes that the last draft is stored, so that its nodes can be paged out.
    pub fn draft_stored(&mut self) {
        self.drafted = Default::default();
    }

    /// Numbers the changed pages of these nodes and of their leaves, and takes their entries out.
    fn draft_pages(
        &mut self,
        changed: &[NodeId],
        cached: impl Fn(u64) -> Option<Arc<Entries>>,
    ) -> Vec<(u64, Arc<Entries>)> {
        let leaves =
            |node| self.children(node).iter().copied().filter(|&child| self.is_leaf(child));
        let buffers: Vec<_> = changed.iter().flat_map(|&node| leaves(node).chain([node])).collect();
        let mut places = Vec::new();
        for node in buffers {
            self.join_last_pages(node, &cached);
            let pages = self.pages(node).enumerate();
            let new = pages.filter(|(_, page)| matches!(page.source, Source::Memory(_)));
            places.extend(new.map(|(at, _)| (node, at)));
        }
        self.sealing.iter_mut().for_each(|sealing| sealing.shuffle(&mut places));
        let mut pages = Vec::with_capacity(places.len());
        for (node, at) in places {
            let id =
                self.sealing.as_mut().map(Sealing::new_page_id).unwrap_or_else(|| self.new_id());
            let page = &mut self.nodes[node].buffer.pages[at];
            page.id = id;
            if let Source::Memory(entries) = std::mem::replace(&mut page.source, Source::Stored) {
                pages.push((id, entries));
            }
        }
        pages
    }

    /// Keeps a buffer that gains a few entries between checkpoints from becoming many tiny pages.
    fn join_last_pages(&mut self, node: NodeId, cached: impl Fn(u64) -> Option<Arc<Entries>>) {
        let capacity = self.page_capacity() as u32;
        let pages = &mut self.nodes[node].buffer.pages;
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
        let replaced = [pages.pop_back(), pages.pop_back()];
        self.unsaved.resident += joined.resident();
        pages.push_back(joined);
        replaced.iter().flatten().for_each(|page| self.release(page));
    }

    /// Seals a copy of one of a clear tree's stored pages, and gives its id with it. The pages must
    /// come in a random order.
    pub fn seal_copy(&self, entries: &Entries, sealing: &mut Sealing) -> (u64, Bytes) {
        let id = sealing.new_page_id();
        (id, entries.encode(id, self.width, Some(sealing)))
    }

    /// Makes a clear tree, all of it in memory, a sealed one whose nodes are unsaved. `copies` has,
    /// for the id of each stored page, the id of its sealed copy.
    pub fn seal(&mut self, mut sealing: Sealing, copies: &HashMap<u64, u64>) {
        for node in self.walk(ROOT, 0).collect::<Vec<_>>() {
            for page in self.pages_mut(node).filter(|page| matches!(page.source, Source::Stored)) {
                page.id = *copies.get(&page.id).unwrap_or_else(|| broken("a page has no copy"));
            }
            if !self.is_leaf(node) {
                self.internal_mut(node).record = 0;
            }
            self.touch(node);
        }
        self.unsaved.dead_nodes.clear();
        self.unsaved.dead_buffers.clear();
        sealing.pages = copies.len() as u64;
        self.sealing = Some(sealing);
    }
}
