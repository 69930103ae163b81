//! The settings of a connection.

use crate::{Code, IndexCache, Secret, Status};
use pope_core::client::{self, TokenSource};
use std::sync::Arc;
use std::time::Duration;

/// The settings of [`connect`](crate::connect).
#[derive(Clone, Default)]
#[must_use]
pub struct Options {
    pub(crate) secret: Option<Secret>,
    pub(crate) link: client::Options,
    pub(crate) roots: Vec<Vec<u8>>,
}

impl Options {
    /// No key, no token, and the defaults that each method states.
    pub fn new() -> Self {
        Self::default()
    }

    /// The [`Key`](crate::Key) or [`Passphrase`](crate::Passphrase) that opens collections.
    pub fn key(mut self, key: impl Into<Secret>) -> Self {
        self.secret = Some(key.into());
        self
    }

    /// The access token. Once it expires, calls fail with [`Code::Unauthorized`].
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.link.token = TokenSource::Fixed(token.into());
        self
    }

    /// A function that gives a fresh token. It is called for each connection, and before a token
    /// expires. Its error is not passed on, since it may hold a secret: log it in the function.
    pub fn token_with<F, E>(mut self, fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, E>> + Send + 'static,
    {
        self.link.token = TokenSource::Function(Arc::new(move || {
            let token = fetch();
            let failed = |_| Code::Unauthorized.error("the token function failed");
            Box::pin(async move { token.await.map_err(failed) })
        }));
        self
    }

    /// How long a wait may go without a sign of life from the server. The default is 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.link.timeout = timeout;
        self
    }

    /// The bytes of rows that a query may hold in order to sort them. The default is 64 MiB.
    pub fn sort_memory(mut self, bytes: usize) -> Self {
        self.link.sort_memory = bytes;
        self
    }

    /// How many pivots to remember, which saves rounds. The default is 262,144, and 0 is off.
    pub fn pivot_cache(mut self, pivots: usize) -> Self {
        self.link.pivot_cache = pivots;
        self
    }

    /// The most distinct pivots that the connection compares against. A query that needs more fails
    /// with [`Code::LeakageBudget`]. By default there is no limit.
    pub fn leakage_budget(mut self, pivots: u64) -> Self {
        self.link.leakage_budget = Some(pivots);
        self
    }

    /// The bytes that the local indexes of concealed fields may take together. The default is
    /// 256 MiB. Each query on an index that does not fit streams its labels again.
    pub fn index_memory(mut self, bytes: usize) -> Self {
        self.link.index_memory = bytes;
        self
    }

    /// Keeps sealed local indexes between runs, for example in a [`FolderCache`](crate::FolderCache).
    pub fn index_cache(mut self, cache: impl IndexCache) -> Self {
        self.link.index_cache = Some(Arc::new(cache));
        self
    }

    /// Hears of each change of the connection's state.
    pub fn on_status(mut self, listener: impl Fn(Status) + Send + Sync + 'static) -> Self {
        self.link.on_status = Some(Arc::new(listener));
        self
    }

    /// Trusts these PEM certificates for `wss://`, as well as the system's.
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.roots.push(pem.into());
        self
    }
}

impl std::fmt::Debug for Options {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Options").field("timeout", &self.link.timeout).finish_non_exhaustive()
    }
}
