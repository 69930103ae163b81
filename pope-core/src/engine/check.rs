//! Checking all that can be checked without opening a label or a row.

use super::Engine;
use super::collection::Reading;
use super::index::{Index, contain};
use super::loaded::OUTLIVED_LOG;
use super::log::Log;
use crate::Result;
use crate::protocol::{Target, TreeKey, TreeRef};
use crate::store::format::{self, damaged};
use crate::store::page::LogPage;
use crate::store::{Extent, Removal, TreeId};
use crate::tree::{Cover, Gap, Tour};
use roaring::RoaringTreemap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

/// A collection that has passed its check.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub rows: u64,
    pub deleted: u64,
    /// The rows that wait in the inbox.
    pub pending: u64,
    /// The pivots of each index, in the tree that could be looked into.
    pub pivots: Vec<u64>,
    /// How many sealed trees of each index there was no key for. Their checksums, their numbers of
    /// records and their place in the log were checked, and their contents were not.
    pub sealed: Vec<u64>,
}

/// An entry of a tree, with the sealed pivots that bound its node.
pub struct Placed<'a> {
    pub position: u64,
    pub label: &'a [u8],
    pub above: Option<&'a [u8]>,
    pub up_to: Option<&'a [u8]>,
}

impl Engine {
    /// Reads every page of a collection and its trees. Damage is a `STORAGE` error that names it.
    pub async fn check(&self, name: &str) -> Result<Report> {
        self.inspect(name, &[], &mut |_, _| {}).await
    }

    /// As [`Self::check`], and shows each entry of each index to `visit`. A holder of the data key
    /// can then check the order too. With a key for each index, it looks into the sealed trees in
    /// place of the clear ones.
    pub async fn inspect(
        &self,
        name: &str,
        keys: &[TreeKey],
        visit: &mut (dyn FnMut(u8, Placed<'_>) + Send),
    ) -> Result<Report> {
        let collection = self.open(name).await?;
        let info = collection.state().record.info.clone();
        let target =
            Target { name: name.into(), id: info.id, epoch: info.current.number, inbox: true };
        let reading = collection.read(&target, None).await?;
        let snapshot = reading.snapshot;
        let deleted = reading.collection.deletes().deleted(0..snapshot.deletes).await?;
        if deleted.len() != snapshot.deletes || deleted.max() >= Some(snapshot.rows) {
            return Err(damaged("list of deletes"));
        }
        let mut live = RoaringTreemap::new();
        live.insert_range(0..snapshot.rows);
        live -= deleted;
        check_log(&reading.log, snapshot.rows, &live).await?;
        reading.check_removals().await?;
        reading.check_keys(&live).await?;
        let pending = reading.collection.check_inbox().await?;
        let (mut pivots, mut sealed) = (Vec::new(), Vec::new());
        let stored = self.context.store.trees(reading.collection.key).await?;
        for number in 0..reading.settings.indexes() as u8 {
            let tree = TreeRef { index: number, key: keys.get(usize::from(number)).cloned() };
            let index = reading.collection.index(reading.epoch, &reading.settings, &tree)?;
            let mut unopened = 0;
            for &tree in &stored {
                if tree.is_sealed() && tree.to_clear() == index.key.to_clear() {
                    reading.check_sealed(tree).await?;
                    unopened += u64::from(tree != index.key);
                }
            }
            sealed.push(unopened);
            // A check must not be what makes a clear tree.
            pivots.push(match index.key.is_sealed() || index.exists().await? {
                true => contain(reading.check_tree(&index, &live, visit)).await?,
                false => 0,
            });
        }
        Ok(Report { rows: live.len(), deleted: snapshot.deletes, pending, pivots, sealed })
    }
}

/// The pages must follow each other up to `end`, and have every live row.
async fn check_log(log: &Log, end: u64, live: &RoaringTreemap) -> Result<()> {
    let mut next = 0;
    while next < end {
        let start = next;
        let listed = log.context().store.list_pages(log.lane, next, 1024).await?;
        let firsts: Vec<u64> = listed.iter().map(|page| page.first.max(start)).collect();
        for page in log.context().store.pages_at(log.lane, &firsts, 8 << 20).await? {
            let page = LogPage::decode(&page, log.stride)?;
            let lost = |position| page.row(position).is_none() && live.contains(position);
            if !page.range.contains(&next) || page.range.clone().any(lost) {
                return Err(damaged("log page"));
            }
            next = page.range.end;
        }
        if next == start {
            return Err(damaged("log page"));
        }
    }
    Ok(())
}

impl Reading {
    /// The removals must not overlap, and must name only deletes and rows that the log has.
    async fn check_removals(&self) -> Result<()> {
        let (collection, mut end) = (&self.collection, Extent::default());
        loop {
            let read = collection.context.store.removals(collection.key, end.deletes, 4096).await?;
            if read.is_empty() {
                break;
            }
            for Removal { deletes, replaced_by, .. } in read {
                if deletes.is_empty()
                    || deletes.start < end.deletes
                    || replaced_by.is_some_and(|first| first < end.rows)
                {
                    return Err(damaged("record of an update"));
                }
                let count = deletes.end - deletes.start;
                end.rows = replaced_by.map_or(end.rows, |first| first.saturating_add(count));
                end.deletes = deletes.end;
            }
        }
        collection.history.refresh().await?;
        if collection.state().head.covers(end) {
            Ok(())
        } else {
            Err(damaged("record of an update"))
        }
    }

    /// The sum of the hashes of these rows' positions and labels, as the log has them.
    pub(super) async fn sum_in_log(
        &self,
        positions: &RoaringTreemap,
        column: &Range<usize>,
        hashes: &RandomState,
    ) -> Result<u64> {
        const AT_ONCE: u64 = 1 << 14;
        let (end, mut sum) = (self.snapshot.rows, 0u64);
        for start in (0..end).step_by(AT_ONCE as usize) {
            let range = start..end.min(start + AT_ONCE);
            for entries in self.log.entries([range], column.clone(), |_| Ok(())).await? {
                let wanted = entries.iter(column.len()).filter(|entry| positions.contains(entry.0));
                sum = wanted.fold(sum, |sum, entry| sum.wrapping_add(hashes.hash_one(entry)));
            }
        }
        Ok(sum)
    }

    /// What a sealed tree shows without its key: it must have all its records, each under a right
    /// checksum, and have grown from this log.
    async fn check_sealed(&self, tree: TreeId) -> Result<()> {
        let store = &self.collection.context.store;
        let checkpoint = store.read_tree(tree).await?;
        // A takeover that was cut short has only pages, which the next query replaces.
        let Some((first, root)) = checkpoint.nodes.first() else { return Ok(()) };
        for (id, node) in &checkpoint.nodes {
            format::unwrap(*id, node, "index node")?;
        }
        let cover = Cover::of(root)?;
        if *first != 0 || cover.nodes != checkpoint.nodes.len() as u64 {
            return Err(damaged("index node"));
        }
        if !self.collection.history.fits(cover.watermark, Some(cover.mark)).await? {
            return Err(damaged(&format!("index ({OUTLIVED_LOG})")));
        }
        let mut pages = 0;
        for ids in store.buffer_ids(tree).await?.chunks(128) {
            for (&id, page) in ids.iter().zip(store.read_buffers(tree, ids).await?) {
                let Some(page) = page else { continue };
                format::unwrap(id, &page, "index page")?;
                pages += 1;
            }
        }
        if pages != cover.pages && store.tree_version(tree).await? == checkpoint.version {
            return Err(damaged("index page"));
        }
        Ok(())
    }

    /// The tree must be well formed, and have each live row exactly once, under the log's label.
    async fn check_tree(
        &self,
        index: &Arc<Index>,
        live: &RoaringTreemap,
        visit: &mut (dyn FnMut(u8, Placed<'_>) + Send),
    ) -> Result<u64> {
        let _lease = index.take_lease().await;
        let mut locked = self.lock_tree(index).await?;
        if let Some(why) = locked.loaded().replaces {
            return Err(damaged(&format!("index ({why})")));
        }
        let broken = |what| damaged(&format!("index ({what})"));
        locked.tree().check().map_err(broken)?;
        let swept = locked.swept_since(self.snapshot).await?;
        let (mut found, hashes, mut sum) = (swept.clone(), RandomState::new(), 0u64);
        let (mut tour, mut leaf_depth) = (Tour::new(0), None);
        while let Some(nodes) = locked.tour(&mut tour).await? {
            for &node in &nodes {
                locked.tree().check_node(node, &mut leaf_depth).map_err(broken)?;
            }
            for some in locked.pages(nodes.into_iter(), |_| true).chunks(128) {
                let pages: Vec<_> = some.iter().map(|(_, page)| page.clone()).collect();
                for (entries, (node, page)) in locked.read(&pages).await?.iter().zip(some) {
                    let tree = locked.tree();
                    let Gap { lo, hi } = tree.gap(*node);
                    let (above, up_to) =
                        (lo.map(|pivot| tree.label(pivot)), hi.map(|pivot| tree.label(pivot)));
                    for (position, label) in entries.iter(tree.width) {
                        if !(page.oldest..=page.newest).contains(&position)
                            || !found.insert(position)
                        {
                            return Err(damaged("index page"));
                        }
                        if position < self.snapshot.rows {
                            sum = sum.wrapping_add(hashes.hash_one((position, label)));
                        }
                        visit(index.key.index, Placed { position, label, above, up_to });
                    }
                }
            }
        }
        found.remove_range(self.snapshot.rows..);
        if found != *live {
            return Err(damaged("index page"));
        }
        if sum != self.sum_in_log(&(found - swept), &index.column, &hashes).await? {
            return Err(damaged("index (its labels are not those of the log)"));
        }
        Ok(locked.tree().pivot_count())
    }
}
