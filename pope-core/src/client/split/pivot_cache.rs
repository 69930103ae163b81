//! The pivots that a connection has seen, so that a later query can start its descent lower down.

use super::guard::Learnt;
use crate::cipher::CacheEntry;
use crate::client::lock;
use crate::order::ByteMap;
use crate::protocol::{Hint, TreeKey};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Mutex;

/// Remembers up to `capacity` pivots, and starts afresh when it is full.
pub(in crate::client) struct PivotCache {
    capacity: usize,
    trees: Mutex<Vec<Cached>>,
}

struct Cached {
    /// It stands for one index of one collection, in one key epoch.
    index: TreeKey,
    tree: u64,
    /// Their names, by plaintext.
    pivots: ByteMap,
    /// The xor of the names in each node that has been cached. Most steps pass through the same few.
    nodes: ByteMap,
    /// Whether it has pivots that have not been kept, and whether a save is on its way.
    unsaved: bool,
    saving: bool,
}

impl Cached {
    fn new(index: &TreeKey, tree: u64, pivots: ByteMap) -> Self {
        let (index, nodes) = (index.clone(), ByteMap::new());
        Self { index, tree, pivots, nodes, unsaved: false, saving: false }
    }
}

fn find<'a>(trees: &'a mut [Cached], index: &TreeKey) -> Option<&'a mut Cached> {
    trees.iter_mut().find(|cached| cached.index == *index)
}

fn count(trees: &[Cached]) -> usize {
    trees.iter().map(|cached| cached.pivots.len()).sum()
}

impl PivotCache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, trees: Mutex::default() }
    }

    /// The nearest known pivots on either side of an endpoint.
    pub(super) fn hint(&self, index: &TreeKey, endpoint: &[u8]) -> Hint {
        let mut trees = lock(&self.trees);
        let Some(cached) = find(&mut trees, index) else { return Hint::default() };
        let names = |range: (Bound<&[u8]>, Bound<&[u8]>)| {
            cached.pivots.range::<[u8], _>(range).map(|(_, name)| name.to_le_bytes())
        };
        Hint {
            below: names((Unbounded, Excluded(endpoint))).next_back(),
            above: names((Included(endpoint), Unbounded)).next(),
        }
    }

    /// How many more pivots it can hold, if it knows nothing of this index.
    pub(super) fn room_for_unknown(&self, index: &TreeKey) -> Option<usize> {
        let mut trees = lock(&self.trees);
        find(&mut trees, index).is_none().then(|| self.capacity.saturating_sub(count(&trees)))
    }

    /// Takes in pivots that were kept, if they fit and it still knows nothing of their index.
    pub(super) fn restore(&self, index: &TreeKey, tree: u64, pivots: ByteMap) {
        if self.room_for_unknown(index).is_some_and(|room| pivots.len() <= room) {
            lock(&self.trees).push(Cached::new(index, tree, pivots));
        }
    }

    /// Gives the number of an index's pivots, if it is now up to the caller to save them.
    pub(super) fn begin_save(&self, index: &TreeKey) -> Option<usize> {
        let mut trees = lock(&self.trees);
        let cached = find(&mut trees, index).filter(|cached| cached.unsaved && !cached.saving)?;
        cached.saving = true;
        Some(cached.pivots.len())
    }

    /// Puts an index's pivots in an entry, and says whether it still has them.
    pub(super) fn save(&self, index: &TreeKey, entry: &mut CacheEntry) -> bool {
        let mut trees = lock(&self.trees);
        let Some(cached) = find(&mut trees, index) else { return false };
        (cached.unsaved, cached.saving) = (false, false);
        entry.push(&cached.tree.to_le_bytes());
        for (label, name) in cached.pivots.range::<[u8], _>((Bound::<&[u8]>::Unbounded, Unbounded))
        {
            entry.push(label);
            entry.push(&name.to_le_bytes());
        }
        true
    }

    /// Takes in the pivots of a step of the tree with this id.
    pub(super) fn learn(&self, index: &TreeKey, tree: u64, nodes: &[Learnt<'_>]) {
        let mut trees = lock(&self.trees);
        let added = nodes.iter().map(|node| node.pivots.len()).sum::<usize>();
        let full = count(&trees) + added > self.capacity;
        trees.retain(|cached| !full && (cached.index != *index || cached.tree == tree));
        if added > self.capacity {
            return;
        }
        let at = trees.iter().position(|cached| cached.index == *index).unwrap_or_else(|| {
            trees.push(Cached::new(index, tree, ByteMap::new()));
            trees.len() - 1
        });
        let Cached { pivots: cached, nodes: known, unsaved, .. } = &mut trees[at];
        if known.len() > cached.len() {
            known.clear();
        }
        for node in nodes {
            let sum = node.pivots.iter().fold(0, |sum, (_, name)| sum ^ u128::from_le_bytes(*name));
            if known.insert(sum.to_le_bytes()[..].into(), 0).is_some() && node.leaf.is_none() {
                continue;
            }
            // A crash can lose pivots. Forgetting them here keeps them from spoiling later hints.
            while let Some([lo, hi]) = node.leaf
                && let Some((lost, _)) =
                    cached.range::<[u8], _>((lo.map_or(Unbounded, Excluded), Unbounded)).next()
                && hi.is_none_or(|hi| &lost[..] < hi)
            {
                cached.remove(&lost.clone());
                known.clear();
            }
            for &(label, name) in &node.pivots {
                *unsaved |= cached.insert(label.into(), u128::from_le_bytes(name)).is_none();
            }
        }
    }
}
