//! What a connection's calls share: their inboxes, and the queue of outgoing frames.

use super::access::{Grant, Need};
use super::budget::{Loan, Room};
use super::limits::{FRAME_OVERHEAD, QUEUE_BYTES, SMALL_FRAME_BYTES};
use crate::protocol::{self, CallId, Reply, Request, Token};
use crate::{Code, Error, Result, Retry};
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

#[derive(Default)]
pub(super) struct State {
    pub login: Option<Login>,
    pub calls: HashMap<CallId, OpenCall>,
    /// Counts the calls opened, to tell a call from a later one under the same id.
    pub opened: u64,
    /// Locked until the latest step of a rekey is over.
    pub last_rekey: Arc<async_lock::Mutex<()>>,
    /// By serial, the calls that the client has ended with an answer, until their tasks are done.
    pub accepted: HashMap<u64, Accepted>,
    /// Locked until the latest of those is done.
    pub last_accepted: Arc<async_lock::Mutex<()>>,
    pub rate: Rate,
    pub closed: bool,
    queue: VecDeque<Outgoing>,
    queued_bytes: usize,
    consumer: Option<Waker>,
    producers: Vec<Waker>,
}

pub(super) struct Login {
    pub grant: Grant,
    pub token: Option<Token>,
    /// The authority's generation when it last accepted the token.
    pub generation: u64,
    /// The feature bits that both sides have.
    pub features: u64,
}

/// A call that the client still counts as open.
pub(super) struct OpenCall {
    pub serial: u64,
    pub need: Need,
    pub inbox: VecDeque<(Request, Room)>,
    pub inbox_bytes: usize,
    pub waker: Option<Waker>,
    /// Whether it only holds a snapshot, after its whole result, or only waits for a change.
    pub parked: bool,
    /// Whether it ends with one reply, with no more from the client.
    pub brief: bool,
}

/// Removing it is what ends a call, so its task must look again.
impl Drop for OpenCall {
    fn drop(&mut self) {
        wake(&mut self.waker);
    }
}

/// A call's last answer. It is applied even if the connection closes right after it.
pub(super) struct Accepted {
    pub answer: Option<Request>,
    _room: Room,
    _turn: Option<async_lock::MutexGuardArc<()>>,
}

pub(super) struct Outgoing {
    pub frame: Vec<u8>,
    pub loan: Option<Loan>,
}

impl State {
    /// Whether a frame may join the queue. Small ones have a share of their own, so that
    /// acknowledgements and pings are not stuck behind results.
    pub fn poll_space(&mut self, bytes: usize, context: &Context<'_>) -> Poll<()> {
        let large = bytes > SMALL_FRAME_BYTES;
        let mark = if large { QUEUE_BYTES } else { 2 * QUEUE_BYTES };
        if self.closed || self.queued_bytes < mark {
            return Poll::Ready(());
        }
        if !self.producers.iter().any(|waker| waker.will_wake(context.waker())) {
            self.producers.push(context.waker().clone());
        }
        Poll::Pending
    }

    pub fn push(&mut self, outgoing: Outgoing) {
        if !self.closed {
            self.queued_bytes += weight(&outgoing.frame);
            self.queue.push_back(outgoing);
            wake(&mut self.consumer);
        }
    }

    /// Queues a reply whatever the queue holds. The caller bounds how often that happens.
    pub fn reply(&mut self, id: CallId, reply: &Reply) {
        self.push(Outgoing { frame: protocol::encode(id, reply), loan: None });
    }

    /// Ends a call for the client, and leaves its task an answer to apply.
    pub fn accept(&mut self, id: CallId, answer: Request, room: Room) {
        let Some(open) = self.calls.remove(&id) else { return };
        self.last_accepted = Arc::default();
        let turn = self.last_accepted.try_lock_arc();
        self.accepted
            .insert(open.serial, Accepted { answer: Some(answer), _room: room, _turn: turn });
    }

    pub fn fail(&mut self, id: CallId, error: &Error) {
        self.calls.remove(&id);
        self.reply(id, &Reply::Failed(error.into()));
    }

    pub fn poll_frame(&mut self, context: &Context<'_>) -> Poll<Option<Vec<u8>>> {
        let Some(Outgoing { frame, loan }) = self.queue.pop_front() else {
            self.consumer = Some(context.waker().clone());
            return if self.closed { Poll::Ready(None) } else { Poll::Pending };
        };
        drop(loan);
        self.queued_bytes -= weight(&frame);
        self.producers.drain(..).for_each(Waker::wake);
        Poll::Ready(Some(frame))
    }

    pub fn close(&mut self) {
        self.closed = true;
        self.calls.clear();
        self.producers.drain(..).for_each(Waker::wake);
        wake(&mut self.consumer);
    }

    /// Fails the queries that the present token does not allow. A brief call runs to its end,
    /// since its outcome is the only way for the client to know whether it took effect.
    pub fn review(&mut self, now: u64) {
        let Some(Login { grant, .. }) = &self.login else { return };
        let queries = self.calls.iter().filter(|(_, open)| !open.brief);
        let refused: Vec<_> = queries
            .filter_map(|(&id, open)| Some((id, grant.allow(&open.need, now).err()?)))
            .collect();
        for (id, error) in refused {
            self.fail(id, &error);
        }
    }
}

/// One large frame counts for no more than a full queue, which leaves the small frames' share.
fn weight(frame: &[u8]) -> usize {
    (frame.len() + FRAME_OVERHEAD).min(QUEUE_BYTES / 2)
}

pub(super) fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

/// A leaky bucket that holds one second of requests.
#[derive(Default)]
pub(super) struct Rate {
    /// In thousandths of a request.
    level: u64,
    at: u64,
}

impl Rate {
    /// A follower asks as often as others write, so it must leave half of the bucket to other calls.
    pub fn admit(&mut self, per_second: u32, now: u64, follows: bool) -> Result<()> {
        let leaked = now.saturating_sub(self.at).saturating_mul(per_second.into());
        (self.level, self.at) = (self.level.saturating_sub(leaked), now);
        let capacity = u64::from(per_second) * 1000;
        if self.level + 1000 > capacity || (follows && self.level > capacity / 2) {
            return Err(busy(format!(
                "the server allows a connection {per_second} requests a second; slow down"
            )));
        }
        self.level += 1000;
        Ok(())
    }
}

pub(super) fn busy(message: impl Into<String>) -> Error {
    Code::RateLimited.error(message).with_retry(Retry::Again)
}
