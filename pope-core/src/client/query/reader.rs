//! One query's calls to the server. They all read at the same position of the log.

use super::guard::Guard;
use super::{Interval, breach};
use crate::client::{Call, Collection, Link, OnProgress, Opened, Phase, Progress};
use crate::protocol::{
    Batch, Bytes, Goal, Hint, Reply, Request, Routes, Rows, Search, Snapshot, Step, Summary, Take,
    varint,
};
use crate::schema::Index;
use crate::{Code, Error, Result, Retry, limits};
use std::sync::Arc;

pub(super) struct Reader {
    collection: Collection,
    pub opened: Arc<Opened>,
    index: Option<Index>,
    snapshot: Option<Snapshot>,
    /// Failures since the last progress.
    pub failures: u32,
    /// The newest call. While it is open, the server keeps what the snapshot needs.
    call: Option<Call>,
    incoming: Incoming,
}

/// The result that is being received.
#[derive(Default)]
struct Incoming {
    /// The frame that came with the summary.
    first: Option<Rows>,
    done: u64,
    total: u64,
    /// No row may lie before this position.
    next: u64,
    ended: bool,
}

/// A search, with what it keeps from one attempt to the next. Its steps are not renewed, so a
/// server gains nothing by failing it.
pub(super) struct Descent {
    endpoints: Vec<Vec<u8>>,
    goal: Goal,
    /// Hints that go before the cache's.
    pub hints: Vec<Option<Hint>>,
    steps: Option<u16>,
}

impl Descent {
    pub fn new(endpoints: Vec<Vec<u8>>, goal: Goal) -> Self {
        Self { hints: vec![None; endpoints.len()], endpoints, goal, steps: None }
    }

    pub fn range(interval: &Interval, take: Option<Take>) -> Self {
        let [lower, upper] = interval.endpoints();
        let goal = Goal::Range { lower: lower.is_some(), upper: upper.is_some(), take };
        Self::new(lower.into_iter().chain(upper).collect(), goal)
    }
}

impl Reader {
    pub fn new(collection: &Collection, field: Option<&str>) -> Result<Self> {
        collection.link().check_open()?;
        let opened = collection.opened();
        let index = field.map(|field| opened.schema.index(field)).transpose()?.cloned();
        let (collection, incoming) = (collection.clone(), Incoming::default());
        Ok(Self { collection, opened, index, snapshot: None, failures: 0, call: None, incoming })
    }

    pub fn link(&self) -> &Link {
        self.collection.link()
    }

    pub fn index(&self) -> &Index {
        self.index.as_ref().expect("only a scan has no index, and it makes no search")
    }

    /// Lets the server forget the query.
    pub fn release(&mut self) {
        self.call = None;
    }

    /// Prepares for another attempt after a failure, or gives the failure back.
    pub async fn recover(&mut self, error: Error) -> Result<()> {
        self.release();
        if error.code() == Code::Integrity {
            return Err(self.link().breach(error));
        }
        if error.retry() != Retry::Reopen {
            return self.collection.link().retry(&mut self.failures, error).await;
        }
        // Rows keep their positions through a rekey, so the snapshot holds in the new epoch too.
        let opened = self.collection.reopen(&self.opened).await?;
        if let Some(index) = &mut self.index {
            *index = opened.schema.index(&self.opened.schema.fields()[index.field()].name)?.clone();
        }
        self.opened = opened;
        Ok(())
    }

    /// Asks for the live rows from a position on.
    pub async fn scan(&mut self, from: u64, limit: Option<u64>) -> Result<Summary> {
        let request = Request::Scan {
            target: self.opened.target.clone(),
            snapshot: self.snapshot,
            from,
            limit,
        };
        let reply = self.open(request).await?;
        let summary = self.begin_result(reply, from)?;
        if limit.is_some_and(|limit| summary.total > limit) {
            return Err(breach("sent more rows than were asked for"));
        }
        Ok(summary)
    }

    /// The paper's Search: answers the server's steps until it sends a result.
    pub async fn search(
        &mut self,
        descent: &mut Descent,
        from: u64,
        on_progress: OnProgress<'_>,
    ) -> Result<Summary> {
        let (target, fanout) = (self.opened.target.clone(), self.opened.settings.fanout);
        let (index, width) = (self.index().number(), self.index().width());
        let cached = |endpoint: &Vec<u8>| {
            self.link().oracle().hint((target.id, target.epoch, index), endpoint)
        };
        let hints = descent.endpoints.iter().zip(&descent.hints);
        let endpoints =
            hints.map(|(endpoint, hint)| hint.unwrap_or_else(|| cached(endpoint))).collect();
        let (goal, steps) = (descent.goal.clone(), descent.steps.unwrap_or(limits::steps(fanout)));
        let ranked = matches!(goal, Goal::Rank(_) | Goal::Range { take: Some(_), .. });
        let mut guard = Guard::new(index, width, fanout, &descent.endpoints, ranked, steps);

        let search =
            Search { target, index, snapshot: self.snapshot, endpoints, goal, from, steps };
        let mut reply = self.open(Request::Search(search)).await?;
        while let Reply::Step(step) = reply {
            let answered = self.answer(&mut guard, step, on_progress).await;
            descent.steps = Some(guard.allowance());
            answered?;
            for (held, hint) in descent.hints.iter_mut().zip(guard.hints().unwrap_or_default()) {
                *held = Some(hint);
            }
            self.link().count_round();
            reply = self.reply().await?;
        }
        self.begin_result(reply, from)
    }

    /// The next part of the result, with its rows unparsed.
    pub async fn frame(
        &mut self,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<(Vec<u64>, Batch)>> {
        if self.incoming.ended {
            return Ok(None);
        }
        self.link().pause().await;
        let rows = match self.incoming.first.take() {
            Some(rows) => rows,
            None => match self.reply().await? {
                Reply::Rows(rows @ Rows { summary: None, .. }) => rows,
                _ => return Err(self.link().unexpected()),
            },
        };
        let positions = rows.positions.parse()?;
        let incoming = &mut self.incoming;
        incoming.done += positions.len() as u64;
        let complete = incoming.done == incoming.total;
        if incoming.done > incoming.total
            || rows.last != complete
            || (positions.is_empty() && !complete)
        {
            return Err(breach("sent another number of rows than it announced"));
        }
        for &position in &positions {
            if position < incoming.next || position == u64::MAX {
                return Err(breach("sent a row twice or out of turn"));
            }
            incoming.next = position + 1;
        }
        incoming.ended = complete;
        on_progress(Progress {
            phase: Phase::Fetch,
            done: incoming.done,
            total: Some(incoming.total),
        });
        if !complete {
            self.send(Request::More);
        }
        Ok(Some((positions, rows.batch)))
    }

    /// Authenticates and decrypts sealed labels of this index.
    pub fn open_labels(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        let mut labels = Vec::new();
        self.opened.opener.open_labels(self.index().number().into(), sealed, &mut labels)?;
        Ok(labels)
    }

    /// The plaintext of a pivot that the server chose by rank.
    pub fn open_pivot(&self, sealed: Option<&Bytes>) -> Result<Option<Vec<u8>>> {
        let label = sealed.map(|sealed| self.open_labels(sealed)).transpose()?;
        match label {
            Some(label) if label.len() != self.index().width() => Err(self.link().unexpected()),
            label => Ok(label),
        }
    }

    /// One round of the paper's Split. A frame that breaks a rule gets no answer at all.
    async fn answer(
        &mut self,
        guard: &mut Guard,
        step: Step,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        let opened = self.opened.clone();
        let orders = guard.begin_step(&opened.opener, &step)?;
        let learnt = guard.learnt(&step);
        let index = (opened.target.id, opened.target.epoch, self.index().number());
        self.link().oracle().admit(index, step.tree, &learnt)?;
        self.link().count_labels(learnt.iter().map(|node| node.pivots.len() as u64).sum());
        let mut endpoints = Vec::new();
        guard.endpoint_slots().for_each(|slot| varint::put(&mut endpoints, slot as u64));

        let mut routes =
            Routes { orders: orders.into(), endpoints: endpoints.into(), slots: Bytes::new() };
        let (mut frame, mut done) = (step.labels, 0);
        loop {
            let (slots, count) = guard.route(&opened.opener, &frame)?;
            self.send(Request::Routes(Routes {
                slots: slots.into(),
                ..std::mem::take(&mut routes)
            }));
            self.link().count_labels(count);
            done += count;
            on_progress(Progress { phase: Phase::Split, done, total: Some(step.total) });
            if frame.last {
                return Ok(());
            }
            self.link().pause().await;
            let Reply::Labels(next) = self.reply().await? else {
                return Err(self.link().unexpected());
            };
            frame = next;
        }
    }

    fn begin_result(&mut self, reply: Reply, from: u64) -> Result<Summary> {
        let Reply::Rows(mut rows) = reply else { return Err(self.link().unexpected()) };
        let summary = rows.summary.take().ok_or_else(|| self.link().unexpected())?;
        if *self.snapshot.get_or_insert(summary.snapshot) != summary.snapshot {
            return Err(breach("read at another position of the log"));
        }
        self.incoming =
            Incoming { first: Some(rows), done: 0, total: summary.total, next: from, ended: false };
        Ok(summary)
    }

    /// Starts a call in place of the last, and waits for its first reply.
    async fn open(&mut self, request: Request) -> Result<Reply> {
        self.release();
        self.call = Some(self.collection.link().call(request).await?);
        self.link().count_round();
        self.reply().await
    }

    async fn reply(&mut self) -> Result<Reply> {
        match &mut self.call {
            Some(call) => call.next().await,
            None => Err(Code::Closed.error("the query has ended; run it again")),
        }
    }

    fn send(&mut self, request: Request) {
        if let Some(call) = &mut self.call {
            call.send(request);
        }
    }
}
