//! One logical connection: many calls on one socket at a time.
//!
//! Deadlines are counted in ticks of a timer, never read off a clock. A long computation or a
//! suspended tab delays the ticks too, so neither is mistaken for a silent server.

mod call;
mod inbox;
mod incoming;
pub(super) mod rules;
mod state;
mod supervisor;

pub use call::Call;
pub use inbox::Inbox;
pub(super) use incoming::Incoming;

use super::Platform;
use crate::protocol::{Reply, Request, Summary, malformed};
use crate::{Code, Error, Result, Retry};
use futures_util::future::BoxFuture;
use rules::Answer;
use state::Shared;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// How often in a row a request is sent before its failure reaches the caller.
pub const ATTEMPTS: u32 = 8;

/// The longest that work runs before it lets the event loop in, in milliseconds.
const SLICE: u64 = 25;

/// Where access tokens come from.
#[derive(Clone, Default)]
pub enum TokenSource {
    /// For a server without access control.
    #[default]
    None,
    Fixed(String),
    /// Called for each connection, and again before a token expires.
    Function(Arc<dyn Fn() -> BoxFuture<'static, Result<String>> + Send + Sync>),
}

/// The state of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The server has accepted the token.
    Connected,
    /// The socket was lost. Calls wait for a new one, within their deadlines.
    Reconnecting,
    /// Ended for good, by its owner, a rejected token or a breach of the protocol.
    Closed,
}

impl Status {
    /// The status as JavaScript spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Reconnecting => "reconnecting",
            Self::Closed => "closed",
        }
    }
}

/// The settings of a link, as in [`Options`](super::Options).
pub(super) struct LinkOptions {
    pub token: TokenSource,
    pub timeout: Duration,
    pub on_status: Option<Arc<dyn Fn(Status) + Send + Sync>>,
}

/// The running totals of a connection. Heartbeats are left out, so an idle one stands still.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Waits for the server's reply.
    pub rounds: u64,
    /// Labels that the server sent for the client to compare.
    pub labels: u64,
    /// The bytes of all frames sent.
    pub bytes_sent: u64,
    /// The bytes of all frames received.
    pub bytes_received: u64,
}

/// A handle on a connection, which closes when the last handle is dropped.
#[derive(Clone)]
pub struct Link(Arc<Owner>);

/// Background tasks hold only `shared`, so they do not keep the connection open.
struct Owner {
    shared: Arc<Shared>,
    yielded_at: AtomicU64,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.shared.end(closed());
    }
}

impl Link {
    /// Connects and authenticates. A failure of this first attempt is not retried.
    pub(super) async fn connect(platform: Arc<dyn Platform>, options: LinkOptions) -> Result<Self> {
        if options.timeout.is_zero() {
            return Err(Code::InvalidValue.error("timeout must be more than 0"));
        }
        let link = Self(Arc::new(Owner {
            yielded_at: AtomicU64::new(platform.now()),
            shared: Arc::new(Shared::new(platform, options)),
        }));
        supervisor::start(&link.0.shared).await?;
        Ok(link)
    }

    /// Opens a call. It queues behind a full connection and waits for a lost one, within the deadline.
    pub async fn call(&self, request: Request) -> Result<Call> {
        Call::open(self, &request).await
    }

    /// One round of a request that is safe to repeat and has a single reply, with retries.
    pub async fn request(&self, request: Request) -> Result<Reply> {
        let mut failures = 0;
        loop {
            let mut call = Call::open(self, &request).await?;
            self.count_round();
            match call.next().await {
                Err(error) => self.retry(&mut failures, error).await?,
                reply => return reply,
            }
        }
    }

    /// As [`Self::request`], for a reply that must be of one kind.
    pub(super) async fn ask<A: Answer>(&self, request: Request) -> Result<A> {
        A::from_reply(self.request(request).await?).map_err(|error| self.breach(error))
    }

    /// One attempt at a request whose result follows at once.
    pub(super) async fn read(&self, request: Request) -> Result<(Incoming, Summary)> {
        let mut call = Call::open(self, &request).await?;
        self.count_round();
        let reply = call.next().await?;
        Incoming::new(call, reply)
    }

    /// Backs off if the failure is worth another attempt, and otherwise gives it back.
    pub async fn retry(&self, failures: &mut u32, error: Error) -> Result<()> {
        *failures += 1;
        if error.retry() != Retry::Again {
            return Err(error);
        }
        if *failures >= ATTEMPTS {
            return Err(error.with_retry(Retry::No));
        }
        self.backoff(*failures - 1).await;
        Ok(())
    }

    /// Waits longer for each `attempt`, counted from 0, with jitter.
    pub async fn backoff(&self, attempt: u32) {
        self.0.shared.backoff(attempt).await;
    }

    /// Sleeps, unless the link ends first.
    pub(super) async fn sleep(&self, duration: Duration) {
        self.0.shared.sleep(duration).await;
    }

    /// Yields to the event loop if it has had to wait for a while. Otherwise this is free.
    pub async fn pause(&self) {
        let Owner { shared, yielded_at, .. } = &*self.0;
        if shared.platform.now().abs_diff(yielded_at.load(Ordering::Relaxed)) >= SLICE {
            shared.platform.yield_now().await;
            yielded_at.store(shared.platform.now(), Ordering::Relaxed);
        }
    }

    /// Ends the connection for good, because the server broke a rule. Gives `error` back.
    pub fn breach(&self, error: Error) -> Error {
        self.0.shared.breach(&error);
        error
    }

    /// The breach of a reply that does not fit its request.
    pub fn unexpected(&self) -> Error {
        self.breach(malformed("reply"))
    }

    /// Fails if the connection has ended, for a call that might otherwise not touch it.
    pub fn check_open(&self) -> Result<()> {
        self.0.shared.lock().ended.clone().map_or(Ok(()), Err)
    }

    /// Whether there is a socket whose token is good.
    pub(super) fn is_ready(&self) -> bool {
        self.0.shared.lock().ready
    }

    /// Ends the connection. Calls in flight and later ones fail with `CLOSED`.
    pub fn close(&self) {
        self.0.shared.end(closed());
        self.0.shared.lock().ended = Some(closed());
    }

    pub fn count_round(&self) {
        self.0.shared.lock().stats.rounds += 1;
    }

    pub fn count_labels(&self, labels: u64) {
        self.0.shared.lock().stats.labels += labels;
    }

    pub fn stats(&self) -> Stats {
        self.0.shared.lock().stats
    }

    pub(super) fn platform(&self) -> &dyn Platform {
        &*self.0.shared.platform
    }
}

fn closed() -> Error {
    Code::Closed.error("the connection has been closed; connect again")
}
