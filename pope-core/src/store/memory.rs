//! A store in memory: the plainest statement of the trait, for tests and `pope-wasm/memory`.

use super::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Entry, Lane, Latest, LeaseQueue,
    LeaseStep, Leases, Page, PageInfo, Receipt, Removal, Store, TreeId, async_trait,
};
use super::{Inbox, InboxChange, RECEIPT_BYTES, deposits_within};
use crate::protocol::{Bytes, Mark, WriteId};
use crate::sync::lock;
use crate::{Code, Result};
use std::collections::{BTreeMap, HashMap};
use std::ops::{Bound, Range};
use std::sync::{Mutex, MutexGuard};

#[derive(Default)]
pub struct MemoryStore {
    shared: bool,
    state: Mutex<State>,
    queues: Mutex<HashMap<TreeId, LeaseQueue>>,
    /// How many calls succeed before how many fail.
    failure: Mutex<(u64, u64)>,
    calls: Mutex<u64>,
}

/// All that a [`MemoryStore`] held at one moment.
pub struct MemoryBackup(State);

#[derive(Clone, Default)]
struct State {
    entries: BTreeMap<String, Entry>,
    last_key: CollectionKey,
    lanes: HashMap<Lane, BTreeMap<u64, Page>>,
    receipts: HashMap<(CollectionKey, WriteId), Receipt>,
    trees: HashMap<TreeId, StoredTree>,
    removals: HashMap<CollectionKey, Vec<Removal>>,
    inboxes: HashMap<CollectionKey, Inbox>,
    /// The first mark of each branch of a collection's history.
    branches: HashMap<CollectionKey, Vec<Mark>>,
    /// How often the store has been restored. It makes branches' names differ with no randomness.
    restores: u64,
}

#[derive(Clone, Default)]
struct StoredTree {
    version: u64,
    nodes: BTreeMap<u64, Bytes>,
    buffers: BTreeMap<u64, Bytes>,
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
        *lock(&self.failure) = (successes, failures);
    }

    /// How often it has been read or written.
    pub fn calls(&self) -> u64 {
        *lock(&self.calls)
    }

    pub fn back_up(&self) -> MemoryBackup {
        MemoryBackup(lock(&self.state).clone())
    }

    /// Goes back to a backup, and tells no engine.
    pub fn restore(&self, backup: &MemoryBackup) {
        let mut state = lock(&self.state);
        *state = State { restores: state.restores + 1, ..backup.0.clone() };
    }

    fn state(&self) -> Result<MutexGuard<'_, State>> {
        *lock(&self.calls) += 1;
        match &mut *lock(&self.failure) {
            (0, 0) => {}
            (0, failures) => {
                *failures -= 1;
                return Err(Code::Storage.error("the store was told to fail"));
            }
            (successes, _) => *successes -= 1,
        }
        Ok(lock(&self.state))
    }
}

impl State {
    /// A collection's entry, if the collection holds `known`.
    fn entry(&mut self, key: CollectionKey, known: Mark) -> Option<&mut Entry> {
        let begun = self.branches.get(&key)?.iter().rfind(|first| first.step <= known.step);
        let branch = begun.map_or(0, |first| first.branch);
        let holds = |entry: &&mut Entry| entry.mark.step >= known.step && branch == known.branch;
        self.entries.values_mut().find(|entry| entry.key == key).filter(holds)
    }

    /// Moves a collection's mark up to its entry, after a change.
    fn mark(&mut self, key: CollectionKey) -> Mark {
        let entry = self.entries.values_mut().find(|entry| entry.key == key);
        let entry = entry.expect("the collection has just been changed");
        let mark = Mark { step: entry.head.step(entry.version), branch: self.restores + 1 };
        if mark.step > entry.mark.step {
            if mark.branch != entry.mark.branch {
                let first = Mark { step: entry.mark.step + 1, ..mark };
                self.branches.entry(key).or_default().push(first);
            }
            entry.mark = mark;
        }
        entry.mark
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

/// Makes the change, unless the inbox refuses it.
fn change_inbox(inbox: &mut Inbox, change: &InboxChange) -> bool {
    match change {
        InboxChange::Put { limit, .. } if inbox.bytes >= *limit => return false,
        InboxChange::Put { deposit, .. } => {
            inbox.end += u64::from(deposit.rows);
            inbox.bytes += deposit.data.len() as u64;
            inbox.deposits.push((inbox.end, deposit.clone()));
        }
        InboxChange::Take(span) => {
            let last = inbox.deposits.iter().find(|(stop, _)| *stop >= span.to);
            if inbox.start != span.from || last.is_none_or(|(_, last)| last.tag != span.tag) {
                return false;
            }
            inbox.start = span.to;
            for (_, deposit) in inbox.deposits.extract_if(.., |(stop, _)| *stop <= span.to) {
                inbox.bytes -= deposit.data.len() as u64;
            }
        }
    }
    true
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

    async fn latest(&self, key: CollectionKey, known: Mark) -> Result<Option<Latest>> {
        let latest =
            |&mut Entry { version, head, mark, .. }: &mut Entry| Latest { version, head, mark };
        Ok(self.state()?.entry(key, known).map(latest))
    }

    async fn create(&self, name: &str, record: Bytes) -> Result<Entry> {
        let mut state = self.state()?;
        state.last_key += 1;
        let (head, mark) = Default::default();
        let entry = Entry { key: state.last_key, version: 1, record, head, mark };
        let entry = state.entries.entry(name.into()).or_insert(entry).clone();
        Ok(Entry { mark: state.mark(entry.key), ..entry })
    }

    async fn swap_entry(
        &self,
        key: CollectionKey,
        version: u64,
        if_rows: Option<u64>,
        record: Bytes,
        known: Mark,
    ) -> Result<bool> {
        let mut state = self.state()?;
        let folded = state.inboxes.get(&key).is_none_or(|inbox| inbox.start == inbox.end);
        let unchanged = |entry: &&mut Entry| {
            entry.version == version && if_rows.is_none_or(|rows| folded && rows == entry.head.rows)
        };
        let Some(entry) = state.entry(key, known).filter(unchanged) else { return Ok(false) };
        (entry.version, entry.record) = (version + 1, record);
        state.mark(key);
        Ok(true)
    }

    async fn remove(&self, key: CollectionKey) -> Result<()> {
        let mut state = self.state()?;
        state.entries.retain(|_, entry| entry.key != key);
        state.lanes.retain(|lane, _| lane.collection != key);
        state.receipts.retain(|(collection, _), _| *collection != key);
        state.trees.retain(|tree, _| tree.collection != key);
        state.removals.remove(&key);
        state.branches.remove(&key);
        state.inboxes.remove(&key);
        Ok(())
    }

    async fn append(&self, append: Append) -> Result<Appended> {
        let mut state = self.state()?;
        let collection = append.collection;
        let receipt = state.receipts.get(&(collection, append.id)).cloned();
        let Some(entry) = state.entry(collection, append.known) else { return Ok(Appended::Stale) };
        let before = entry.head;
        if let Some(Receipt { outcome, .. }) = receipt {
            return Ok(Appended::Repeated { outcome, head: before });
        }
        if !append.fits(entry.version, before) {
            return Ok(Appended::Stale);
        }
        if let Some(change) = &append.inbox
            && !change_inbox(state.inboxes.entry(collection).or_default(), change)
        {
            return Ok(Appended::InboxRefused);
        }
        let head = append.head_after(before);
        state.entry(collection, append.known).expect("it was there a moment ago").head = head;
        state.removals.entry(collection).or_default().extend(append.removal(before));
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
        Ok(Appended::Done { head, mark: state.mark(collection) })
    }

    async fn inbox(&self, key: CollectionKey, from: u64, budget: usize) -> Result<Inbox> {
        let state = self.state()?;
        let Some(inbox) = state.inboxes.get(&key) else { return Ok(Inbox::default()) };
        let later = inbox.deposits.iter().filter(|(stop, _)| *stop > from).cloned().map(Ok);
        deposits_within(budget, later).map(|deposits| Inbox { deposits, ..*inbox })
    }

    async fn receipt_bytes(&self, key: CollectionKey) -> Result<u64> {
        let state = self.state()?;
        let own = state.receipts.iter().filter(|((collection, _), _)| *collection == key);
        Ok(own.map(|(_, receipt)| RECEIPT_BYTES + receipt.outcome.len() as u64).sum())
    }

    async fn removals(&self, key: CollectionKey, from: u64, limit: usize) -> Result<Vec<Removal>> {
        let state = self.state()?;
        let all = state.removals.get(&key).into_iter().flatten();
        Ok(all.filter(|removal| removal.deletes.end > from).take(limit).cloned().collect())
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

    async fn swap_pages(
        &self,
        lane: Lane,
        old: &[PageInfo],
        new: Vec<Page>,
        known: Mark,
    ) -> Result<bool> {
        let mut state = self.state()?;
        let range = new
            .first()
            .zip(new.last())
            .map_or(0..0, |(first, last)| first.first..last.info().end());
        if state.entry(lane.collection, known).is_none()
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

    async fn trees(&self, key: CollectionKey) -> Result<Vec<TreeId>> {
        let mut trees: Vec<_> =
            self.state()?.trees.keys().copied().filter(|tree| tree.collection == key).collect();
        trees.sort_by_key(|tree| (tree.epoch, tree.number()));
        Ok(trees)
    }

    async fn count_clear_trees(&self) -> Result<u64> {
        let counts =
            |(id, tree): &(&TreeId, &StoredTree)| !id.is_sealed() && tree.nodes.contains_key(&0);
        Ok(self.state()?.trees.iter().filter(counts).count() as u64)
    }

    async fn tree_version(&self, tree: TreeId) -> Result<u64> {
        Ok(self.state()?.trees.get(&tree).map_or(0, |tree| tree.version))
    }

    async fn read_tree(&self, tree: TreeId) -> Result<Checkpoint> {
        let read = |tree: &StoredTree| Checkpoint {
            version: tree.version,
            nodes: tree.nodes.clone().into_iter().collect(),
        };
        Ok(self.state()?.trees.get(&tree).map(read).unwrap_or_default())
    }

    async fn read_nodes(&self, tree: TreeId, ids: &[u64]) -> Result<Checkpoint> {
        let read = |tree: &StoredTree| Checkpoint {
            version: tree.version,
            nodes: ids.iter().filter_map(|id| Some((*id, tree.nodes.get(id)?.clone()))).collect(),
        };
        Ok(self.state()?.trees.get(&tree).map(read).unwrap_or_default())
    }

    async fn buffer_ids(&self, tree: TreeId) -> Result<Vec<u64>> {
        let ids = |tree: &StoredTree| tree.buffers.keys().copied().collect();
        Ok(self.state()?.trees.get(&tree).map(ids).unwrap_or_default())
    }

    async fn read_buffers(&self, tree: TreeId, ids: &[u64]) -> Result<Vec<Option<Bytes>>> {
        let state = self.state()?;
        Ok(ids.iter().map(|id| state.trees.get(&tree)?.buffers.get(id).cloned()).collect())
    }

    async fn swap_tree(&self, tree: TreeId, version: u64, changes: Changes) -> Result<bool> {
        let mut state = self.state()?;
        if state.entry(tree.collection, changes.known).is_none()
            || state.trees.get(&tree).map_or(0, |tree| tree.version) != version
        {
            return Ok(false);
        }
        let tree = state.trees.entry(tree).or_default();
        if changes.clear {
            *tree = StoredTree::default();
        }
        tree.version = changes.version_after(version);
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

    async fn remove_tree(&self, tree: TreeId, version: u64) -> Result<bool> {
        let trees = &mut self.state()?.trees;
        let unchanged = trees.get(&tree).is_some_and(|tree| tree.version == version);
        Ok(unchanged && trees.remove(&tree).is_some())
    }

    async fn prune(
        &self,
        key: CollectionKey,
        below: u32,
        keep: &[u32],
        now: u64,
        known: Mark,
    ) -> Result<()> {
        let mut state = self.state()?;
        if state.entry(key, known).is_none() {
            return Ok(());
        }
        state.removals.entry(key).or_default().retain(|removal| removal.expires >= now);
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
}

#[async_trait]
impl Leases for MemoryStore {
    async fn queue(&self, tree: TreeId, step: LeaseStep) -> Result<LeaseQueue> {
        drop(self.state()?);
        let mut queues = lock(&self.queues);
        let queue = queues.entry(tree).or_default();
        match step {
            LeaseStep::Look => {}
            LeaseStep::Join(server) => {
                if !queue.servers.contains(&server) {
                    queue.servers.push(server);
                }
                queue.moves += u64::from(queue.servers[0] == server);
            }
            LeaseStep::Remove(server) => {
                queue.servers.retain(|&other| other != server);
                queue.moves += 1;
            }
        }
        Ok(queue.clone())
    }
}
