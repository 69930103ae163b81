//! A store in memory: the plainest statement of the trait, for tests.

use super::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Entry, Lane, Line, LineStep, Page,
    PageInfo, Receipt, Store, TreeKey, async_trait,
};
use crate::protocol::{Bytes, Snapshot, WriteId};
use crate::{Code, Result};
use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct MemoryStore {
    shared: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<String, Entry>,
    last_key: CollectionKey,
    lanes: HashMap<Lane, BTreeMap<u64, Page>>,
    receipts: HashMap<(CollectionKey, WriteId), Receipt>,
    trees: HashMap<TreeKey, StoredTree>,
    lines: HashMap<TreeKey, Line>,
    /// How many calls succeed before how many fail.
    failure: (u64, u64),
}

#[derive(Default)]
struct StoredTree {
    version: u64,
    nodes: BTreeMap<u64, Bytes>,
    buffers: HashMap<u64, Bytes>,
}

impl MemoryStore {
    pub fn new() -> Self {
        Self::default()
    }

    /// A store for several engines.
    pub fn shared() -> Self {
        Self { shared: true, ..Self::default() }
    }

    /// Lets `successes` more calls through, and then fails the next `failures`.
    pub fn fail_after(&self, successes: u64, failures: u64) {
        self.state.lock().unwrap_or_else(PoisonError::into_inner).failure = (successes, failures);
    }

    fn state(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        match &mut state.failure {
            (0, 0) => {}
            (0, failures) => {
                *failures -= 1;
                return Err(Code::Storage.error("the store was told to fail"));
            }
            (successes, _) => *successes -= 1,
        }
        Ok(state)
    }
}

impl State {
    fn entry(&mut self, key: CollectionKey) -> Option<&mut Entry> {
        self.entries.values_mut().find(|entry| entry.key == key)
    }

    fn overlapping(&self, lane: Lane, range: Range<u64>) -> impl Iterator<Item = &Page> {
        self.lanes.get(&lane).into_iter().flat_map(move |pages| {
            let Range { start, end } = range;
            let from = pages.range(..=start).next_back().map_or(start, |(&first, _)| first);
            let pages = pages.range(from..).map(|(_, page)| page);
            pages
                .filter(move |page| page.info().end() > start)
                .take_while(move |page| page.first < end)
        })
    }

    fn write(&mut self, lane: Lane, pages: Vec<Page>, offset: u64) {
        let moved = pages.into_iter().map(|page| Page { first: page.first + offset, ..page });
        self.lanes.entry(lane).or_default().extend(moved.map(|page| (page.first, page)));
    }
}

#[async_trait]
impl Store for MemoryStore {
    fn is_shared(&self) -> bool {
        self.shared
    }

    async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        let state = self.state()?;
        let later = state.entries.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        Ok(later.take(limit).map(|(name, _)| name.clone()).collect())
    }

    async fn entry(&self, name: &str) -> Result<Option<Entry>> {
        Ok(self.state()?.entries.get(name).cloned())
    }

    async fn create(&self, name: &str, record: Bytes) -> Result<Entry> {
        let mut state = self.state()?;
        state.last_key += 1;
        let entry = Entry { key: state.last_key, version: 1, record, head: Snapshot::default() };
        Ok(state.entries.entry(name.into()).or_insert(entry).clone())
    }

    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
    ) -> Result<bool> {
        let mut state = self.state()?;
        let unchanged = |entry: &&mut Entry| {
            entry.version == version && if_rows.is_none_or(|rows| rows == entry.head.rows)
        };
        let Some(entry) = state.entry(key).filter(unchanged) else { return Ok(false) };
        (entry.version, entry.record) = (version + 1, record);
        Ok(true)
    }

    async fn remove(&self, key: CollectionKey) -> Result<()> {
        let mut state = self.state()?;
        state.entries.retain(|_, entry| entry.key != key);
        state.lanes.retain(|lane, _| lane.collection != key);
        state.receipts.retain(|(collection, _), _| *collection != key);
        state.trees.retain(|tree, _| tree.collection != key);
        Ok(())
    }

    async fn append(&self, append: Append) -> Result<Appended> {
        let mut state = self.state()?;
        let collection = append.collection;
        let known = state.receipts.get(&(collection, append.id)).cloned();
        let Some(entry) = state.entry(collection) else { return Ok(Appended::Stale) };
        let before = entry.head;
        if let Some(Receipt { outcome, .. }) = known {
            return Ok(Appended::Repeated { outcome, head: before });
        }
        if entry.version != append.version
            || append.if_deletes.is_some_and(|deletes| deletes != before.deletes)
        {
            return Ok(Appended::Stale);
        }
        let span = |pages: &[Page]| pages.last().map_or(0, |page| page.info().end());
        let head = Snapshot {
            rows: before.rows + span(&append.rows),
            deletes: before.deletes + span(&append.deletes),
        };
        entry.head = head;
        state.write(Lane { collection, number: append.epoch }, append.rows, before.rows);
        state.write(Lane { collection, number: Lane::DELETES }, append.deletes, before.deletes);
        for id in append.forget {
            if state
                .receipts
                .get(&(collection, id))
                .is_some_and(|receipt| receipt.expires.is_some())
            {
                state.receipts.remove(&(collection, id));
            }
        }
        state.receipts.insert((collection, append.id), append.receipt);
        Ok(Appended::Done { head })
    }

    async fn pages_at(&self, lane: Lane, positions: &[u64], budget: usize) -> Result<Vec<Page>> {
        let state = self.state()?;
        let (mut pages, mut bytes) = (Vec::<Page>::new(), 0);
        for &position in positions {
            if pages.last().is_some_and(|page| position < page.info().end()) {
                continue;
            }
            if let Some(page) = state.overlapping(lane, position..position.saturating_add(1)).next()
            {
                bytes += page.info().bytes;
                pages.push(page.clone());
                if bytes >= budget as u64 {
                    break;
                }
            }
        }
        Ok(pages)
    }

    async fn labels_in(&self, lane: Lane, range: Range<u64>) -> Result<Vec<Page>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self
            .state()?
            .overlapping(lane, range)
            .map(|page| Page { rows: Bytes::new(), ..page.clone() })
            .collect())
    }

    async fn list_pages(&self, lane: Lane, from: u64, limit: usize) -> Result<Vec<PageInfo>> {
        Ok(self.state()?.overlapping(lane, from..u64::MAX).take(limit).map(Page::info).collect())
    }

    async fn lane_end(&self, lane: Lane) -> Result<u64> {
        let state = self.state()?;
        Ok(state
            .lanes
            .get(&lane)
            .and_then(BTreeMap::last_key_value)
            .map_or(0, |(_, page)| page.info().end()))
    }

    async fn swap_pages(&self, lane: Lane, old: &[PageInfo], new: Vec<Page>) -> Result<bool> {
        let mut state = self.state()?;
        let range = new
            .first()
            .zip(new.last())
            .map_or(0..0, |(first, last)| first.first..last.info().end());
        if state.entry(lane.collection).is_none()
            || !state.overlapping(lane, range).map(Page::info).eq(old.iter().copied())
        {
            return Ok(false);
        }
        for page in old {
            state.lanes.entry(lane).or_default().remove(&page.first);
        }
        state.write(lane, new, 0);
        Ok(true)
    }

    async fn tree_version(&self, tree: TreeKey) -> Result<u64> {
        Ok(self.state()?.trees.get(&tree).map_or(0, |tree| tree.version))
    }

    async fn read_tree(&self, tree: TreeKey) -> Result<Checkpoint> {
        let read = |tree: &StoredTree| Checkpoint {
            version: tree.version,
            nodes: tree.nodes.clone().into_iter().collect(),
        };
        Ok(self.state()?.trees.get(&tree).map(read).unwrap_or_default())
    }

    async fn read_buffers(&self, tree: TreeKey, ids: &[u64]) -> Result<Vec<Option<Bytes>>> {
        let state = self.state()?;
        Ok(ids.iter().map(|id| state.trees.get(&tree)?.buffers.get(id).cloned()).collect())
    }

    async fn swap_tree(&self, tree: TreeKey, version: u64, changes: Changes) -> Result<bool> {
        let mut state = self.state()?;
        if state.entry(tree.collection).is_none()
            || state.trees.get(&tree).map_or(0, |tree| tree.version) != version
        {
            return Ok(false);
        }
        let tree = state.trees.entry(tree).or_default();
        if changes.clear {
            *tree = StoredTree::default();
        }
        tree.version = version + 1;
        for id in changes.dead_nodes {
            tree.nodes.remove(&id);
        }
        for id in changes.dead_buffers {
            tree.buffers.remove(&id);
        }
        tree.nodes.extend(changes.nodes);
        tree.buffers.extend(changes.buffers);
        Ok(true)
    }

    async fn prune(&self, key: CollectionKey, below: u32, keep: &[u32], now: u64) -> Result<()> {
        let mut state = self.state()?;
        let kept = |collection, epoch| {
            collection != key || epoch == Lane::DELETES || epoch >= below || keep.contains(&epoch)
        };
        state.lanes.retain(|lane, _| kept(lane.collection, lane.number));
        state.trees.retain(|tree, _| kept(tree.collection, tree.epoch));
        state.receipts.retain(|(collection, _), receipt| {
            *collection != key || receipt.expires.is_none_or(|at| at >= now)
        });
        Ok(())
    }

    async fn reclaim(&self) -> Result<()> {
        self.state().map(drop)
    }

    async fn line(&self, tree: TreeKey, step: LineStep) -> Result<Line> {
        let mut state = self.state()?;
        let line = state.lines.entry(tree).or_default();
        match step {
            LineStep::Look => {}
            LineStep::Join(server) => {
                if !line.servers.contains(&server) {
                    line.servers.push(server);
                }
                line.moves += u64::from(line.servers[0] == server);
            }
            LineStep::Remove(server) => {
                line.servers.retain(|&other| other != server);
                line.moves += 1;
            }
        }
        Ok(line.clone())
    }
}
