//! Checking all that can be checked without a key.

use super::Engine;
use super::collection::Reading;
use super::index::contain;
use super::log::Log;
use crate::Result;
use crate::protocol::Target;
use crate::store::format::damaged;
use crate::store::page::LogPage;
use crate::store::{Extent, Removal};
use crate::tree::{Gap, ROOT};
use roaring::RoaringTreemap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;

/// A collection that has passed its check.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub rows: u64,
    pub deleted: u64,
    /// The pivots of each index.
    pub pivots: Vec<u64>,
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
        self.inspect(name, &mut |_, _| {}).await
    }

    /// As [`Self::check`], and shows each entry of each index to `visit`. A holder of the key can
    /// then check the order too.
    pub async fn inspect(
        &self,
        name: &str,
        visit: &mut (dyn FnMut(u8, Placed<'_>) + Send),
    ) -> Result<Report> {
        let collection = self.open(name).await?;
        let info = collection.state().record.info.clone();
        let target = Target { name: name.into(), id: info.id, epoch: info.current.number };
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
        let mut pivots = Vec::new();
        for index in 0..reading.settings.widths.len() as u8 {
            pivots.push(contain(reading.check_tree(index, &live, visit)).await?);
        }
        Ok(Report { rows: live.len(), deleted: snapshot.deletes, pivots })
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
    async fn sum_in_log(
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

    /// The tree must be well formed, and have each live row exactly once, under the log's label.
    async fn check_tree(
        &self,
        number: u8,
        live: &RoaringTreemap,
        visit: &mut (dyn FnMut(u8, Placed<'_>) + Send),
    ) -> Result<u64> {
        let index = self.collection.index(self.epoch, &self.settings, number)?;
        let _lease = index.take_lease().await;
        let mut locked = index.catch_up(self.snapshot).await?;
        if let Some(why) = locked.loaded().replaces {
            return Err(damaged(&format!("index ({why})")));
        }
        locked.tree().check().map_err(|what| damaged(&format!("index ({what})")))?;
        let swept = locked.swept_since(self.snapshot).await?;
        let (mut found, hashes, mut sum) = (swept.clone(), RandomState::new(), 0u64);
        for some in locked.pages(locked.tree().walk(ROOT, 0), |_| true).chunks(128) {
            let pages: Vec<_> = some.iter().map(|(_, page)| page.clone()).collect();
            for (entries, (node, page)) in locked.read(&pages).await?.iter().zip(some) {
                let tree = locked.tree();
                let Gap { lo, hi } = tree.gap(*node);
                let (above, up_to) =
                    (lo.map(|pivot| tree.label(pivot)), hi.map(|pivot| tree.label(pivot)));
                for (position, label) in entries.iter(tree.width) {
                    if !(page.oldest..=page.newest).contains(&position) || !found.insert(position) {
                        return Err(damaged("index page"));
                    }
                    if position < self.snapshot.rows {
                        sum = sum.wrapping_add(hashes.hash_one((position, label)));
                    }
                    visit(number, Placed { position, label, above, up_to });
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
        Ok(locked.tree().pivot_positions().len() as u64)
    }
}
