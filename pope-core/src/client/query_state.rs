//! What the queries of one connection share.

use super::Options;
use super::split::{LeakageBudget, PivotCache};

/// It outlives each query and each socket, and goes with the connection's last handle.
pub(super) struct QueryState {
    pub sort_memory: usize,
    pub pivots: PivotCache,
    pub budget: LeakageBudget,
}

impl QueryState {
    pub fn new(options: &Options) -> Self {
        Self {
            sort_memory: options.sort_memory,
            pivots: PivotCache::new(options.pivot_cache),
            budget: LeakageBudget::new(options.leakage_budget),
        }
    }
}
