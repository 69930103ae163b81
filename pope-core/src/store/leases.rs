//! Where the servers of a shared store queue for the right to refine a tree.

use super::{TreeId, async_trait};
use crate::Result;

/// The servers that want a tree, in order of arrival. The first has the lease on it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LeaseQueue {
    pub servers: Vec<u64>,
    /// Grows by 1 with each `Remove`, and with each `Join` by the server that is then first. The
    /// holder joins again to show that it is alive.
    pub moves: u64,
}

/// What to do to a [`LeaseQueue`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LeaseStep {
    Look,
    /// Adds a server at the end, unless it is in the queue.
    Join(u64),
    Remove(u64),
}

/// A queue for each tree. Leases only save work, so a queue may be lost at any time.
#[async_trait]
pub trait Leases: Send + Sync + 'static {
    /// Takes a step, and gives the queue after it.
    async fn queue(&self, tree: TreeId, step: LeaseStep) -> Result<LeaseQueue>;
}
