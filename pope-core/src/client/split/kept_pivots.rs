//! Keeping the pivot cache in the application's `IndexCache`, so that a new connection starts warm.
//!
//! An entry is the tree's id, and then each pivot's plaintext and name.

use super::RemoteTree;
use crate::cipher::CacheEntry;
use crate::client::concealed::feed::Source;
use crate::client::index_cache::{Cache, Part};
use crate::client::query_state::QueryState;
use crate::client::{Link, Opened};
use crate::order::ByteMap;
use crate::protocol::PivotName;
use std::sync::Arc;
use std::time::Duration;

/// A save waits this long for more pivots, and a millisecond longer for so many that it has. Saving
/// then takes a small share of the time, however many there are.
const SAVE_AFTER_MS: usize = 200;
const PIVOTS_A_MS: usize = 50;

impl RemoteTree<'_> {
    /// Takes in the kept pivots of this index, unless the connection has its own.
    pub async fn restore_pivots(self, link: &Link, cache: &Cache) {
        let Some(room) = self.pivots.room_for_unknown(self.key()) else { return };
        let source = Source { link, opened: self.opened, index: self.index };
        let stride = self.index.width() + size_of::<PivotName>();
        let entry = cache.read(source, Part::Pivots, room.saturating_mul(stride)).await;
        let kept = entry.as_ref().and_then(|entry| entry.text().split_first_chunk());
        let (tree, mut rest) = kept.unwrap_or((&[0; 8], &[]));
        let mut pivots = ByteMap::new();
        while let Some((label, name)) = rest.split_off(..stride).and_then(<[u8]>::split_last_chunk)
        {
            pivots.insert(label.into(), u128::from_le_bytes(*name));
            if pivots.len().is_multiple_of(4096) {
                link.pause().await;
            }
        }
        self.pivots.restore(self.key(), u64::from_le_bytes(*tree), pivots);
    }
}

/// Saves an index's pivots in a while, or when the connection closes, if there are new ones.
pub(in crate::client) fn save_pivots_soon(
    link: &Link,
    state: &Arc<QueryState>,
    opened: &Arc<Opened>,
    index: u8,
) {
    let index = usize::from(index);
    let Some(count) = state.pivots.begin_save(&opened.tree_keys[index]) else { return };
    let (owned, state, opened) = (link.clone(), state.clone(), opened.clone());
    link.platform().spawn(Box::pin(async move {
        let source =
            Source { link: &owned, opened: &opened, index: &opened.schema.indexes()[index] };
        owned.sleep(Duration::from_millis((SAVE_AFTER_MS + count / PIVOTS_A_MS) as u64)).await;
        if let (Some(cache), Ok(mut entry)) =
            (&state.kept_pivots, CacheEntry::new(0, owned.platform().random()))
            && state.pivots.save(&opened.tree_keys[index], &mut entry)
        {
            cache.write(source, Part::Pivots, Some(entry)).await;
        }
    }));
}
