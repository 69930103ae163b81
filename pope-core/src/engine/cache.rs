//! One bounded cache for the pages of all logs and trees, with second-chance eviction.

use super::lock;
use crate::store::page::LogPage;
use crate::store::{Lane, TreeKey};
use crate::tree::Entries;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Key {
    /// By its first position. Cached pages of a lane never overlap.
    Log(Lane, u64),
    Buffer(TreeKey, u64),
}

enum Value {
    Log(Arc<LogPage>),
    Buffer(Arc<Entries>),
}

struct Slot {
    value: Value,
    bytes: usize,
    used: bool,
}

pub struct Cache {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    slots: BTreeMap<Key, Slot>,
    /// Oldest first. It may name pages that were removed.
    queue: VecDeque<Key>,
    bytes: usize,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default() }
    }

    pub fn bytes(&self) -> usize {
        lock(&self.state).bytes
    }

    /// Evicts pages until this many more bytes would fit.
    pub fn make_room(&self, bytes: usize) {
        lock(&self.state).shrink_to(self.capacity.saturating_sub(bytes));
    }

    /// The page that holds a position.
    pub fn log_page(&self, lane: Lane, position: u64) -> Option<Arc<LogPage>> {
        let mut state = lock(&self.state);
        let (_, slot) =
            state.slots.range_mut(Key::Log(lane, 0)..=Key::Log(lane, position)).next_back()?;
        let Value::Log(page) = &slot.value else { return None };
        page.range.contains(&position).then(|| {
            slot.used = true;
            page.clone()
        })
    }

    pub fn add_log_page(&self, lane: Lane, page: Arc<LogPage>) {
        let mut state = lock(&self.state);
        state.remove_log(lane, page.range.clone());
        state.add(Key::Log(lane, page.range.start), page.bytes(), Value::Log(page), self.capacity);
    }

    pub fn remove_log_pages(&self, lane: Lane, range: Range<u64>) {
        lock(&self.state).remove_log(lane, range);
    }

    pub fn buffer(&self, tree: TreeKey, id: u64) -> Option<Arc<Entries>> {
        let mut state = lock(&self.state);
        let slot = state.slots.get_mut(&Key::Buffer(tree, id))?;
        slot.used = true;
        let Value::Buffer(entries) = &slot.value else { return None };
        Some(entries.clone())
    }

    pub fn add_buffer(&self, tree: TreeKey, id: u64, entries: Arc<Entries>) {
        lock(&self.state).add(
            Key::Buffer(tree, id),
            entries.bytes(),
            Value::Buffer(entries),
            self.capacity,
        );
    }

    pub fn remove_buffers(&self, tree: TreeKey, ids: &[u64]) {
        let mut state = lock(&self.state);
        for &id in ids {
            state.remove(Key::Buffer(tree, id));
        }
    }
}

impl State {
    fn add(&mut self, key: Key, bytes: usize, value: Value, capacity: usize) {
        self.remove(key);
        // The map and the queue take their share too.
        let bytes = bytes + 160;
        self.slots.insert(key, Slot { value, bytes, used: false });
        self.queue.push_back(key);
        self.bytes += bytes;
        self.shrink_to(capacity);
    }

    fn shrink_to(&mut self, capacity: usize) {
        while self.bytes > capacity
            && let Some(oldest) = self.queue.pop_front()
        {
            match self.slots.get_mut(&oldest) {
                Some(slot) if slot.used => {
                    slot.used = false;
                    self.queue.push_back(oldest);
                }
                _ => self.remove(oldest),
            }
        }
        if self.queue.len() > 2 * self.slots.len() + 1024 {
            self.queue = self.slots.keys().copied().collect();
        }
    }

    fn remove(&mut self, key: Key) {
        self.bytes -= self.slots.remove(&key).map_or(0, |slot| slot.bytes);
    }

    fn remove_log(&mut self, lane: Lane, range: Range<u64>) {
        while let Some((&key, slot)) =
            self.slots.range(Key::Log(lane, 0)..Key::Log(lane, range.end)).next_back()
            && matches!(&slot.value, Value::Log(page) if page.range.end > range.start)
        {
            self.remove(key);
        }
    }
}
