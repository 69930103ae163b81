//! Keeping a local index between runs.
//!
//! An index is kept as two sealed entries: a whole copy, which is rewritten seldom, and the changes
//! since that copy, which are rewritten after each catch-up. `docs/cryptography.md` has the format.

use super::feed::Source;
use super::local_index::Builder;
use super::{LocalIndex, Records};
use crate::cipher::CacheEntry;
use crate::client::index_cache::{Cache, Part};
use crate::order::sort_positions;
use crate::protocol::{Snapshot, to_bytes};
use serde::{Deserialize, Serialize};

/// The whole copy is rewritten once the changes are more than this fraction of it.
const REWRITE_AT: u64 = 8;

/// What an entry says before its records: that they, and these deletes, lead from one snapshot to
/// another. It is also what the cache is known to hold.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Saved {
    since: Snapshot,
    latest: Snapshot,
    /// In ascending order.
    deleted: Vec<u64>,
}

impl Cache {
    /// The kept index, unless it is missing, damaged, another index's, or larger than `memory`.
    pub(super) async fn load(
        &self,
        source: Source<'_>,
        memory: usize,
    ) -> Option<(LocalIndex, Saved)> {
        let whole = {
            let entry = self.read(source, Part::Whole, memory).await?;
            let (Saved { latest, .. }, records) = postcard::take_from_bytes(entry.text()).ok()?;
            LocalIndex::from_sorted(latest, source.index.width(), records, source.link).await?
        };
        let saved = Saved::unchanged(whole.snapshot);
        Some(self.load_changes(source, &whole, memory).await.unwrap_or((whole, saved)))
    }

    async fn load_changes(
        &self,
        source: Source<'_>,
        whole: &LocalIndex,
        memory: usize,
    ) -> Option<(LocalIndex, Saved)> {
        let entry = self.read(source, Part::Changes, memory).await?;
        let (saved, records) = postcard::take_from_bytes::<Saved>(entry.text()).ok()?;
        // The whole copy may have been rewritten since.
        (saved.since == whole.snapshot).then_some(())?;
        let mut builder = Builder::new(whole, &saved.deleted, source.link).await;
        for chunk in Records::chunks_of(source.index.width(), records, 4096)? {
            builder.add(&Vec::from_iter(chunk.iter()));
            source.link.pause().await;
        }
        Some((builder.finish(saved.latest, source.link).await.ok()?, saved))
    }

    /// Brings the cache up to an index, which has lost the rows `deleted` since the last save.
    pub(super) async fn save(
        &self,
        source: Source<'_>,
        index: &LocalIndex,
        saved: Option<Saved>,
        deleted: Vec<u64>,
    ) -> Option<Saved> {
        let latest = index.snapshot;
        let changes_since =
            |old: Snapshot| latest.rows.abs_diff(old.rows) + latest.deletes.abs_diff(old.deletes);
        match saved {
            Some(saved) if changes_since(saved.latest) == 0 => Some(saved),
            Some(mut saved) if changes_since(saved.since) <= index.len() / REWRITE_AT => {
                saved.deleted.extend(deleted.into_iter().filter(|&row| row < saved.since.rows));
                sort_positions(&mut saved.deleted);
                saved.latest = latest;
                // If this fails, the older entry is still true, and the next save covers both.
                self.write_records(source, Part::Changes, &saved, index).await;
                Some(saved)
            }
            _ => {
                let from_nothing = Saved { latest, ..Saved::default() };
                let written = self.write_records(source, Part::Whole, &from_nothing, index).await;
                written.then(|| Saved::unchanged(latest))
            }
        }
    }

    /// Empties the changes, which the server's log no longer has. After a restore the next whole copy
    /// can be the very one that they start from, and they would then spoil it at every load.
    pub(super) async fn forget_changes(&self, source: Source<'_>) {
        self.write(source, Part::Changes, None).await;
    }

    /// Empties both entries.
    pub(super) async fn forget(&self, source: Source<'_>) {
        self.write(source, Part::Whole, None).await;
        self.forget_changes(source).await;
    }

    /// Writes an entry with the index's records that are newer than `head.since`.
    async fn write_records(
        &self,
        source: Source<'_>,
        part: Part,
        head: &Saved,
        index: &LocalIndex,
    ) -> bool {
        let head_bytes = to_bytes(head, 0);
        let rows = index.len().min(head.latest.rows.abs_diff(head.since.rows)) as usize;
        let bytes = head_bytes.len() + rows * Records::stride(source.index.width());
        let Ok(mut entry) = CacheEntry::new(bytes, source.link.platform().random()) else {
            return false;
        };
        entry.push(&head_bytes);
        for chunks in index.chunks().chunks(64) {
            for chunk in chunks {
                entry.push(chunk.filtered(|position| position >= head.since.rows).as_bytes());
            }
            source.link.pause().await;
        }
        self.write(source, part, Some(entry)).await
    }
}

impl Saved {
    fn unchanged(whole: Snapshot) -> Self {
        Self { since: whole, latest: whole, deleted: Vec::new() }
    }
}
