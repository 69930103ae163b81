//! One request and its replies, and the deadlines of waiting for them.

use super::Link;
use super::rules::{Answer, Expected};
use super::state::{Mailbox, Shared, Stage, State, TIMEOUT_TICKS};
use crate::protocol::{CallId, Reply, Request, V2, malformed};
use crate::{Code, Error, Result, Retry};
use futures_util::future::poll_fn;
use std::collections::VecDeque;
use std::task::{Context, Poll};

/// A server that answers heartbeats may be deep in a long disk operation, so a call waits this long
/// for it. That is still a limit, since it may also be stuck.
const BUSY_TICKS: u64 = 10 * TIMEOUT_TICKS;

/// A call in flight. Dropping it cancels it.
pub struct Call {
    link: Link,
    id: CallId,
    expected: Expected,
}

impl Call {
    pub(super) async fn open(link: &Link, request: &Request) -> Result<Self> {
        let mut turn = Turn { shared: &link.0.shared, ticket: None, wait: Wait::default() };
        let id = poll_fn(|context| turn.poll(request, context)).await?;
        Ok(Self { link: link.clone(), id, expected: Expected::of(request) })
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Sends `More`, `Routes` or `Accept`. If that cannot be done, [`next`](Self::next) says why.
    pub fn send(&mut self, request: Request) {
        let mut state = self.link.0.shared.lock();
        if state.mailbox(self.id).is_none_or(|mailbox| mailbox.stage != Stage::Open) {
            return;
        }
        match (state.send(self.id, &request), state.mailbox(self.id)) {
            (Err(error), Some(mailbox)) => {
                mailbox.replies.push_front((Reply::Failed((&error).into()), 0));
            }
            (Ok(()), Some(mailbox)) if matches!(request, Request::Accept(_)) => {
                mailbox.stage = Stage::Finished;
            }
            _ => {}
        }
    }

    /// The next reply, once it has passed the [rules](super::rules). Dropping this future loses none.
    ///
    /// A call that was cut fails with [`Retry::Again`] once the link is ready again, so the wait for
    /// the reply and the wait for the reconnection share one deadline.
    pub async fn next(&mut self) -> Result<Reply> {
        let mut wait = Wait::default();
        let reply = poll_fn(|context| self.poll_next(&mut wait, context)).await?;
        self.expected.check(&reply).map_err(|error| self.link.breach(error))?;
        Ok(reply)
    }

    /// The next reply, which must be of one kind.
    pub(in crate::client) async fn answer<A: Answer>(&mut self) -> Result<A> {
        A::from_reply(self.next().await?).map_err(|error| self.link.breach(error))
    }

    fn poll_next(&self, wait: &mut Wait, context: &Context<'_>) -> Poll<Result<Reply>> {
        let mut state = self.link.0.shared.lock();
        if let Some(error) = &state.ended {
            return Poll::Ready(Err(error.clone()));
        }
        // A follower waits for a write, so only the server's silence can make it overdue.
        let follows = matches!(self.expected, Expected::Delta { since: Some(_) });
        let progress = if follows { state.ticks } else { 0 };
        let (ready, overdue) = (state.ready, wait.check(&state, progress));
        let mailbox = state.mailbox(self.id).expect("a call keeps its mailbox until it is dropped");
        if let Some((reply, bytes)) = mailbox.replies.pop_front() {
            mailbox.bytes -= bytes;
            return Poll::Ready(match reply {
                Reply::Failed(failure) => Err(refusal(failure.into())),
                reply => Ok(reply),
            });
        }
        Poll::Ready(Err(match (mailbox.stage, overdue) {
            (Stage::Finished, _) => malformed("end of a call"),
            (Stage::Cut, _) if ready => Code::Connection
                .error("the connection to the server keeps being lost during the call")
                .with_retry(Retry::Again),
            (_, Some(error)) => error,
            (_, None) => {
                mailbox.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
        }))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.link.0.shared.lock().release(self.id);
    }
}

/// What the server's refusal means to the caller.
fn refusal(error: Error) -> Error {
    match (error.code(), error.retry()) {
        (Code::RateLimited, _) => error.with_retry(Retry::Again),
        // It only gets this far if there is no function to renew the token with.
        (_, Retry::Renew) => error.with_retry(Retry::No),
        _ => error,
    }
}

/// The deadline of one wait.
#[derive(Default)]
struct Wait {
    began: Option<u64>,
    /// The last tick at which a ready link had heard from the server.
    alive: u64,
}

impl Wait {
    /// The error, if the wait has run out. `progress` is the tick at which it last came closer.
    fn check(&mut self, state: &State, progress: u64) -> Option<Error> {
        let began = *self.began.get_or_insert(state.ticks);
        if state.ready {
            self.alive = state.heard;
        }
        if state.ticks - began.max(self.alive) >= TIMEOUT_TICKS {
            return Some(state.overdue());
        }
        (state.ticks - began.max(progress) >= BUSY_TICKS).then(|| {
            Code::Timeout.error(if state.room() == 0 {
                "too many calls are open on the connection; finish or cancel some queries"
            } else {
                "the server is alive but has not answered the call; check its load and its storage"
            })
        })
    }
}

/// A place in the queue for room on the connection.
struct Turn<'a> {
    shared: &'a Shared,
    ticket: Option<u64>,
    wait: Wait,
}

impl Turn<'_> {
    fn poll(&mut self, request: &Request, context: &Context<'_>) -> Poll<Result<CallId>> {
        let mut state = self.shared.lock();
        if let Some(error) = &state.ended {
            return Poll::Ready(Err(error.clone()));
        }
        let place = self.place(&state);
        if state.ready && place.unwrap_or(state.queue.len()) < state.room() {
            // Decided only now, since a reconnection may have reached another server.
            let older = state.features & V2 == 0;
            if older && request.needs_v2() {
                return Poll::Ready(Err(Code::UnsupportedVersion
                    .error("the call needs a newer server than this one; upgrade the server")));
            }
            let keyless = older.then(|| request.without_tree_key()).flatten();
            let id = state.open(keyless.as_ref().unwrap_or(request))?;
            state.calls.push(Mailbox {
                id,
                search: matches!(request, Request::Search(_)),
                stage: Stage::Open,
                replies: VecDeque::new(),
                bytes: 0,
                waker: None,
            });
            if let Some(place) = place {
                state.queue.remove(place);
                self.ticket = None;
            }
            return Poll::Ready(Ok(id));
        }
        if let Some(error) = self.wait.check(&state, state.freed) {
            return Poll::Ready(Err(error));
        }
        match place {
            Some(place) => state.queue[place].1.clone_from(context.waker()),
            None => {
                state.last_ticket += 1;
                let ticket = *self.ticket.insert(state.last_ticket);
                state.queue.push_back((ticket, context.waker().clone()));
            }
        }
        Poll::Pending
    }

    fn place(&self, state: &State) -> Option<usize> {
        state.queue.binary_search_by_key(&self.ticket?, |&(ticket, _)| ticket).ok()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            let mut state = self.shared.lock();
            if let Some(place) = self.place(&state) {
                state.queue.remove(place);
                state.admit_next();
            }
        }
    }
}
