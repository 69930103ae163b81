//! Following rows through the updates that replaced them.
//!
//! A row's replacement is always deleted later than the row itself. So one pass over the deletes
//! follows every chain to its end, and a long chain costs no more reads than a short one.

use super::collection::Reading;
use super::host::Exchange;
use super::log::add_positions;
use super::results::Payload;
use crate::protocol::{Positions, Snapshot, malformed};
use crate::store::Removal;
use crate::store::format::damaged;
use crate::{Code, Error, Result};
use roaring::RoaringTreemap;
use std::collections::{HashSet, VecDeque};

/// How many removals are read at a time.
const REMOVALS_READ: usize = 1024;

impl Reading {
    pub async fn successors(
        &self,
        since: Snapshot,
        positions: &Positions,
        exchange: &mut dyn Exchange,
    ) -> Result<()> {
        let since = self.collection.history.resolve(since).await?;
        let mut followed: HashSet<u64> = positions.parse()?.into_iter().collect();
        if !self.snapshot.covers(since) || followed.iter().any(|&position| position >= since.rows) {
            return Err(malformed("position"));
        }
        let (deletes, mut removals) = (self.collection.deletes(), VecDeque::new());
        let mut next = since.deletes;
        while next < self.snapshot.deletes && !followed.is_empty() {
            for position in deletes.first_deletes(next..self.snapshot.deletes).await? {
                if followed.remove(&position) {
                    followed.extend(self.replacement(next, &mut removals).await?);
                }
                next += 1;
            }
        }
        let mut ends = RoaringTreemap::new();
        add_positions(&mut ends, followed.into_iter().collect());
        let mut live = ends.clone();
        let mut deleted = self.collection.deleted.lock().await;
        deleted.remove_from(&mut live, &deletes, self.snapshot.deletes).await?;
        drop(deleted);
        // One of the rows had gone before `since`, where this pass did not look.
        if live != ends {
            return Err(forgotten());
        }
        self.send_rows(self.summary(live.len()), live, Payload::Rows, exchange).await
    }

    /// The position of the row that replaced the one which this delete took, if any did. Deletes
    /// must be asked for in order, and `read` keeps the removals that were read ahead.
    async fn replacement(&self, delete: u64, read: &mut VecDeque<Removal>) -> Result<Option<u64>> {
        while read.pop_front_if(|removal| removal.deletes.end <= delete).is_some() {}
        if read.is_empty() {
            let store = &self.collection.context.store;
            *read = store.removals(self.collection.key, delete, REMOVALS_READ).await?.into();
            self.collection.history.confirm().await?;
        }
        let removal = read.front().filter(|removal| removal.deletes.contains(&delete));
        let Removal { deletes, replaced_by, .. } = removal.ok_or_else(forgotten)?;
        match replaced_by.map(|first| first.saturating_add(delete - deletes.start)) {
            Some(position) if position >= self.snapshot.rows => Err(damaged("record of an update")),
            position => Ok(position),
        }
    }
}

fn forgotten() -> Error {
    Code::Conflict.error(
        "the server no longer knows whether a row was replaced or deleted; run the call again",
    )
}
