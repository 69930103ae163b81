//! One bounded cache for the pages of all logs and trees, with second-chance eviction.

use crate::store::page::LogPage;
use crate::store::{Lane, TreeId};
use crate::sync::lock;
use crate::tree::Entries;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::mem;
use std::ops::Range;
use std::sync::{Arc, Mutex};

/// What a page costs in the maps and the queue.
const OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Copy)]
enum Key {
    Log(Lane, u64),
    Buffer(TreeId, u64),
}

struct Cached<T> {
    page: Arc<T>,
    bytes: usize,
    used: bool,
}

/// The memory of trees, which the cache makes way for.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Held {
    /// What awaits a checkpoint.
    pub unsaved: usize,
    /// Nodes and pivots.
    pub nodes: usize,
}

pub struct Cache(Mutex<State>);

#[derive(Default)]
struct State {
    capacity: usize,
    held: Held,
    /// How many unsaved bytes the cache makes way for.
    unsaved_share: usize,
    /// By first position. The cached pages of a lane never overlap.
    logs: HashMap<Lane, BTreeMap<u64, Cached<LogPage>>>,
    buffers: HashMap<(TreeId, u64), Cached<Entries>>,
    /// Oldest first. It may name pages that were removed.
    queue: VecDeque<Key>,
    pages: usize,
    bytes: usize,
}

impl Cache {
    /// Up to `unsaved_share` of the capacity goes to unsaved pages, while there are any.
    pub fn new(capacity: usize, unsaved_share: usize) -> Self {
        Self(Mutex::new(State { capacity, unsaved_share, ..State::default() }))
    }

    pub fn bytes(&self) -> usize {
        lock(&self.0).bytes
    }

    pub fn held(&self) -> Held {
        lock(&self.0).held
    }

    /// Notes a change in what one tree holds, and gives what all trees hold.
    pub fn recount(&self, before: Held, now: Held) -> Held {
        let mut state = lock(&self.0);
        state.held.unsaved = state.held.unsaved - before.unsaved + now.unsaved;
        state.held.nodes = state.held.nodes - before.nodes + now.nodes;
        state.make_room(0);
        state.held
    }

    /// Evicts pages until this many more bytes would fit.
    pub fn make_room(&self, bytes: usize) {
        lock(&self.0).make_room(bytes);
    }

    /// The page that holds a position.
    pub fn log_page(&self, lane: Lane, position: u64) -> Option<Arc<LogPage>> {
        holder(lock(&self.0).logs.get_mut(&lane)?, position)
    }

    /// The pages that hold these ascending positions, and the positions that none holds.
    pub fn log_pages(&self, lane: Lane, positions: &[u64]) -> (Vec<Arc<LogPage>>, Vec<u64>) {
        let mut state = lock(&self.0);
        let Some(log) = state.logs.get_mut(&lane) else { return (Vec::new(), positions.to_vec()) };
        let (mut pages, mut missing) = (Vec::<Arc<LogPage>>::new(), Vec::new());
        for &position in positions {
            if pages.last().is_none_or(|page| !page.range.contains(&position)) {
                match holder(log, position) {
                    Some(page) => pages.push(page),
                    None => missing.push(position),
                }
            }
        }
        (pages, missing)
    }

    pub fn add_log_page(&self, lane: Lane, page: Arc<LogPage>) {
        let mut state = lock(&self.0);
        state.remove_log(lane, page.range.clone());
        let (first, bytes) = (page.range.start, page.bytes() + OVERHEAD_BYTES);
        state.logs.entry(lane).or_default().insert(first, Cached { page, bytes, used: false });
        state.added(Key::Log(lane, first), bytes);
    }

    pub fn remove_log_pages(&self, lane: Lane, range: Range<u64>) {
        lock(&self.0).remove_log(lane, range);
    }

    pub fn buffer(&self, tree: TreeId, id: u64) -> Option<Arc<Entries>> {
        lock(&self.0).buffers.get_mut(&(tree, id)).map(Cached::lend)
    }

    pub fn add_buffer(&self, tree: TreeId, id: u64, page: Arc<Entries>) {
        let mut state = lock(&self.0);
        state.remove(Key::Buffer(tree, id));
        let bytes = page.bytes() + OVERHEAD_BYTES;
        state.buffers.insert((tree, id), Cached { page, bytes, used: false });
        state.added(Key::Buffer(tree, id), bytes);
    }

    pub fn remove_buffers(&self, tree: TreeId, ids: &[u64]) {
        for &id in ids {
            lock(&self.0).remove(Key::Buffer(tree, id));
        }
    }
}

fn holder(log: &mut BTreeMap<u64, Cached<LogPage>>, position: u64) -> Option<Arc<LogPage>> {
    let (_, cached) = log.range_mut(..=position).next_back()?;
    cached.page.range.contains(&position).then(|| cached.lend())
}

impl<T> Cached<T> {
    fn lend(&mut self) -> Arc<T> {
        self.used = true;
        self.page.clone()
    }
}

impl State {
    fn added(&mut self, key: Key, bytes: usize) {
        self.queue.push_back(key);
        self.pages += 1;
        self.bytes += bytes;
        self.make_room(0);
    }

    fn make_room(&mut self, bytes: usize) {
        let held = self.held.unsaved.min(self.unsaved_share) + self.held.nodes;
        let most = self.capacity.saturating_sub(held + bytes);
        while self.bytes > most
            && let Some(oldest) = self.queue.pop_front()
        {
            if self.used(oldest).is_some_and(mem::take) {
                self.queue.push_back(oldest);
            } else {
                self.remove(oldest);
            }
        }
        if self.queue.len() > 2 * self.pages + 1024 {
            let logs = self.logs.iter();
            let logs = logs.flat_map(|(&lane, log)| log.keys().map(move |&at| Key::Log(lane, at)));
            let buffers = self.buffers.keys().map(|&(tree, id)| Key::Buffer(tree, id));
            self.queue = logs.chain(buffers).collect();
        }
    }

    fn used(&mut self, key: Key) -> Option<&mut bool> {
        Some(match key {
            Key::Log(lane, first) => &mut self.logs.get_mut(&lane)?.get_mut(&first)?.used,
            Key::Buffer(tree, id) => &mut self.buffers.get_mut(&(tree, id))?.used,
        })
    }

    fn remove(&mut self, key: Key) {
        let freed = match key {
            Key::Log(lane, first) => {
                let Some(log) = self.logs.get_mut(&lane) else { return };
                let freed = log.remove(&first).map(|cached| cached.bytes);
                if log.is_empty() {
                    self.logs.remove(&lane);
                }
                freed
            }
            Key::Buffer(tree, id) => self.buffers.remove(&(tree, id)).map(|cached| cached.bytes),
        };
        if let Some(bytes) = freed {
            self.pages -= 1;
            self.bytes -= bytes;
        }
    }

    fn remove_log(&mut self, lane: Lane, range: Range<u64>) {
        while let Some(log) = self.logs.get(&lane)
            && let Some((&first, cached)) = log.range(..range.end).next_back()
            && cached.page.range.end > range.start
        {
            self.remove(Key::Log(lane, first));
        }
    }
}
