//! What the queries of one connection share.

use super::Options;
use super::concealed::{Fetched, LocalIndexes};
use super::index_cache::Cache;
use super::members::Standings;
use super::query::Feeds;
use super::split::{LeakageBudget, PivotCache};

/// It outlives each query and each socket, and goes with the connection's last handle.
pub(super) struct QueryState {
    pub sort_memory: usize,
    pub pivots: PivotCache,
    /// Where pivots are kept between runs. Hints from there would get round a leakage budget.
    pub kept_pivots: Option<Cache>,
    pub budget: LeakageBudget,
    pub local_indexes: LocalIndexes,
    pub fetched: Fetched,
    pub feeds: Feeds,
    pub standings: Standings,
}

impl QueryState {
    pub fn new(options: &Options) -> Self {
        let cache =
            options.index_cache.clone().map(|store| Cache { store, timeout: options.timeout });
        let keeps_pivots = options.leakage_budget.is_none() && options.pivot_cache > 0;
        Self {
            sort_memory: options.sort_memory,
            pivots: PivotCache::new(options.pivot_cache),
            kept_pivots: cache.clone().filter(|_| keeps_pivots),
            budget: LeakageBudget::new(options.leakage_budget),
            local_indexes: LocalIndexes::new(options.index_memory, cache),
            fetched: Fetched::default(),
            feeds: Feeds::default(),
            standings: Standings::default(),
        }
    }
}
