//! Things by id, where the ids of those that have been paged out are used again.

use super::broken;
use std::ops::{Index, IndexMut};

#[derive(Debug)]
pub struct Table<T> {
    items: Vec<Option<T>>,
    free: Vec<u32>,
}

impl<T> Table<T> {
    pub fn new() -> Self {
        Self { items: Vec::new(), free: Vec::new() }
    }

    pub fn add(&mut self, item: T) -> u32 {
        let id = self.free.pop().unwrap_or_else(|| {
            self.items.push(None);
            self.items.len() as u32 - 1
        });
        self.items[id as usize] = Some(item);
        id
    }

    pub fn remove(&mut self, id: u32) -> T {
        self.free.push(id);
        self.items[id as usize].take().unwrap_or_else(|| broken("an id is not in use"))
    }

    /// Gives back the room after the last id in use, and has the lowest ids used first.
    pub fn shrink(&mut self) {
        let end = self.items.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        self.items.truncate(end);
        self.items.shrink_to(end + end / 4);
        self.free.retain(|&id| (id as usize) < end);
        self.free.sort_unstable_by(|a, b| b.cmp(a));
        self.free.shrink_to_fit();
    }

    pub fn get(&self, id: u32) -> Option<&T> {
        self.items.get(id as usize)?.as_ref()
    }

    pub fn len(&self) -> usize {
        self.items.len() - self.free.len()
    }

    /// The memory that it takes, without what its items point to.
    pub fn bytes(&self) -> usize {
        self.items.capacity() * size_of::<Option<T>>() + self.free.capacity() * size_of::<u32>()
    }
}

impl<T> Index<u32> for Table<T> {
    type Output = T;

    fn index(&self, id: u32) -> &T {
        self.get(id).unwrap_or_else(|| broken("an id is not in use"))
    }
}

impl<T> IndexMut<u32> for Table<T> {
    fn index_mut(&mut self, id: u32) -> &mut T {
        self.items[id as usize].as_mut().unwrap_or_else(|| broken("an id is not in use"))
    }
}
