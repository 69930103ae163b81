//! What the engine needs from the program that runs it.

use crate::protocol::{Reply, Request};
use crate::{Code, Result, Retry};
use async_trait::async_trait;
use futures_util::future::{BoxFuture, Either, select};
use std::time::Duration;

/// A clock, a runtime and a source of randomness.
pub trait Host: Send + Sync + 'static {
    /// Milliseconds since 1970.
    fn now(&self) -> u64;
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// A fresh and unpredictable seed, for sampling pivots and for the nonces of sealed trees.
    fn seed(&self) -> [u8; 32];

    /// Runs a long computation, where it holds up no other task if the host has such a place.
    fn compute(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        Box::pin(async move { work() })
    }
}

/// The two directions of one call. Both fail once it is cancelled or its connection is gone.
#[async_trait]
pub trait Exchange: Send {
    /// Waits under back-pressure.
    async fn send(&mut self, reply: Reply) -> Result<()>;
    /// The next `More`, `Routes` or `Accept`. Dropping the future loses no message.
    async fn receive(&mut self) -> Result<Request>;
}

/// Waits for the client, and gives up on one that has gone quiet.
pub(super) async fn receive(
    exchange: &mut dyn Exchange,
    host: &dyn Host,
    patience: Duration,
) -> Result<Request> {
    match select(exchange.receive(), host.sleep(patience)).await {
        Either::Left((request, _)) => request,
        Either::Right(_) => {
            Err(Code::Timeout.error("the query was idle for too long").with_retry(Retry::Again))
        }
    }
}
