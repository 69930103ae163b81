//! What the client asks of a browser or a native runtime.

use super::Inbox;
use crate::Result;
use crate::cipher::{Derivation, Derived, Random, Secret, SystemRandom, Use, Workers};
use futures_util::future::BoxFuture;
use std::time::Duration;

/// A way to reach one server, with a clock, a scheduler and randomness.
///
/// The client drops a future that it no longer needs. That must release the future's timer or
/// socket, so that a closed client keeps no process alive.
pub trait Platform: Send + Sync + 'static {
    /// Opens a WebSocket under [`SUBPROTOCOL`](crate::protocol::SUBPROTOCOL), and reports what then
    /// happens on it to `inbox`. The client sets the deadline.
    fn open(&self, inbox: Inbox) -> BoxFuture<'static, Result<Box<dyn Socket>>>;

    /// Milliseconds since any fixed moment.
    fn now(&self) -> u64;

    /// Waits for at most a day.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;

    /// Runs a task in the background. It must not be polled before this returns, on this thread.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Lets timers, input and other tasks run.
    fn yield_now(&self) -> BoxFuture<'static, ()>;

    /// Runs [`derive_key`](crate::cipher::derive_key) on another thread, if it has one.
    fn derive(&self, _: Derivation) -> BoxFuture<'static, Derived> {
        Box::pin(std::future::ready(None))
    }

    /// Other threads for large seals and opens, if it has any.
    fn workers(&self) -> Option<&dyn Workers> {
        None
    }

    /// The source of every key, nonce, tie-breaking bit, shuffle, id and jitter. Only tests replace
    /// it, so that a failing seed replays exactly.
    fn random(&self) -> &dyn Random {
        &SystemRandom
    }
}

impl dyn Platform {
    /// Makes a secret ready to open this header, or with none to seal one, without blocking.
    pub(super) async fn prepare(&self, secret: &Secret, header: Option<&[u8]>) {
        if let Secret::Passphrase(passphrase) = secret {
            let purpose = header.map_or(Use::Seal(self.random()), Use::OpenHeader);
            passphrase.prepare(purpose, &|derivation| self.derive(derivation)).await;
        }
    }
}

/// An open WebSocket, which closes when dropped.
///
/// The client holds its lock while it uses or drops one, so none of that may call the [`Inbox`].
pub trait Socket: Send {
    /// Queues a binary frame. A failure is reported later, through [`Inbox::closed`].
    fn send(&mut self, frame: Vec<u8>);

    /// The bytes that have been queued and not yet handed to the network.
    fn buffered(&self) -> u64;
}
