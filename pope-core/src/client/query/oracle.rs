//! What a connection remembers of the pivots that it has compared against.

use crate::client::lock;
use crate::protocol::{CollectionId, Hint, PivotName};
use crate::{Code, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Mutex;

/// An index of a collection, in one key epoch.
pub(super) type IndexId = (CollectionId, u32, u8);

/// The pivot cache and the leakage budget.
pub struct Oracle {
    capacity: usize,
    budget: Option<u64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    trees: Vec<Cached>,
    /// The tags of all pivots so far, if there is a budget. A tag is a MAC of the pivot's plaintext,
    /// so the server cannot pass a new pivot off as an old one.
    counted: BTreeSet<PivotName>,
}

struct Cached {
    index: IndexId,
    tree: u64,
    /// By plaintext.
    pivots: BTreeMap<Box<[u8]>, PivotName>,
    /// The xor of the names in each node that has been cached. Most steps pass through the same few.
    nodes: BTreeSet<PivotName>,
}

/// A node of a step that has passed the guard.
pub(super) struct Learnt<'a> {
    pub pivots: Vec<(&'a [u8], PivotName)>,
    /// For a sample, the ends of its leaf. The tree has no other pivot between them.
    pub leaf: Option<[Option<&'a [u8]>; 2]>,
}

impl Oracle {
    pub fn new(pivot_cache: usize, leakage_budget: Option<u64>) -> Self {
        Self { capacity: pivot_cache, budget: leakage_budget, state: Mutex::default() }
    }

    /// The nearest known pivots on either side of an endpoint.
    pub(super) fn hint(&self, index: IndexId, endpoint: &[u8]) -> Hint {
        let state = lock(&self.state);
        let Some(cached) = state.trees.iter().find(|cached| cached.index == index) else {
            return Hint::default();
        };
        let names = |range: (Bound<&[u8]>, Bound<&[u8]>)| {
            cached.pivots.range::<[u8], _>(range).map(|(_, name)| *name)
        };
        Hint {
            below: names((Unbounded, Excluded(endpoint))).next_back(),
            above: names((Included(endpoint), Unbounded)).next(),
        }
    }

    /// Charges a step's pivots to the budget, all or none, and caches them.
    pub(super) fn admit(&self, index: IndexId, tree: u64, nodes: &[Learnt<'_>]) -> Result<()> {
        let mut state = lock(&self.state);
        let pivots = || nodes.iter().flat_map(|node| &node.pivots);
        if let Some(budget) = self.budget {
            let new = pivots().filter(|(_, name)| !state.counted.contains(name)).count();
            if (state.counted.len() + new) as u64 > budget {
                return Err(Code::LeakageBudget.error(format!(
                    "the query needs {new} more pivots, and the connection has used {} of its budget of {budget}",
                    state.counted.len()
                )));
            }
            for (_, name) in pivots() {
                state.counted.insert(*name);
            }
        }
        let added = pivots().count();
        let full = state.trees.iter().map(|cached| cached.pivots.len()).sum::<usize>() + added
            > self.capacity;
        state.trees.retain(|cached| !full && (cached.index != index || cached.tree == tree));
        if added > self.capacity {
            return Ok(());
        }
        let at = state.trees.iter().position(|cached| cached.index == index).unwrap_or_else(|| {
            state.trees.push(Cached {
                index,
                tree,
                pivots: BTreeMap::new(),
                nodes: BTreeSet::new(),
            });
            state.trees.len() - 1
        });
        let Cached { pivots: cached, nodes: known, .. } = &mut state.trees[at];
        if known.len() > cached.len() {
            known.clear();
        }
        for node in nodes {
            let sum = node.pivots.iter().fold(0, |sum, (_, name)| sum ^ u128::from_le_bytes(*name));
            if !known.insert(sum.to_le_bytes()) && node.leaf.is_none() {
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
                cached.insert(label.into(), name);
            }
        }
        Ok(())
    }
}
