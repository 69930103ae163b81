//! Frames from the server, checked and handed to their calls.

use super::TokenSource;
use super::rules::Expected;
use super::state::{Shared, Stage, State};
use crate::protocol::{self, CallId, Reply, malformed};
use crate::{Code, Error, Result, Retry, limits};
use std::sync::{Arc, Weak};

/// The most bytes that an honest server leaves waiting in one call.
const MOST_BYTES: usize = limits::WINDOW_BYTES + limits::FRAME_BYTES;

/// Every frame but a call's last has a label or a row, so this many would not fit the window.
const MOST_FRAMES: usize = limits::WINDOW_BYTES / *limits::LABEL_BYTES.start() + 2;

/// Where a [`Platform`](crate::client::Platform) reports what happens on one socket. No method
/// waits, so a slow consumer of one call holds up no other.
#[derive(Clone)]
pub struct Inbox {
    shared: Weak<Shared>,
    generation: u64,
}

impl Inbox {
    pub(super) fn new(shared: &Arc<Shared>, generation: u64) -> Self {
        Self { shared: Arc::downgrade(shared), generation }
    }

    /// A binary frame has arrived.
    pub fn frame(&self, frame: &[u8]) {
        let decoded = protocol::decode(frame);
        self.handle(|shared, state| {
            let (id, reply) = decoded?;
            state.heard = state.ticks;
            let heartbeat = id == 0 || state.ping.take_if(|ping| *ping == id).is_some();
            if heartbeat && matches!(reply, Reply::Done) {
                return Ok(());
            }
            state.stats.bytes_received += frame.len() as u64;
            let renewable = matches!(shared.options.token, TokenSource::Function(_));
            deliver(state, id, reply, frame.len(), renewable)
        });
    }

    /// Part of a frame has arrived, which shows that a slow link is alive.
    pub fn progress(&self) {
        self.handle(|_, state| {
            state.heard = state.ticks;
            Ok(())
        });
    }

    /// Something has arrived that is no frame of ours: text, or a message over the size limit.
    pub fn malformed(&self) {
        self.handle(|_, _| Err(malformed("frame")));
    }

    /// The socket has closed or failed.
    pub fn closed(&self) {
        self.handle(|_, state| {
            state.lose(Code::Connection.error("the connection to the server was lost"));
            Ok(())
        });
    }

    /// Handles an event if the socket is still the current one. An error is a breach.
    fn handle(&self, event: impl FnOnce(&Shared, &mut State) -> Result<()>) {
        let Some(shared) = self.shared.upgrade() else { return };
        let mut state = shared.lock();
        if state.generation == self.generation
            && let Err(error) = event(&shared, &mut state)
        {
            drop(state);
            shared.breach(&error);
        }
    }
}

fn deliver(
    state: &mut State,
    id: CallId,
    reply: Reply,
    bytes: usize,
    renewable: bool,
) -> Result<()> {
    if id == 0 || state.hello == Some(id) {
        match reply {
            Reply::Failed(failure) if id == 0 => state.lose(failure.into()),
            Reply::Failed(failure) => state.welcome = Some(Err(failure.into())),
            Reply::Welcome { features, expires_in } if id != 0 => {
                (state.features, state.welcome) = (features, Some(Ok(expires_in)));
            }
            _ => return Err(malformed("greeting")),
        }
        state.hello = None;
        state.wake_all();
        return Ok(());
    }
    if id > state.last_id {
        return Err(Code::Integrity.error("the server answered a call that was never made"));
    }
    Expected::check_asker(&reply, || {
        state.mailbox(id).map(|mailbox| mailbox.search).unwrap_or_else(|| state.was_search(id))
    })?;
    // What was on its way when a call was cancelled is dropped.
    let Some(mailbox) = state.mailbox(id).filter(|mailbox| mailbox.stage == Stage::Open) else {
        return Ok(());
    };
    if let Reply::Failed(failure) = &reply
        && renewable
        && Error::from(failure.clone()).retry() == Retry::Renew
    {
        mailbox.stage = Stage::Cut;
        state.ready = false;
        state.wake_all();
        return Ok(());
    }
    if reply.ends_call() {
        mailbox.stage = Stage::Finished;
    }
    mailbox.bytes += bytes;
    if mailbox.bytes > MOST_BYTES || mailbox.replies.len() == MOST_FRAMES {
        return Err(Code::Integrity.error("the server overran a call's flow-control window"));
    }
    mailbox.replies.push_back((reply, bytes));
    if let Some(waker) = mailbox.waker.take() {
        waker.wake();
    }
    state.answered += 1;
    Ok(())
}
