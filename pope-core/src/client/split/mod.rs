//! The client's half of the paper's Split. The server's half is `engine/split/`.
//!
//! The server cannot compare labels, so it sends them here. One round, [`Split::split_round`], is:
//!
//! | The paper | Here |
//! | --- | --- |
//! | The server sends a node's list, or L random labels of a leaf | A [`Step`] arrives, with one or more nodes |
//! | The client decrypts them, and sorts a leaf's sample | [`Guard::begin_step`] |
//! | The client says which child holds the query's endpoint | [`Guard::endpoint_slots`] |
//! | The server streams the node's buffer, and the client says where each label belongs | [`Guard::route`], once for each frame |
//!
//! The answers go back as [`Routes`]. Rounds repeat until the server has every endpoint in a small
//! leaf, and then it sends the query's result instead of another step. It may also send the result
//! ahead of a step, and the client accepts that if the step's answer adds nothing to it.
//!
//! [`guard`] is the paper's comparison oracle, and refuses a step that the query does not justify.
//! [`PivotCache`] lets a later query skip rounds, and [`LeakageBudget`] caps the pivots of all queries.

mod budget;
mod guard;
mod kept_pivots;
mod pivot_cache;

pub(super) use budget::LeakageBudget;
pub(super) use kept_pivots::save_pivots_soon;
pub(super) use pivot_cache::PivotCache;

use super::interval::Interval;
use super::{Call, OnProgress, Opened, Phase, Progress};
use crate::protocol::{
    Bytes, Direction, Goal, Hint, Labels, PivotName, Reply, Request, Routes, Search, Snapshot,
    Step, Take, TreeKey, varint,
};
use crate::schema::Index;
use crate::{Result, limits};
use guard::{Block, Guard};

/// The splits that one search needs. It lasts through every attempt at that search, and its levels
/// are not renewed, so a server gains no comparisons by failing it.
pub(super) struct Split {
    /// Plaintext points in ascending order. They never leave the client.
    endpoints: Vec<Vec<u8>>,
    goal: Goal,
    /// Where the server may follow a rank, if the goal can need one.
    rank_range: Option<Interval>,
    followed_rank: bool,
    /// For each endpoint, a hint that goes before the cache's.
    hints: Vec<Option<Hint>>,
    /// How many more nodes deep the server may go for each endpoint. One step can take several.
    levels_left: Option<u16>,
}

/// The tree that is split, and what the connection remembers of its trees.
#[derive(Clone, Copy)]
pub(super) struct RemoteTree<'a> {
    pub opened: &'a Opened,
    pub index: &'a Index,
    pub pivots: &'a PivotCache,
    pub budget: &'a LeakageBudget,
}

impl Split {
    /// For the rows of an interval, or with `take` only the first of them.
    pub fn range(interval: &Interval, take: Option<Take>) -> Self {
        let [lower, upper] = interval.endpoints();
        let goal = Goal::Range { lower: lower.is_some(), upper: upper.is_some(), take };
        Self::new(lower.into_iter().chain(upper).collect(), goal, take.map(|_| interval.clone()))
    }

    /// For the counts between points, where the `open` regions are sent instead of counted.
    pub fn count(points: Vec<Vec<u8>>, open: Vec<bool>) -> Self {
        Self::new(points, Goal::Count { open }, None)
    }

    /// For the label of a 1-based rank, which is known to lie in an interval.
    pub fn rank(rank: u64, within: Interval) -> Self {
        Self::new(Vec::new(), Goal::Rank(rank), Some(within))
    }

    fn new(endpoints: Vec<Vec<u8>>, goal: Goal, rank_range: Option<Interval>) -> Self {
        let hints = vec![None; endpoints.len()];
        Self { endpoints, goal, rank_range, followed_rank: false, hints, levels_left: None }
    }

    /// Notes that the endpoint at which a range starts lies right after a pivot.
    pub fn start_at(&mut self, pivot: PivotName, direction: Direction) {
        let near = match direction {
            Direction::Ascending => self.hints.first_mut(),
            Direction::Descending => self.hints.last_mut(),
        };
        if let Some(near) = near {
            *near = Some(Hint { below: Some(pivot), above: Some(pivot) });
        }
    }

    /// Whether, in the last attempt, the server split somewhere other than at an endpoint.
    pub fn followed_rank(&self) -> bool {
        self.followed_rank
    }

    /// The request that starts an attempt. It names known pivots around each endpoint.
    pub fn request(&self, tree: RemoteTree<'_>, snapshot: Option<Snapshot>, from: u64) -> Request {
        let hint = |(endpoint, hint): (&Vec<u8>, &Option<Hint>)| {
            hint.unwrap_or_else(|| tree.pivots.hint(tree.key(), endpoint))
        };
        Request::Search(Search {
            target: tree.opened.target.clone(),
            tree: tree.opened.tree(tree.index.number()),
            snapshot,
            endpoints: self.endpoints.iter().zip(&self.hints).map(hint).collect(),
            goal: self.goal.clone(),
            from,
            steps: self.levels(tree),
        })
    }

    /// Answers the server's steps, and gives the first reply that is no step.
    pub async fn split(
        &mut self,
        tree: RemoteTree<'_>,
        call: &mut Call,
        on_progress: OnProgress<'_>,
    ) -> Result<Reply> {
        let mut guard = Guard::new(
            tree.index.number(),
            tree.index.width(),
            tree.opened.settings.fanout,
            &self.endpoints,
            self.rank_range.as_ref(),
            self.levels(tree),
        );
        loop {
            call.link().count_round();
            let (mut reply, mut ahead) = (call.next().await?, None);
            if let Reply::Ahead(rows) = reply {
                (reply, ahead) = (call.next().await?, Some(rows));
            }
            let Reply::Step(step) = reply else {
                self.followed_rank = guard.followed_rank();
                return Ok(reply);
            };
            let range = match self.goal {
                Goal::Range { lower, upper, .. } if ahead.is_some() => Some([lower, upper]),
                _ => None,
            };
            let accepted =
                Self::split_round(tree, &mut guard, step, range, call, on_progress).await;
            self.levels_left = Some(guard.allowance());
            if let (true, Some(rows)) = (accepted?, ahead) {
                self.followed_rank = guard.followed_rank();
                return Ok(Reply::Rows(rows));
            }
            for (held, hint) in self.hints.iter_mut().zip(guard.hints().unwrap_or_default()) {
                *held = Some(hint);
            }
        }
    }

    /// One round. A frame that breaks a rule gets no answer at all.
    ///
    /// If a range's rows came `ahead`, that says which of its ends have an endpoint. The round then
    /// says whether it has accepted those rows.
    async fn split_round(
        tree: RemoteTree<'_>,
        guard: &mut Guard,
        step: Step,
        ahead: Option<[bool; 2]>,
        call: &mut Call,
        on_progress: OnProgress<'_>,
    ) -> Result<bool> {
        let opener = &tree.opened.opener;
        let orders = guard.begin_step(opener, &step)?;
        let learnt = guard.learnt(&step);
        tree.budget.charge(&learnt)?;
        tree.pivots.learn(tree.key(), step.tree, &learnt);
        call.link().count_labels(learnt.iter().map(|node| node.pivots.len() as u64).sum());
        let mut endpoints = Vec::new();
        guard.endpoint_slots().for_each(|slot| varint::put(&mut endpoints, slot as u64));

        // The samples' orders and the endpoints' slots go with the answer to the first frame.
        let mut routes =
            Routes { orders: orders.into(), endpoints: endpoints.into(), slots: Bytes::new() };
        let (mut frame, mut done) = (step.labels, 0);
        loop {
            let labels = open_runs(tree, call, &frame).await?;
            let (slots, count) = guard.route(&frame, &labels)?;
            let accepted =
                ahead.is_some_and(|ends| guard.misses(ends, &step.nodes, &frame, &labels));
            let answer = Routes { slots: slots.into(), ..std::mem::take(&mut routes) };
            call.send(if accepted { Request::Accept(answer) } else { Request::Routes(answer) });
            call.link().count_labels(count);
            done += count;
            on_progress(Progress { phase: Phase::Split, done, total: Some(step.total) });
            if frame.last {
                return Ok(accepted);
            }
            call.link().pause().await;
            frame = call.answer::<Labels>().await?;
        }
    }

    fn levels(&self, tree: RemoteTree<'_>) -> u16 {
        self.levels_left.unwrap_or_else(|| limits::steps(tree.opened.settings.fanout))
    }
}

/// The plaintexts of each run of a frame.
async fn open_runs(tree: RemoteTree<'_>, call: &Call, frame: &Labels) -> Result<Vec<Vec<Block>>> {
    let mut runs = Vec::new();
    for run in &frame.runs {
        let workers = call.link().platform().workers();
        let labels = tree.opened.opener.open_many_labels(tree.index, &run.labels, workers).await?;
        runs.push(guard::to_blocks(&labels));
    }
    Ok(runs)
}

impl<'a> RemoteTree<'a> {
    fn key(self) -> &'a TreeKey {
        &self.opened.tree_keys[usize::from(self.index.number())]
    }
}
