//! Compaction: merge small pages, erase deleted rows, and remove old epochs and idle clear trees.

use super::Engine;
use super::collection::Collection;
use super::errors::interrupted;
use super::index::contain;
use super::log::Log;
use super::record::{Record, Retired};
use super::trees::is_outmoded;
use crate::Result;
use crate::protocol::TreeRef;
use crate::store::page::{LogPage, PAGE_BYTES, PAGE_SPAN, PageWriter};
use crate::store::{Extent, Page, PageInfo};
use roaring::RoaringTreemap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How many pages are listed, and how many bytes are rewritten, at a time.
const LISTED: usize = 8192;
const REWRITTEN: u64 = 2 << 20;
/// Merging this many pages away frees enough space to be worth giving back.
const WORTH_RECLAIMING: usize = 64;
/// How long past the grace period a reader can keep deleted rows or an old epoch from being erased.
const LONGEST_READ: Duration = Duration::from_secs(6 * 3600);

impl Engine {
    /// Compacts a collection. It keeps what this server's running queries need and, unless `force`
    /// is set, what was deleted or replaced within the grace period.
    pub async fn compact(&self, name: &str, force: bool) -> Result<()> {
        let freed = self.open(name).await?.compact(force).await?;
        if freed || force {
            self.context.unreclaimed.store(true, Relaxed);
        }
        self.reclaim().await
    }

    /// Clears the store's files of whatever has been erased or dropped.
    pub(super) async fn reclaim(&self) -> Result<()> {
        if self.context.unreclaimed.swap(false, Relaxed) {
            self.context
                .store
                .reclaim()
                .await
                .inspect_err(|_| self.context.unreclaimed.store(true, Relaxed))?;
        }
        Ok(())
    }

    /// Throws a collection's trees away, so that each index starts again as one unsorted buffer.
    pub async fn reindex(&self, name: &str) -> Result<()> {
        let collection = self.open(name).await?;
        let current = collection.state().record.info.current.clone();
        collection.discard_trees(&current).await?;
        if let Some(map) = collection.key_map(current.number, &current.settings) {
            map.discard().await?;
        }
        self.context.store.reclaim().await
    }
}

impl Collection {
    /// Says whether anything was erased, or much space freed.
    async fn compact(&self, force: bool) -> Result<bool> {
        let mut noted = self.compacting.lock().await;
        let (context, state) = (&self.context, self.state());
        let (head, done, current) =
            (state.head, state.record.compacted, &state.record.info.current);
        let ripe = |since| force || context.age(since) >= context.options.grace;
        let overdue =
            |since| context.age(since) >= context.options.grace.saturating_add(LONGEST_READ);

        let &mut (noted_deletes, since) = noted.get_or_insert((head.deletes, context.host.now()));
        let mut horizon = done.deletes;
        if ripe(since) || noted_deletes <= done.deletes {
            let old_enough = if ripe(context.host.now()) { head.deletes } else { noted_deletes };
            let unread = if overdue(since) {
                self.oldest_read().max(noted_deletes)
            } else {
                self.oldest_read()
            };
            horizon = horizon.max(old_enough.min(unread));
            if horizon >= noted_deletes {
                *noted = Some((head.deletes, context.host.now()));
            }
        }
        self.drop_idle_clear_trees(current, force).await?;
        let erasing = horizon > done.deletes;
        let doomed = self.deletes().deleted(done.deletes..horizon).await?;
        let (mut merged, mut saved) = (done.rows, 0);
        if erasing || head.rows > done.rows {
            let from = doomed.min().unwrap_or(u64::MAX).min(done.rows.saturating_sub(1));
            let log = self.log(current.number, &current.settings);
            saved = repack(&log, from..head.rows, &doomed).await?;
            merged = head.rows;
        }
        if erasing {
            if let Some(pending) = &state.record.info.pending {
                repack(
                    &self.log(pending.number, &pending.settings),
                    doomed.min().unwrap_or(0)..head.rows,
                    &doomed,
                )
                .await?;
            }
            repack(
                &self.deletes(),
                done.deletes.saturating_sub(1)..horizon,
                &RoaringTreemap::new(),
            )
            .await?;
            self.sweep_trees(&state.record, head).await?;
        }
        if erasing || (force && head.deletes > 0) {
            self.sweep_keys(current, force).await?;
        }

        let expired = |old: &&Retired| {
            overdue(old.since) || (ripe(old.since) && !self.has_readers(old.number))
        };
        let gone: Vec<u32> =
            state.record.retired.iter().filter(expired).map(|old| old.number).collect();
        let compacted = Extent { rows: merged, deletes: horizon };
        let progressed = compacted != done || !gone.is_empty();
        let record = self.update(|record| {
            record.retired.retain(|old| !gone.contains(&old.number));
            if record.info.current.number == current.number {
                record.compacted = compacted;
            }
            Ok(progressed)
        });
        let Record { info, retired, .. } = record.await?;
        let epochs =
            retired.iter().map(|old| old.number).chain(info.pending.map(|pending| pending.number));
        let keep: Vec<u32> = epochs.chain([info.current.number]).collect();
        let known = self.history.mark();
        context.store.prune(self.key, info.next_epoch, &keep, context.host.now(), known).await?;
        context.store.archive(self.log(current.number, &current.settings).lane, merged).await?;
        context.count(|metrics| metrics.compactions += u64::from(progressed));
        Ok(self.folded.swap(false, Relaxed)
            || erasing
            || !gone.is_empty()
            || saved >= WORTH_RECLAIMING)
    }

    /// Takes the labels of deleted rows out of the clear trees, even those that nobody queries. A
    /// sealed tree is swept by its next query. So is a clear one beside it, which would never count
    /// as idle if it were swept here.
    async fn sweep_trees(&self, record: &Record, head: Extent) -> Result<()> {
        let (current, stored) = (&record.info.current, self.context.store.trees(self.key).await?);
        for number in 0..current.settings.indexes() as u8 {
            let index = self.index(current.number, &current.settings, &TreeRef::clear(number))?;
            if !is_outmoded(index.key, &stored) && index.exists().await? {
                let _lease = index.take_lease().await;
                let sweep = async {
                    let mut locked = index.load().await?;
                    // A sealed tree may have taken it over meanwhile.
                    if locked.loaded().is_blank() {
                        locked.loaded_mut().stale = true;
                        return Ok(());
                    }
                    locked.catch_up(head).await?;
                    locked.save().await
                };
                contain(sweep).await?;
            }
        }
        Ok(())
    }
}

/// Rewrites each stretch of pages in a range that are small or hold a doomed row, and gives how
/// many fewer pages there are.
async fn repack(
    log: &Log,
    mut range: std::ops::Range<u64>,
    doomed: &RoaringTreemap,
) -> Result<usize> {
    let mut saved = 0;
    let holds_doomed = |page: &PageInfo| {
        let before = page.first.checked_sub(1).map_or(0, |before| doomed.rank(before));
        doomed.rank(page.end().saturating_sub(1)) > before
    };
    let is_small =
        |page: &PageInfo| page.bytes < PAGE_BYTES as u64 / 2 && page.count < PAGE_SPAN / 2;
    while !range.is_empty() {
        let listed = log.context().store.list_pages(log.lane, range.start, LISTED).await?;
        let Some(last) = listed.last().filter(|last| last.end() > range.start) else { break };
        range.start = last.end();
        let wanted = |page: &PageInfo| is_small(page) || holds_doomed(page);
        let mut bytes = 0;
        let same_stretch = |a: &PageInfo, b: &PageInfo| {
            let joined = bytes + a.bytes < REWRITTEN && wanted(a) && wanted(b);
            bytes = if joined { bytes + a.bytes } else { 0 };
            joined
        };
        let stretches: Vec<&[PageInfo]> = listed.chunk_by(same_stretch).collect();
        for stretch in
            stretches.into_iter().filter(|stretch| stretch.len() > 1 || holds_doomed(&stretch[0]))
        {
            saved += rewrite(log, stretch, doomed).await?;
        }
    }
    Ok(saved)
}

async fn rewrite(log: &Log, stretch: &[PageInfo], doomed: &RoaringTreemap) -> Result<usize> {
    let store = &log.context().store;
    let firsts: Vec<u64> = stretch.iter().map(|page| page.first).collect();
    let old = store.pages_at(log.lane, &firsts, usize::MAX).await?;
    // The pages may reach past the head that this server knew of.
    log.history.confirm().await?;
    let known = log.history.mark();
    let mut writer = PageWriter::new(firsts[0]);
    let (mut end, mut erased) = (firsts[0], false);
    for page in &old {
        if page.first != end {
            return Err(crate::store::format::damaged("log page"));
        }
        let page = LogPage::decode(page, log.stride)?;
        for (position, row) in
            page.range.clone().filter_map(|position| Some((position, page.row(position)?)))
        {
            if doomed.contains(position) {
                erased = true;
            } else {
                writer.skip_to(position);
                writer.push(row);
            }
        }
        end = page.range.end;
        writer.skip_to(end);
    }
    let new = writer.finish();
    let unchanged = old.iter().map(Page::info).eq(stretch.iter().copied());
    let saved = old.len().saturating_sub(new.len());
    if unchanged && !erased && saved == 0 {
        return Ok(0);
    }
    if !unchanged || !store.swap_pages(log.lane, stretch, new, known).await? {
        return Err(interrupted("another server is compacting the collection"));
    }
    log.context().cache.remove_log_pages(log.cache_key(), firsts[0]..end);
    Ok(saved)
}
