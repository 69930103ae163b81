//! The settings of a connection.

use super::IndexCache;
use super::link::{LinkOptions, Status, TokenSource};
use std::sync::Arc;
use std::time::Duration;

/// The settings of a connection.
#[derive(Clone)]
pub struct Options {
    pub token: TokenSource,
    /// How long a wait may go without a sign of life from the server.
    pub timeout: Duration,
    /// The bytes of rows that a query may hold in order to sort them.
    pub sort_memory: usize,
    /// How many pivots to remember. 0 turns the cache off.
    pub pivot_cache: usize,
    /// The most distinct pivots that this connection compares against.
    pub leakage_budget: Option<u64>,
    /// The bytes that the local indexes of concealed fields may take together.
    pub index_memory: usize,
    /// Where to keep local indexes and pivots between runs.
    pub index_cache: Option<Arc<dyn IndexCache>>,
    /// Called with no lock held, so it may use the client.
    pub on_status: Option<Arc<dyn Fn(Status) + Send + Sync>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            token: TokenSource::None,
            timeout: Duration::from_secs(30),
            sort_memory: 64 << 20,
            pivot_cache: 262_144,
            leakage_budget: None,
            index_memory: 256 << 20,
            index_cache: None,
            on_status: None,
        }
    }
}

impl Options {
    pub(super) fn for_link(&self) -> LinkOptions {
        let Self { token, timeout, on_status, .. } = self.clone();
        LinkOptions { token, timeout, on_status }
    }
}
