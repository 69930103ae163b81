//! Reading one lane of the log, through the cache.

use super::context::Context;
use super::history::History;
use crate::protocol::SealedRow;
use crate::store::format::damaged;
use crate::store::page::{LogPage, PageWriter};
use crate::store::{Lane, Page};
use crate::tree::Entries;
use crate::{Error, Result};
use futures_util::future::try_join_all;
use roaring::RoaringTreemap;
use std::ops::Range;
use std::sync::Arc;

/// The most that one read of rows takes from the store.
const READ_BYTES: usize = 8 << 20;
/// How many deletes are read at a time.
const DELETES_READ: u64 = 1 << 18;

#[derive(Clone)]
pub(super) struct Log {
    pub history: Arc<History>,
    pub lane: Lane,
    /// The bytes of labels in a row.
    pub stride: usize,
}

impl Log {
    pub fn new(history: Arc<History>, number: u32, stride: usize) -> Self {
        Self { lane: Lane { collection: history.key, number }, history, stride }
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.history.context
    }

    /// The lane's name in the cache.
    pub fn cache_key(&self) -> Lane {
        Lane { collection: self.history.cache_key, ..self.lane }
    }

    /// The lane of deletes is paged like any other. Each of its rows is empty, and has a deleted
    /// position in place of labels.
    pub fn of_deletes(history: Arc<History>) -> Self {
        Self::new(history, Lane::DELETES, 8)
    }

    pub fn pack_deletes(positions: &[u64]) -> Vec<Page> {
        let mut pages = PageWriter::new(0);
        for position in positions {
            pages.push(SealedRow { labels: &position.to_le_bytes(), sealed: &[] });
        }
        pages.finish()
    }

    /// The positions that a range of deletes took.
    pub async fn deleted(&self, deletes: Range<u64>) -> Result<RoaringTreemap> {
        let mut positions = RoaringTreemap::new();
        for start in deletes.clone().step_by(DELETES_READ as usize) {
            add_positions(&mut positions, self.first_deletes(start..deletes.end).await?);
        }
        Ok(positions)
    }

    /// The positions that a range of deletes took, in the log's order. Of a long range it reads
    /// only the start.
    pub async fn first_deletes(&self, deletes: Range<u64>) -> Result<Vec<u64>> {
        let range = deletes.start..deletes.end.min(deletes.start + DELETES_READ);
        let read = self.entries([range], 0..self.stride, |_| Err(damaged("log page"))).await?;
        let listed = read.iter().flat_map(|entries| entries.labels.as_chunks().0);
        Ok(listed.map(|bytes| u64::from_le_bytes(*bytes)).collect())
    }

    /// One column of labels for each range of positions. An erased row is left out if `erased`
    /// allows.
    pub async fn entries(
        &self,
        ranges: impl IntoIterator<Item = Range<u64>>,
        column: Range<usize>,
        erased: impl Fn(u64) -> Result<()>,
    ) -> Result<Vec<Entries>> {
        let mut reads = Vec::new();
        for range in ranges {
            reads.push(self.read_entries(range, column.clone(), &erased));
        }
        let (entries, cached): (_, Vec<bool>) = try_join_all(reads).await?.into_iter().unzip();
        if cached.contains(&false) {
            self.history.confirm().await?;
        }
        Ok(entries)
    }

    /// The entries of one range, and whether the cache had them all.
    async fn read_entries(
        &self,
        range: Range<u64>,
        column: Range<usize>,
        erased: impl Fn(u64) -> Result<()>,
    ) -> Result<(Entries, bool)> {
        let mut entries = Entries::with_capacity((range.end - range.start) as usize, column.len());
        let mut next = range.start;
        let mut copy = |page: &LogPage, next: &mut u64| {
            while *next < range.end && page.range.contains(next) {
                match page.labels(*next) {
                    Some(labels) => entries.push(*next, &labels[column.clone()]),
                    None => erased(*next)?,
                }
                *next += 1;
            }
            Ok::<_, Error>(())
        };
        while next < range.end
            && let Some(page) = self.context().cache.log_page(self.cache_key(), next)
        {
            copy(&page, &mut next)?;
        }
        let cached = next == range.end;
        if !cached {
            for page in self.context().store.labels_in(self.lane, next..range.end).await? {
                copy(&LogPage::decode_labels(&page, self.stride)?, &mut next)?;
            }
        }
        if next == range.end { Ok((entries, cached)) } else { Err(damaged("log page")) }
    }

    /// In order, pages that hold the first of these ascending positions and as many more as fit.
    pub async fn pages(&self, positions: &[u64]) -> Result<Vec<Arc<LogPage>>> {
        let cached = || self.context().cache.log_pages(self.cache_key(), positions);
        if let (pages, missing) = cached()
            && missing.is_empty()
        {
            return Ok(pages);
        }
        // Nothing is held in this wait, since a page that is held outlives its eviction.
        let _permit = self.context().reads.acquire().await;
        let (mut pages, missing) = cached();
        // Reading ahead of what is cached would only push it out before its turn.
        let ready = missing
            .first()
            .map_or(0, |first| positions.partition_point(|position| position < first));
        let waiting: usize = pages
            .iter()
            .take_while(|page| ready > 0 && page.range.start <= positions[ready - 1])
            .map(|page| page.bytes())
            .sum();
        if !missing.is_empty() && waiting < READ_BYTES / 2 {
            let read = self.context().store.pages_at(self.lane, &missing, READ_BYTES).await?;
            self.history.confirm().await?;
            for page in read {
                pages.push(self.remember(&page)?);
            }
            pages.sort_by_key(|page| page.range.start);
        }
        match positions.first() {
            Some(first) if !pages.iter().any(|page| page.range.contains(first)) => {
                Err(damaged("log page"))
            }
            _ => Ok(pages),
        }
    }

    /// Checks a page and caches it.
    pub fn remember(&self, page: &Page) -> Result<Arc<LogPage>> {
        let page = Arc::new(LogPage::decode(page, self.stride)?);
        self.context().cache.add_log_page(self.cache_key(), page.clone());
        Ok(page)
    }
}

/// The positions that the first `count` deletes took.
#[derive(Default)]
pub(super) struct Deleted {
    pub positions: RoaringTreemap,
    pub count: u64,
}

impl Deleted {
    pub async fn catch_up(&mut self, deletes: &Log, count: u64) -> Result<()> {
        if self.count < count {
            self.positions |= deletes.deleted(self.count..count).await?;
            self.count = count;
        }
        Ok(())
    }

    /// Takes out of `positions` those of the first `count` deletes.
    pub async fn remove_from(
        &mut self,
        positions: &mut RoaringTreemap,
        deletes: &Log,
        count: u64,
    ) -> Result<()> {
        self.catch_up(deletes, count).await?;
        let later = deletes.deleted(count..self.count).await? & &*positions;
        *positions -= &self.positions;
        *positions |= later;
        Ok(())
    }
}

/// Adds positions to a set, which is much quicker in order.
pub(super) fn add_positions(set: &mut RoaringTreemap, mut positions: Vec<u64>) {
    positions.sort_unstable();
    positions.dedup();
    *set |= RoaringTreemap::from_sorted_iter(positions).unwrap_or_default();
}
