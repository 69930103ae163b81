//! Queries.

/// What a connection remembers between queries.
pub struct Oracle;

impl Oracle {
    pub fn new(_pivot_cache: usize, _leakage_budget: Option<u64>) -> Self {
        Self
    }
}
