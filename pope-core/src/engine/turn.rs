//! Servers that share a store take turns to refine a tree.
//!
//! Of two checkpoints that grew from the same one, the second is thrown away, and what it had
//! learnt must leak again. So servers stand in line, and the first saves the tree before it leaves.
//! The line is only advice: a checkpoint is accepted by its version, whoever's turn it is.

use super::index::Index;
use super::lock;
use crate::Result;
use crate::store::{Line, LineStep};
use event_listener::Event;
use futures_util::future::{Either, maybe_done, select};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often the first in line looks behind it, and shows that it is alive if it is waited for.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// The same, while other servers are known to use the tree. Those who wait look as often.
const LOOK_OFTEN: Duration = Duration::from_millis(10);
/// A server that is waited for stops waiting for its own clients once they are this quiet.
const QUIET: Duration = Duration::from_millis(1200);
/// A server that shows no life for this long is taken out of the line.
const SILENT: Duration = Duration::from_millis(1500);
/// How long a server with busy clients may keep others waiting. They allow it `SILENT` more.
const LONGEST: Duration = Duration::from_secs(8);
/// After meeting another server, this many turns end as soon as their queries have.
const BRIEF_TURNS: u8 = 3;

#[derive(Default)]
pub(super) struct Turns {
    state: Mutex<State>,
    changed: Event,
}

#[derive(Default)]
struct State {
    /// The number of the current or the last turn.
    number: u64,
    phase: Phase,
    /// Whether a task is standing in line for this server.
    attended: bool,
    /// The queries in this turn, and those that wait for the next.
    users: usize,
    waiting: usize,
    /// When a query last made progress.
    progress: u64,
    brief: u8,
    /// The line's count of moves when this server last left it.
    left_at: Option<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Over,
    Open,
    /// Queries that have begun may finish, and others wait for the next turn.
    Closing,
}

/// A query's part in a turn. With a store that is not shared, it is nothing.
pub(super) struct Turn(Option<(Arc<Index>, u64)>);

impl Index {
    /// Waits until this server may refine the tree.
    pub async fn take_turn(self: &Arc<Self>) -> Turn {
        if !self.context().store.is_shared() {
            return Turn(None);
        }
        let (number, unattended) = {
            let mut state = lock(&self.turns.state);
            if state.phase == Phase::Open {
                (state.users, state.progress) = (state.users + 1, self.context().host.now());
                return Turn(Some((self.clone(), state.number)));
            }
            state.waiting += 1;
            (state.number + 1, !std::mem::replace(&mut state.attended, true))
        };
        let turn = Turn(Some((self.clone(), number)));
        if unattended {
            self.context().host.spawn(Box::pin(self.clone().attend()));
        }
        self.turns.until(|state| state.number >= number).await;
        turn
    }

    /// Leaves the line if no query needs the tree, so that nobody waits for a server that exits.
    pub async fn end_turn(&self) {
        let number = {
            let mut state = lock(&self.turns.state);
            if state.phase == Phase::Open {
                state.phase = Phase::Closing;
            }
            state.number
        };
        self.turns.changed.notify(usize::MAX);
        self.turns.until(|state| !state.attended || state.users > 0 || state.number > number).await;
    }

    /// Takes turns for as long as queries ask for them. If the store fails they go ahead unasked.
    async fn attend(self: Arc<Self>) {
        loop {
            let moves = self.wait_in_line().await.ok();
            {
                let mut state = lock(&self.turns.state);
                let met = state.left_at.is_some_and(|left| moves != Some(left + 1));
                state.brief = if met { BRIEF_TURNS } else { state.brief.saturating_sub(1) };
                (state.number, state.phase) = (state.number + 1, Phase::Open);
                state.users = std::mem::take(&mut state.waiting);
                state.progress = self.context().host.now();
            }
            self.turns.changed.notify(usize::MAX);
            self.hold().await;
            self.save_in_place().await;
            let left = self.step(LineStep::Remove(self.context().id)).await;
            let mut state = lock(&self.turns.state);
            state.left_at = left.ok().map(|line| line.moves);
            state.attended = state.waiting > 0;
            self.turns.changed.notify(usize::MAX);
            if !state.attended {
                return;
            }
        }
    }

    /// Gives the line's count of moves once this server is first.
    async fn wait_in_line(&self) -> Result<u64> {
        let context = self.context();
        let mut line = self.step(LineStep::Join(context.id)).await?;
        let (mut led_since, mut moved_at) = (context.host.now(), context.host.now());
        while let Some(&first) = line.servers.first().filter(|&&first| first != context.id) {
            context
                .host
                .sleep(LOOK_OFTEN.max(context.age(led_since) / 16).min(LOOK_EVERY / 2))
                .await;
            let mut next = self.step(LineStep::Look).await?;
            if !next.servers.contains(&context.id) {
                next = self.step(LineStep::Join(context.id)).await?;
            } else if next.servers.first() == Some(&first)
                && ((next.moves == line.moves && context.age(moved_at) >= SILENT)
                    || context.age(led_since) >= LONGEST + SILENT)
            {
                next = self.step(LineStep::Remove(first)).await?;
            }
            if next.servers.first() != Some(&first) {
                led_since = context.host.now();
            }
            if next.moves != line.moves {
                moved_at = context.host.now();
            }
            line = next;
        }
        Ok(line.moves)
    }

    /// Returns when the turn is over.
    async fn hold(&self) {
        let context = self.context();
        let mut wanted_since = None;
        let done =
            |state: &State| state.users == 0 && (state.brief > 0 || state.phase == Phase::Closing);
        loop {
            let often = wanted_since.is_none() && lock(&self.turns.state).brief > 0;
            let pause = context.host.sleep(if often { LOOK_OFTEN } else { LOOK_EVERY });
            if let Either::Left(_) = select(pin!(self.turns.until(done)), pause).await {
                break;
            }
            let step = wanted_since.map_or(LineStep::Look, |_| LineStep::Join(context.id));
            let servers = self.step(step).await.map(|line| line.servers).unwrap_or_default();
            let mut state = lock(&self.turns.state);
            if self.state.try_lock().is_none() {
                state.progress = context.host.now();
            }
            if servers.len() > 1 {
                (state.phase, state.brief) = (Phase::Closing, BRIEF_TURNS + 1);
            }
            if state.phase == Phase::Closing {
                wanted_since.get_or_insert(context.host.now());
            }
            let quiet = context.age(state.progress);
            if servers.first() != Some(&context.id)
                || (state.users == 0 && quiet >= context.options.checkpoint_after)
                || wanted_since.is_some_and(|since| quiet >= QUIET || context.age(since) >= LONGEST)
            {
                break;
            }
        }
        let mut state = lock(&self.turns.state);
        (state.phase, state.users) = (Phase::Over, 0);
    }

    /// Saves the tree, and shows life for as long as that takes. After a failure the tree stays
    /// unsaved, and the next tick reports it.
    async fn save_in_place(&self) {
        let context = self.context();
        let mut saving = pin!(maybe_done(self.save_if_older(Duration::ZERO)));
        while let Either::Right(_) = select(&mut saving, context.host.sleep(LOOK_EVERY)).await {
            // The step runs to its end, so that it cannot arrive after this server has left.
            let step = pin!(self.step(LineStep::Join(context.id)));
            if let Either::Left((_, step)) = select(&mut saving, step).await {
                step.await.ok();
            }
        }
    }

    async fn step(&self, step: LineStep) -> Result<Line> {
        self.context().store.line(self.key, step).await
    }
}

impl Turns {
    /// The number of the current or the last turn.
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
    fn is_in(&self, turn: u64) -> bool {
        self.number == turn && self.phase != Phase::Over
    }
}

impl Turn {
    /// Notes that a client has answered. If the turn ended meanwhile, it waits for another.
    pub async fn renew(&mut self) {
        let Some((index, number)) = self.0.clone() else { return };
        {
            let mut state = lock(&index.turns.state);
            if state.is_in(number) {
                state.progress = index.context().host.now();
                return;
            }
        }
        *self = index.take_turn().await;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some((index, number)) = &self.0 else { return };
        let mut state = lock(&index.turns.state);
        if state.is_in(*number) {
            state.users -= 1;
            index.turns.changed.notify(usize::MAX);
        } else if state.number < *number {
            state.waiting -= 1;
        }
    }
}
