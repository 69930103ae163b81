//! What the calls, the socket and the background tasks of a link share.

use super::{LinkOptions, Stats, Status};
use crate::client::{Platform, Socket, lock};
use crate::protocol::{self, CallId, Reply, Request};
use crate::{Code, Error, Result, limits};
use futures_util::future::{poll_fn, select};
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};
use std::time::Duration;

/// The ticks in one timeout.
pub(super) const TIMEOUT_TICKS: u64 = 24;

/// Leaves the server room for a heartbeat and a renewal.
const MOST_CALLS: usize = limits::CALLS - 2;

/// How many cancelled searches are remembered one by one.
const REMEMBERED_SEARCHES: usize = 1024;

pub(super) struct Shared {
    pub platform: Arc<dyn Platform>,
    pub options: LinkOptions,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Why the link is over for good.
    pub ended: Option<Error>,
    /// What the owner was last told.
    status: Option<Status>,
    pub stats: Stats,
    pub ticks: u64,
    /// Woken by each tick and each change of the connection.
    waiters: Vec<Waker>,

    pub socket: Option<Box<dyn Socket>>,
    /// Tells the current socket's events from those of earlier ones.
    pub generation: u64,
    /// Whether calls may be opened: there is a socket, and its token is good.
    pub ready: bool,
    /// Why the current socket is gone.
    pub lost: Option<Error>,
    /// Why the link is not ready, for a call that gives up waiting.
    pub trouble: Option<Error>,
    /// The tick of the server's last sign of life.
    pub heard: u64,
    pub hello: Option<CallId>,
    /// The answer to `hello`: the milliseconds for which the token is good.
    pub welcome: Option<Result<Option<u64>>>,
    pub ping: Option<CallId>,
    /// The feature bits that the current socket's server shares with this client.
    pub features: u64,

    pub last_id: CallId,
    /// In order of id.
    pub calls: Vec<Mailbox>,
    /// How many calls have had a reply.
    pub answered: u64,
    /// Calls that wait for room, in order of ticket.
    pub queue: VecDeque<(u64, Waker)>,
    pub last_ticket: u64,
    /// The tick at which a call last made room.
    pub freed: u64,
    /// Searches whose frames may still be on their way.
    cancelled: VecDeque<CallId>,
    /// The highest id that has dropped out of `cancelled`.
    forgotten: CallId,
}

/// The receiving end of one call.
pub(super) struct Mailbox {
    pub id: CallId,
    pub search: bool,
    pub stage: Stage,
    /// Replies that have not been taken, with the sizes of their frames.
    pub replies: VecDeque<(Reply, usize)>,
    pub bytes: usize,
    pub waker: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Open,
    /// The server has sent its last reply.
    Finished,
    /// Its socket was lost or its token expired.
    Cut,
}

impl Shared {
    pub fn new(platform: Arc<dyn Platform>, options: LinkOptions) -> Self {
        Self { platform, options, state: Mutex::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Waits for `check` to give something, or for the link to end.
    pub async fn until<T>(&self, mut check: impl FnMut(&mut State) -> Option<T>) -> Result<T> {
        poll_fn(|context| {
            let mut state = self.lock();
            if let Some(error) = &state.ended {
                return Poll::Ready(Err(error.clone()));
            }
            if let Some(value) = check(&mut state) {
                return Poll::Ready(Ok(value));
            }
            state.waiters.push(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Sleeps, unless the link ends first.
    pub async fn sleep(&self, duration: Duration) {
        select(self.platform.sleep(duration), pin!(self.until(|_| None::<()>))).await;
    }

    pub fn tick(&self) -> Duration {
        let timeout = u64::try_from(self.options.timeout.as_millis()).unwrap_or(u64::MAX);
        Duration::from_millis((timeout / TIMEOUT_TICKS).clamp(1, 3_600_000))
    }

    pub async fn backoff(&self, attempt: u32) {
        // The cap leaves a waiting call several attempts within its deadline.
        let cap = (self.tick().as_millis() as u64 * 4).min(5_000);
        let most = (25u64 << attempt.min(16)).min(cap);
        let jitter = self.platform.random().bytes().map_or(0, u64::from_le_bytes) % (most / 2 + 1);
        self.sleep(Duration::from_millis(most - jitter)).await;
    }

    pub fn report(&self, status: Status) {
        let mut state = self.lock();
        let news = match state.status {
            // A connection that never opened has no status.
            None => status == Status::Connected && state.ended.is_none(),
            Some(last) => last != status && last != Status::Closed,
        };
        if news {
            state.status = Some(status);
            drop(state);
            if let Some(on_status) = &self.options.on_status {
                on_status(status);
            }
        }
    }

    pub fn end(&self, error: Error) {
        let mut state = self.lock();
        state.lose(error.clone());
        state.ended.get_or_insert(error);
        state.calls.iter_mut().for_each(|mailbox| mailbox.replies.clear());
        drop(state);
        self.report(Status::Closed);
    }

    pub fn breach(&self, error: &Error) {
        let cause = error.message();
        self.end(Code::Integrity.error(format!("the connection was ended because {cause}")));
    }
}

impl State {
    /// Sends a frame that opens a call, under a new id.
    pub fn open(&mut self, request: &Request) -> Result<CallId> {
        self.send(self.last_id + 1, request)?;
        self.last_id += 1;
        Ok(self.last_id)
    }

    pub fn send(&mut self, id: CallId, request: &Request) -> Result<()> {
        let frame = protocol::encode(id, request);
        if frame.len() > limits::FRAME_BYTES {
            return Err(Code::TooLarge.error("the request is larger than a frame of 4 MiB"));
        }
        if let Some(socket) = &mut self.socket {
            if !matches!(request, Request::Ping) {
                self.stats.bytes_sent += frame.len() as u64;
            }
            socket.send(frame);
        }
        Ok(())
    }

    pub fn mailbox(&mut self, id: CallId) -> Option<&mut Mailbox> {
        let index = self.calls.binary_search_by_key(&id, |mailbox| mailbox.id).ok()?;
        self.calls.get_mut(index)
    }

    /// How many more calls may be opened.
    pub fn room(&self) -> usize {
        MOST_CALLS.saturating_sub(self.calls.len())
    }

    /// Frees a call's mailbox, and tells the server if it has not finished.
    pub fn release(&mut self, id: CallId) {
        let Ok(index) = self.calls.binary_search_by_key(&id, |mailbox| mailbox.id) else { return };
        let mailbox = self.calls.remove(index);
        if mailbox.stage == Stage::Open {
            // It is far too small to be refused.
            let _ = self.send(id, &Request::Cancel);
        }
        if mailbox.search {
            if self.cancelled.len() == REMEMBERED_SEARCHES {
                self.forgotten = self.forgotten.max(self.cancelled.pop_front().unwrap_or(0));
            }
            self.cancelled.push_back(id);
        }
        self.freed = self.ticks;
        self.admit_next();
    }

    /// Wakes the queued call for which there has just come to be room.
    pub fn admit_next(&self) {
        if let Some((_, waker)) = self.room().checked_sub(1).and_then(|last| self.queue.get(last)) {
            waker.wake_by_ref();
        }
    }

    /// Whether a call that is over may have been a search.
    pub fn was_search(&self, id: CallId) -> bool {
        id <= self.forgotten || self.cancelled.contains(&id)
    }

    /// Gives up the socket, and cuts the calls on it.
    pub fn lose(&mut self, cause: Error) {
        self.socket = None;
        self.generation += 1;
        self.ready = false;
        self.hello = None;
        self.ping = None;
        self.lost.get_or_insert(cause);
        for mailbox in self.calls.iter_mut().filter(|mailbox| mailbox.stage == Stage::Open) {
            mailbox.stage = Stage::Cut;
        }
        self.wake_all();
    }

    pub fn wake_all(&mut self) {
        self.waiters.drain(..).for_each(Waker::wake);
        self.queue.iter().for_each(|(_, waker)| waker.wake_by_ref());
        self.calls.iter_mut().filter_map(|mailbox| mailbox.waker.take()).for_each(Waker::wake);
    }

    /// The error of a wait that has run out.
    pub fn overdue(&self) -> Error {
        self.trouble.clone().unwrap_or_else(silence)
    }
}

pub(super) fn silence() -> Error {
    Code::Timeout.error("the server did not answer in time; check it, or raise the timeout")
}
