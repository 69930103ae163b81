//! Primary keys: the map from each token to the newest row that has it.
//!
//! A row's token is the last of its labels, so the log is the truth and the map is derived from it,
//! as a tree is. A token's older rows are all deleted, because a write may use a token only if its
//! holder is gone or goes with that write. So a key is taken exactly if its newest row is live.
//!
//! The map is an LSM-trie. Recent tokens are in memory, and the rest in sorted tables that never
//! change (`table.rs`), which are written and merged in bulk (`save.rs`). The store keeps them as it
//! keeps a tree's checkpoint, with a manifest in place of the root.

mod claim;
mod lookup;
mod save;
mod table;
mod turn;

pub(super) use lookup::no_primary_key;
pub(super) use turn::Turns;

use super::collection::Collection;
use super::context::TRIES;
use super::errors::interrupted;
use super::history::State;
use super::log::Log;
use crate::protocol::{Mark, Settings};
use crate::store::{Extent, TreeId, format};
use crate::sync::lock;
use crate::tree::Entries;
use crate::{Code, Result};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use table::{Pile, Probe, TABLE_TOKENS, Table, Token, position_in, tokens_in};

/// How many tables are searched or rewritten together, which bounds the memory of doing so.
const TABLES_AT_ONCE: usize = 8;
/// How many tokens stay in memory while the store refuses to save them, so that reads go on.
const MOST_RECENT: usize = 4 * TABLE_TOKENS;

/// What is stored of a map, beside its tables.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Manifest {
    /// The tables have the tokens of the rows below this position.
    rows: u64,
    /// The collection's mark when it was saved, which is after every delete that the tables reflect.
    mark: Mark,
    /// In the order of their piles.
    tables: Vec<Table>,
}

/// The map of one key epoch.
pub(super) struct KeyMap {
    pub id: TreeId,
    log: Log,
    /// Where the token lies among a row's labels.
    column: Range<usize>,
    loaded: async_lock::Mutex<Option<Loaded>>,
}

struct Loaded {
    /// Of the stored checkpoint.
    version: u64,
    /// Whether that checkpoint is damaged or from another history, and so is being built again.
    replaces: bool,
    manifest: Arc<Manifest>,
    /// The tokens of the rows from `manifest.rows` up to `rows`.
    recent: HashMap<Token, u64>,
    rows: u64,
    saved_at: u64,
    /// It starts at random, so that a restore cannot make an id come again with other contents.
    next_id: u64,
}

/// How much of its lane a map must cover.
#[derive(Clone, Copy)]
enum Reach {
    /// All of the current epoch.
    Head,
    /// So many rows of the pending one.
    Staged(u64),
}

impl Collection {
    /// The map of an epoch, if that has a primary key.
    pub fn key_map(&self, epoch: u32, settings: &Settings) -> Option<Arc<KeyMap>> {
        let (id, column) = (TreeId::of_keys(self.key, epoch), settings.token_column()?);
        let maps = &mut *lock(&self.key_maps);
        if let Some(map) = maps.iter().find(|map| map.id == id) {
            return Some(map.clone());
        }
        let (log, loaded) = (self.log(epoch, settings), async_lock::Mutex::default());
        Some(maps.push_mut(Arc::new(KeyMap { id, log, column, loaded })).clone())
    }

    /// The maps in memory, after forgetting those of epochs that have ended.
    pub fn key_maps(&self) -> Vec<Arc<KeyMap>> {
        let (state, maps) = (self.state(), &mut *lock(&self.key_maps));
        maps.retain(|map| map.is_in_use(&state) && self.history.ending().is_none());
        maps.clone()
    }
}

impl KeyMap {
    /// For each token, the position of the newest row that has it, which may have been deleted.
    /// That is as of the state that comes with them, which is the newest that this server knows.
    async fn find(&self, tokens: &[Token], reach: Reach) -> Result<(State, Vec<Option<u64>>)> {
        let mut order: Vec<(Token, usize)> = tokens.iter().copied().zip(0..).collect();
        order.sort_unstable();
        let probes: Vec<Probe> = order.iter().map(|&(token, _)| Probe::of(token)).collect();
        let (state, sorted) = match self.find_sorted(&probes, reach).await {
            Err(error) if error.code() == Code::Storage => {
                // Pages are missing for a good reason if the epoch has ended.
                self.log.history.refresh().await?;
                let state = self.log.history.state();
                let ended = !self.is_in_use(&state);
                return Err(if ended { state.record.outdated(self.id.epoch) } else { error });
            }
            found => found?,
        };
        let mut found = vec![None; tokens.len()];
        order.iter().zip(sorted).for_each(|(&(_, place), position)| found[place] = position);
        Ok((state, found))
    }

    /// Tables are searched with no lock held, so one search that waits for the store delays no other.
    async fn find_sorted(
        &self,
        probes: &[Probe],
        reach: Reach,
    ) -> Result<(State, Vec<Option<u64>>)> {
        for _ in 0..TRIES {
            let mut slot = self.loaded.lock().await;
            let (state, loaded) = self.catch_up(&mut slot, reach).await?;
            let mut found: Vec<_> =
                probes.iter().map(|probe| loaded.recent.get(&probe.token).copied()).collect();
            let manifest = loaded.manifest.clone();
            drop(slot);
            if self.search(&manifest.tables, probes, &mut found).await? {
                return Ok((state, found));
            }
            let mut slot = self.loaded.lock().await;
            if slot.as_ref().is_some_and(|loaded| Arc::ptr_eq(&loaded.manifest, &manifest)) {
                self.load_again(&mut slot).await?;
            }
        }
        Err(interrupted("the index of primary keys keeps changing"))
    }

    /// Takes in the log's new rows, and saves each table's worth.
    async fn catch_up<'a>(
        &self,
        slot: &'a mut Option<Loaded>,
        reach: Reach,
    ) -> Result<(State, &'a mut Loaded)> {
        // A restore can take staged rows back, and that leaves no trace in the history.
        slot.take_if(|loaded| matches!(reach, Reach::Staged(rows) if loaded.rows > rows));
        let (mut state, mut saving) = (self.log.history.state(), true);
        loop {
            let Some(loaded) = slot.as_mut() else {
                *slot = Some(self.load(None).await?);
                state = self.log.history.state();
                continue;
            };
            let end = match reach {
                Reach::Head if state.record.info.current.number == self.id.epoch => state.head.rows,
                Reach::Head => return Err(state.record.outdated(self.id.epoch)),
                Reach::Staged(rows) => rows,
            };
            if saving && loaded.recent.len() >= self.table_tokens() {
                let tokens = loaded.recent.len();
                match self.save(slot).await {
                    Err(_) if tokens < MOST_RECENT => saving = false,
                    saved => saved?,
                }
                state = self.log.history.state();
            } else if loaded.rows < end {
                saving |= loaded.recent.len() >= MOST_RECENT;
                let room = TABLE_TOKENS - loaded.recent.len() % TABLE_TOKENS;
                let range = loaded.rows..end.min(loaded.rows + room as u64);
                let read =
                    self.log.entries([range.clone()], self.column.clone(), |_| Ok(())).await?;
                let Entries { positions, labels } = &read[0];
                loaded.recent.extend(tokens_in(labels).zip(positions.iter().copied()));
                loaded.rows = range.end;
                // A row that has been erased may still be live in the state from before this read.
                if positions.len() < range.count() {
                    state = self.log.history.state();
                }
            } else {
                return Ok((state, slot.as_mut().expect("it has been loaded")));
            }
        }
    }

    /// Reads the stored manifest, unless it is that of the version `unusable`.
    async fn load(&self, unusable: Option<u64>) -> Result<Loaded> {
        let context = self.log.context();
        let (version, manifest) = self.read_manifest().await?;
        let manifest = manifest.filter(|_| Some(version) != unusable);
        let replaces = manifest.is_none();
        context.count(|metrics| metrics.trees_rebuilt += u64::from(replaces));
        let manifest = Arc::new(manifest.unwrap_or_default());
        let (saved_at, next_id) = (context.host.now(), context.random() >> 2);
        let (recent, rows) = (HashMap::new(), manifest.rows);
        Ok(Loaded { version, replaces, manifest, recent, rows, saved_at, next_id })
    }

    /// Starts from the stored map, after part of this one was not found. If the store has no newer
    /// one, it is damaged, and the map is built again from the log.
    async fn load_again(&self, slot: &mut Option<Loaded>) -> Result<()> {
        let unusable = slot.take().map(|loaded| loaded.version);
        *slot = Some(self.load(unusable).await?);
        Ok(())
    }

    /// The stored version, and its manifest unless that is damaged or from another history.
    async fn read_manifest(&self) -> Result<(u64, Option<Manifest>)> {
        let checkpoint = self.log.context().store.read_tree(self.id).await?;
        let manifest: Manifest = match checkpoint.nodes.first() {
            None => Manifest::default(),
            Some((_, stored)) => match format::decode(0, stored, "index of primary keys") {
                Err(error) if error.code() == Code::Storage => {
                    return Ok((checkpoint.version, None));
                }
                manifest => manifest?,
            },
        };
        let covered = Extent { rows: manifest.rows, deletes: 0 };
        let usable = self.log.history.fits(covered, Some(manifest.mark)).await?
            && manifest.tables.iter().all(Table::is_possible);
        Ok((checkpoint.version, usable.then_some(manifest)))
    }

    /// Raises each of `found` to the position that any table has for its token. False means that
    /// part of a table is gone or damaged.
    async fn search(
        &self,
        tables: &[Table],
        probes: &[Probe],
        found: &mut [Option<u64>],
    ) -> Result<bool> {
        let mut visits = Vec::new();
        for depth in tables.last().into_iter().flat_map(|last| 0..=last.pile.depth) {
            let mut start = 0;
            while let Some(first) = probes.get(start) {
                let pile = Pile::of(first.token, depth);
                let end = probes.partition_point(|probe| Pile::of(probe.token, depth) <= pile);
                let piled = tables[tables.partition_point(|table| table.pile < pile)..].iter();
                visits.extend(piled.take_while(|it| it.pile == pile).map(|it| (it, start..end)));
                start = end;
            }
        }
        for visits in visits.chunks(TABLES_AT_ONCE) {
            let heads: Vec<_> = visits.iter().map(|&(table, _)| (table, table.id)).collect();
            let Some(heads) = self.read(&heads).await? else { return Ok(false) };
            let (mut pages, mut wanted) = (Vec::<(&Table, u64)>::new(), Vec::new());
            for ((table, places), head) in visits.iter().zip(&heads) {
                for place in places.clone() {
                    let Some(id) = table.page_for(head, &probes[place]) else { continue };
                    if pages.last().is_none_or(|&(_, last)| last != id) {
                        pages.push((table, id));
                    }
                    wanted.push((place, pages.len() - 1));
                }
            }
            let Some(pages) = self.read(&pages).await? else { return Ok(false) };
            for (place, page) in wanted {
                found[place] = found[place].max(position_in(&pages[page], probes[place].token));
            }
        }
        Ok(true)
    }

    /// Heads and pages of tables, through the cache, unless any is gone or damaged.
    async fn read(&self, wanted: &[(&Table, u64)]) -> Result<Option<Vec<Arc<Entries>>>> {
        let context = self.log.context();
        let cached = |&(_, id): &(&Table, u64)| context.cache.buffer(self.cache_key(), id);
        if let Some(all) = wanted.iter().map(cached).collect() {
            return Ok(Some(all));
        }
        let _permit = context.reads.acquire().await;
        let mut pages: Vec<_> = wanted.iter().map(cached).collect();
        let missing: Vec<usize> = (0..pages.len()).filter(|&at| pages[at].is_none()).collect();
        let ids: Vec<u64> = missing.iter().map(|&at| wanted[at].1).collect();
        // No id comes again with other contents, so what is found is right even after a restore.
        for (at, stored) in
            missing.into_iter().zip(context.store.read_buffers(self.id, &ids).await?)
        {
            let (table, id) = wanted[at];
            pages[at] = stored.map_or(Ok(None), |stored| self.remember(table, id, &stored))?;
        }
        Ok(pages.into_iter().collect())
    }

    fn remember(
        &self,
        table: &Table,
        id: u64,
        stored: &crate::protocol::Bytes,
    ) -> Result<Option<Arc<Entries>>> {
        let cache = &self.log.context().cache;
        let page = table.decode(id, stored)?.map(Arc::new);
        Ok(page.inspect(|page| cache.add_buffer(self.cache_key(), id, page.clone())))
    }

    fn cache_key(&self) -> TreeId {
        TreeId { collection: self.log.history.cache_key, ..self.id }
    }

    /// How many recent tokens make a table. A server with a small cache keeps fewer.
    fn table_tokens(&self) -> usize {
        (self.log.context().options.unsaved_bytes() / 64).clamp(64, TABLE_TOKENS)
    }

    fn is_in_use(&self, state: &State) -> bool {
        let info = &state.record.info;
        info.pending.iter().chain([&info.current]).any(|epoch| epoch.number == self.id.epoch)
    }
}
