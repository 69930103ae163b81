//! The paper's Split: the server's half. The client's half is in `client/split`.
//!
//! In the paper, Split walks from the root to an endpoint's leaf. At an internal node, the server
//! sends the node's list and streams its buffer, and the client says which child each label and the
//! endpoint belong to. At a leaf with more than L entries, the server first draws L of them, and
//! the client sorts those into a new list. Here all endpoints, and all the levels that are already
//! known, share one round. [`Descent::split_round`] is that round, and goes like this:
//!
//! 1. [`leaf::draw_sample`] draws L entries of each oversized leaf that holds a [`SplitTarget`].
//! 2. [`Frontier::plan`] chooses the nodes on the targets' paths, from where the client has got to.
//! 3. [`stream`] sends those nodes' lists and samples in a `Step`, and then their buffers.
//! 4. [`leaf::split_leaves`] makes pivots of the samples, in the order that the client has given.
//! 5. [`route::place_endpoints`] and [`route::move_entries`] follow the client's answers down.
//! 6. [`Tree::rebalance`](crate::tree::Tree::rebalance), the paper's Rebalance, restores the shape.
//!
//! Search, in `engine/search.rs`, repeats the round until no target needs another. If a round is
//! likely to be the last, [`ahead`] sends the result before it.
//!
//! Nothing is locked while the server waits, and entries stay in their buffer until they are
//! answered for. So a client that goes quiet holds up nobody: another query streams the same pages,
//! and the first answer counts.

mod ahead;
mod frontier;
mod leaf;
mod route;
mod stream;

pub(super) use frontier::SplitTarget;

use super::collection::Reading;
use super::host::{Exchange, receive};
use super::index::{Index, LockedTree};
use super::lease::Lease;
use super::plan::SearchPlan;
use crate::protocol::{Node, Reply, Request, Step, malformed};
use crate::store::Extent;
use crate::sync::lock;
use crate::tree::{Gap, Newer, Pins, View};
use crate::{Result, limits};
use ahead::Ahead;
use frontier::{Frontier, PlannedNode};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How long a client may take over one frame.
const PATIENCE: Duration = Duration::from_secs(120);

/// How a round has ended.
pub(super) enum Round {
    /// No target needed one.
    Needless,
    Answered,
    /// The client has its result, from the rows that were sent ahead, and the call is over.
    Accepted,
}

/// One query's way down a tree.
pub(super) struct Descent<'a> {
    index: &'a Index,
    lease: Lease,
    /// Which load of the tree the ids of nodes and pivots belong to.
    generation: u64,
    snapshot: Extent,
    frontier: Frontier,
    pins: Arc<Mutex<Pins>>,
    /// Where each endpoint is known to lie.
    pub endpoints: Vec<Gap>,
}

impl<'a> Descent<'a> {
    /// Starts at the root. The client will accept `steps` more nodes for each endpoint.
    pub fn new(
        locked: &mut LockedTree<'a>,
        lease: Lease,
        snapshot: Extent,
        endpoints: Vec<Gap>,
        steps: u16,
    ) -> Self {
        let (index, generation) = (locked.index, locked.loaded().generation);
        let frontier = Frontier::new(steps.min(limits::steps(index.fanout)));
        let pins = locked.loaded_mut().new_pins();
        Self { index, lease, generation, snapshot, frontier, pins, endpoints }
    }

    /// Runs one round of Split towards a plan's targets. It takes the lock that they were chosen
    /// under, and gives one back: the same, if it ran none. With `ahead`, it may send rows from there.
    pub async fn split_round(
        &mut self,
        mut locked: LockedTree<'a>,
        newer: &Newer,
        search: &SearchPlan,
        ahead: Option<&Reading>,
        exchange: &mut dyn Exchange,
    ) -> Result<(LockedTree<'a>, Round)> {
        let mut targets = search.targets.clone();
        for target in &targets {
            let node = locked.tree().cover(target.gap);
            if (View { tree: locked.tree(), newer }).is_oversized(node) {
                leaf::draw_sample(&mut locked, node).await?;
            }
        }
        let view = View { tree: locked.tree(), newer };
        targets.retain(|target| view.needs_split(target.gap));
        let (restart, plan) = self.frontier.plan(view, &targets);
        if plan.is_empty() {
            return Ok((locked, Round::Needless));
        }
        self.pin(&plan);
        let ahead = match ahead {
            Some(reading) => Ahead::find(reading, &mut locked, newer, search, &plan).await?,
            None => None,
        };
        let (mut locked, round) = self.ask_client(locked, restart, &plan, ahead, exchange).await?;
        for node in plan.iter().filter_map(|planned| planned.source) {
            locked.tree_mut().rebalance(node);
        }
        locked.save_if_full(usize::MAX).await?;
        locked.page_out_if_full(&[]);
        Ok((locked, round))
    }

    /// Keeps all that this query has ids of in memory.
    fn pin(&self, plan: &[PlannedNode]) {
        let ends = self.endpoints.iter().flat_map(|gap| [gap.lo, gap.hi]).flatten();
        *lock(&self.pins) = Pins {
            nodes: plan.iter().filter_map(|planned| planned.source).collect(),
            pivots: self.frontier.pivots().chain(ends).collect(),
            samples: plan.iter().filter_map(|planned| planned.sample.clone()).collect(),
        };
    }

    /// Sends a step and the buffers of its nodes, and applies each answer as it comes.
    async fn ask_client(
        &mut self,
        mut locked: LockedTree<'a>,
        restart: bool,
        plan: &[PlannedNode],
        ahead: Option<Ahead<'_>>,
        exchange: &mut dyn Exchange,
    ) -> Result<(LockedTree<'a>, Round)> {
        let context = self.index.context();
        let (mut queue, total) = stream::queue_pages(&mut locked, plan, self.snapshot);
        let (labels, mut sent) = stream::next_frame(&mut locked, &mut queue).await?;
        let mut last = labels.last;
        let node = |planned: &PlannedNode| Node {
            slot: planned.slot as u32,
            sample: planned.sample.is_some(),
            pivots: planned.pivots.clone().into(),
        };
        let step = Step {
            tree: locked.tree().id,
            restart,
            nodes: plan.iter().map(node).collect(),
            total,
            labels,
        };
        sent.bytes += plan.iter().map(|planned| planned.pivots.len() + 16).sum::<usize>();
        drop(locked);
        context.count(|metrics| metrics.steps += 1);
        let mut sent_ahead = false;
        if let Some(ahead) = ahead.filter(|_| last)
            && let Some(rows) = ahead.read().await?
        {
            exchange.send(rows).await?;
            sent_ahead = true;
        }
        exchange.send(Reply::Step(step)).await?;

        let mut unanswered = VecDeque::from([sent]);
        let mut first = true;
        loop {
            while !last
                && unanswered.iter().map(|sent| sent.bytes).sum::<usize>() < limits::WINDOW_BYTES
            {
                let (labels, sent) =
                    stream::next_frame(&mut self.resume().await?, &mut queue).await?;
                last = labels.last;
                unanswered.push_back(sent);
                exchange.send(Reply::Labels(labels)).await?;
            }
            let answer = receive(exchange, &*context.host, PATIENCE).await?;
            let (routes, round, sent) = match (answer, unanswered.pop_front()) {
                (Request::Routes(routes), Some(sent)) => (routes, Round::Answered, sent),
                (Request::Accept(routes), Some(sent)) if sent_ahead => {
                    (routes, Round::Accepted, sent)
                }
                _ => return Err(malformed("answer")),
            };
            let mut locked = self.resume().await?;
            if std::mem::take(&mut first) {
                leaf::split_leaves(locked.tree_mut(), &mut self.frontier, plan, &routes.orders)?;
                let slots = &routes.endpoints;
                route::place_endpoints(locked.tree(), &self.frontier, &mut self.endpoints, slots)?;
            }
            route::move_entries(&mut locked, &self.frontier, plan, sent, &routes.slots).await?;
            if last && unanswered.is_empty() {
                return Ok((locked, round));
            }
            locked.save_if_full(usize::MAX).await?;
            locked.page_out_if_full(&[]);
        }
    }

    /// Locks the tree again, after a wait for the client.
    async fn resume(&mut self) -> Result<LockedTree<'a>> {
        self.lease.renew().await;
        self.index.resume(self.generation).await
    }
}
