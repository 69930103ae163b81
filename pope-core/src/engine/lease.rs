//! Leases, by which servers that share a store refine a tree one at a time.
//!
//! Of two checkpoints that grew from the same one, the second is thrown away, and what it had
//! learnt must leak again. So servers queue for a lease, and its holder saves the tree before it
//! leaves. A lease is only advice: a checkpoint is accepted by its version, whoever holds the
//! lease.
//!
//! All the trees of an index share one queue, and take turns as servers do. So made-up keys add no
//! queues, and whoever takes over or removes another tree of the index finds it saved.

use super::context::Context;
use super::index::Index;
use crate::Result;
use crate::store::{LeaseQueue, LeaseStep};
use crate::sync::lock;
use event_listener::Event;
use futures_util::future::{Either, maybe_done, select};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often the lease's holder looks whether others wait, and shows that it is alive if it is
/// waited for.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The same, while other servers are known to use the tree. Those who wait look as often.
const LOOK_OFTEN: Duration = Duration::from_millis(10);
/// A server that is waited for stops waiting for its own clients once they are this quiet.
const QUIET: Duration = Duration::from_millis(1200);
/// A server that shows no life for this long is taken out of the queue.
const SILENT: Duration = Duration::from_millis(1500);
/// How long a server with busy clients may keep others waiting. They allow it `SILENT` more.
const LONGEST: Duration = Duration::from_secs(8);
/// After meeting another server, this many leases end as soon as their queries have.
const BRIEF_LEASES: u8 = 3;

/// This server's hold on one tree's lease, which its queries share.
pub(super) struct LeaseHolder {
    /// Its name in the queue.
    id: u64,
    state: Mutex<State>,
    changed: Event,
}

#[derive(Default)]
struct State {
    /// The number of the current or the last lease.
    number: u64,
    phase: Phase,
    /// Whether a task is in the queue for this server.
    queued: bool,
    /// The queries in this lease, and those that wait for the next.
    users: usize,
    waiting: usize,
    /// When a query last made progress.
    progress: u64,
    /// How many more leases end as soon as their queries have.
    brief: u8,
    /// The queue's count of moves when this server last left it.
    left_at: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Over,
    Open,
    /// Queries that have begun may finish, and others wait for the next lease.
    Closing,
}

/// A query's share of this server's lease. An engine with no leases gives an empty one.
pub(super) struct Lease(Option<(Arc<Index>, u64)>);

impl Index {
    /// Waits until this server may refine the tree.
    pub async fn take_lease(self: &Arc<Self>) -> Lease {
        if self.context().leases.is_none() {
            return Lease(None);
        }
        let (number, unqueued) = {
            let mut state = lock(&self.holder.state);
            if state.phase == Phase::Open {
                (state.users, state.progress) = (state.users + 1, self.context().host.now());
                return Lease(Some((self.clone(), state.number)));
            }
            state.waiting += 1;
            (state.number + 1, !std::mem::replace(&mut state.queued, true))
        };
        let lease = Lease(Some((self.clone(), number)));
        if unqueued {
            self.context().host.spawn(Box::pin(self.clone().run_lease()));
        }
        self.holder.until(|state| state.number >= number).await;
        lease
    }

    /// Leaves the queue if no query needs the tree, so that nobody waits for a server that exits.
    pub async fn end_lease(&self) {
        let number = {
            let mut state = lock(&self.holder.state);
            if state.phase == Phase::Open {
                state.phase = Phase::Closing;
            }
            state.number
        };
        self.holder.changed.notify(usize::MAX);
        self.holder.until(|state| !state.queued || state.users > 0 || state.number > number).await;
    }

    /// Takes leases for as long as queries ask for them. If the store fails they go ahead unasked.
    async fn run_lease(self: Arc<Self>) {
        loop {
            let moves = self.wait_in_queue().await.ok();
            {
                let mut state = lock(&self.holder.state);
                let met = state.left_at.is_some_and(|left| moves != Some(left + 1));
                state.brief = if met { BRIEF_LEASES } else { state.brief.saturating_sub(1) };
                (state.number, state.phase) = (state.number + 1, Phase::Open);
                state.users = std::mem::take(&mut state.waiting);
                state.progress = self.context().host.now();
            }
            self.holder.changed.notify(usize::MAX);
            self.hold().await;
            self.save_and_show_life().await;
            let left = self.step(LeaseStep::Remove(self.holder.id)).await;
            let mut state = lock(&self.holder.state);
            state.left_at = left.ok().map(|queue| queue.moves);
            state.queued = state.waiting > 0;
            self.holder.changed.notify(usize::MAX);
            if !state.queued {
                return;
            }
        }
    }

    /// Gives the queue's count of moves once this server is first.
    async fn wait_in_queue(&self) -> Result<u64> {
        let context = self.context();
        let mut queue = self.step(LeaseStep::Join(self.holder.id)).await?;
        let (mut led_since, mut moved_at) = (context.host.now(), context.host.now());
        while let Some(&first) = queue.servers.first().filter(|&&first| first != self.holder.id) {
            context
                .host
                .sleep(LOOK_OFTEN.max(context.age(led_since) / 16).min(LOOK_EVERY / 2))
                .await;
            let mut next = self.step(LeaseStep::Look).await?;
            if !next.servers.contains(&self.holder.id) {
                next = self.step(LeaseStep::Join(self.holder.id)).await?;
            } else if next.servers.first() == Some(&first)
                && ((next.moves == queue.moves && context.age(moved_at) >= SILENT)
                    || context.age(led_since) >= LONGEST + SILENT)
            {
                next = self.step(LeaseStep::Remove(first)).await?;
            }
            if next.servers.first() != Some(&first) {
                led_since = context.host.now();
            }
            if next.moves != queue.moves {
                moved_at = context.host.now();
            }
            queue = next;
        }
        Ok(queue.moves)
    }

    /// Returns when the lease is over.
    async fn hold(&self) {
        let context = self.context();
        let mut wanted_since = None;
        let done =
            |state: &State| state.users == 0 && (state.brief > 0 || state.phase == Phase::Closing);
        loop {
            let often = wanted_since.is_none() && lock(&self.holder.state).brief > 0;
            let pause = context.host.sleep(if often { LOOK_OFTEN } else { LOOK_EVERY });
            if let Either::Left(_) = select(pin!(self.holder.until(done)), pause).await {
                break;
            }
            let step = wanted_since.map_or(LeaseStep::Look, |_| LeaseStep::Join(self.holder.id));
            let servers = self.step(step).await.map(|queue| queue.servers).unwrap_or_default();
            let mut state = lock(&self.holder.state);
            if self.state.try_lock().is_none() {
                state.progress = context.host.now();
            }
            if servers.len() > 1 {
                (state.phase, state.brief) = (Phase::Closing, BRIEF_LEASES + 1);
            }
            if state.phase == Phase::Closing {
                wanted_since.get_or_insert(context.host.now());
            }
            let quiet = context.age(state.progress);
            if servers.first() != Some(&self.holder.id)
                || (state.users == 0 && quiet >= context.options.checkpoint_after)
                || wanted_since.is_some_and(|since| quiet >= QUIET || context.age(since) >= LONGEST)
            {
                break;
            }
        }
        let mut state = lock(&self.holder.state);
        (state.phase, state.users) = (Phase::Over, 0);
    }

    /// Saves the tree, and shows life for as long as that takes. After a failure the tree stays
    /// unsaved, and the next tick reports it.
    async fn save_and_show_life(&self) {
        let context = self.context();
        let mut saving = pin!(maybe_done(self.save_if_older(Duration::ZERO)));
        while let Either::Right(_) = select(&mut saving, context.host.sleep(LOOK_EVERY)).await {
            // The step runs to its end, so that it cannot arrive after this server has left.
            let step = pin!(self.step(LeaseStep::Join(self.holder.id)));
            if let Either::Left((_, step)) = select(&mut saving, step).await {
                step.await.ok();
            }
        }
    }

    async fn step(&self, step: LeaseStep) -> Result<LeaseQueue> {
        match &self.context().leases {
            Some(leases) => leases.queue(self.key.to_clear(), step).await,
            None => Ok(LeaseQueue::default()),
        }
    }
}

impl LeaseHolder {
    pub fn new(context: &Context) -> Self {
        let id = if context.leases.is_some() { context.random() } else { 0 };
        Self { id, state: Mutex::default(), changed: Event::new() }
    }

    /// The number of the current or the last lease.
    pub fn number(&self) -> u64 {
        lock(&self.state).number
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        loop {
            let changed = self.changed.listen();
            if holds(&lock(&self.state)) {
                return;
            }
            changed.await;
        }
    }
}

impl State {
    fn is_in(&self, lease: u64) -> bool {
        self.number == lease && self.phase != Phase::Over
    }
}

impl Lease {
    /// Notes that a client has answered. If the lease ended meanwhile, it waits for another.
    pub async fn renew(&mut self) {
        let Some((index, number)) = self.0.clone() else { return };
        {
            let mut state = lock(&index.holder.state);
            if state.is_in(number) {
                state.progress = index.context().host.now();
                return;
            }
        }
        *self = index.take_lease().await;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some((index, number)) = &self.0 else { return };
        let mut state = lock(&index.holder.state);
        if state.is_in(*number) {
            state.users -= 1;
            index.holder.changed.notify(usize::MAX);
        } else if state.number < *number {
            state.waiting -= 1;
        }
    }
}
