//! Admitting a connection's calls, and passing them their answers.

use super::access::Need;
use super::budget::{Budget, Room};
use super::call::Call;
use super::limits::{
    CALL_BYTES, CALL_OVERHEAD, FRAME_OVERHEAD, INBOX_BYTES, RESERVED_CALL_BYTES, SENDERS,
    WRITE_BYTES,
};
use super::state::{self, OpenCall, State, busy};
use super::{Service, shutting_down};
use crate::limits::{CALLS, check_name};
use crate::protocol::{CallId, Hint, Request, malformed};
use crate::sync::lock;
use crate::{Code, Error, Result};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

/// Shared by a session and the tasks of its calls, which may outlive it.
pub(super) struct Connection {
    pub service: Arc<Service>,
    pub since: u64,
    pub writes: Arc<Budget>,
    calls: Arc<Budget>,
    reserved: Arc<Budget>,
    pub senders: Arc<Budget>,
    state: Mutex<State>,
}

impl Connection {
    pub fn new(service: Arc<Service>) -> Arc<Self> {
        Arc::new(Self {
            since: service.host.now(),
            service,
            writes: Budget::new(WRITE_BYTES[0]),
            calls: Budget::new(CALL_BYTES[0]),
            reserved: Budget::new(RESERVED_CALL_BYTES),
            senders: Budget::new(SENDERS),
            state: Mutex::default(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Passes an answer to its call. One for a call that has just ended is dropped.
    pub fn deliver(&self, id: CallId, request: Request, bytes: usize) -> Result<()> {
        let mut state = self.state();
        let Some(open) = state.calls.get_mut(&id) else { return Ok(()) };
        let bytes = bytes + FRAME_OVERHEAD;
        if open.inbox_bytes + bytes > INBOX_BYTES {
            return Err(malformed("run of answers"));
        }
        match self.hold(&self.service.calls, bytes) {
            Ok(room) if matches!(request, Request::Accept(_)) => state.accept(id, request, room),
            Ok(room) => {
                open.inbox_bytes += bytes;
                open.inbox.push_back((request, room));
                state::wake(&mut open.waker);
            }
            Err(error) => self.fail(&mut state, id, &error),
        }
        Ok(())
    }

    pub fn open(
        self: &Arc<Self>,
        id: CallId,
        request: Request,
        bytes: usize,
        room: Option<Room>,
    ) -> Result<()> {
        let service = &self.service;
        let need = Need::of(&request).ok_or_else(|| malformed("request"))?;
        let mut state = self.state();
        if state.calls.contains_key(&id) {
            return Err(malformed("call id"));
        }
        let size = match &request {
            Request::Search(search) => search.endpoints.len() * size_of::<Hint>(),
            _ if room.is_some() => 0,
            _ => bytes,
        };
        let follows = matches!(request, Request::Follow { since: Some(_), .. });
        let held = match self.admit(&mut state, &need, size, follows) {
            Ok(held) => held,
            Err(error) => {
                self.fail(&mut state, id, &error);
                return Ok(());
            }
        };

        state.opened += 1;
        let serial = state.opened;
        let brief = !matches!(
            request,
            Request::Search(_)
                | Request::Scan { .. }
                | Request::Successors { .. }
                | Request::CatchUp { .. }
                | Request::Fetch { .. }
                | Request::Lookup { .. }
                | Request::Follow { .. }
        );
        let inbox = VecDeque::new();
        let open =
            OpenCall { serial, need, inbox, inbox_bytes: 0, waker: None, parked: follows, brief };
        state.calls.insert(id, open);
        // Tasks start in any order, but a rekey's pipelined steps count only in the order sent.
        let turn = matches!(request, Request::Rekey { .. }).then(|| {
            let previous = std::mem::take(&mut state.last_rekey);
            (previous, state.last_rekey.try_lock_arc())
        });
        // A client does not wait for its last answer to be applied, and should not be asked it again.
        let accepted = matches!(request, Request::Search(_) | Request::Leakage { .. })
            .then(|| state.last_accepted.clone());
        drop(state);

        service.opened.fetch_add(1, Relaxed);
        service.running.fetch_add(1, Relaxed);
        let (call, shared) = (Call { connection: self.clone(), id, serial, room }, service.clone());
        service.host.spawn(Box::pin(async move {
            if let Some(previous) =
                turn.as_ref().map(|(previous, _)| previous).or(accepted.as_ref())
            {
                drop(previous.lock().await);
            }
            call.run(request).await;
            drop((held, turn));
            shared.running.fetch_sub(1, Relaxed);
        }));
        Ok(())
    }

    fn admit(&self, state: &mut State, need: &Need, bytes: usize, follows: bool) -> Result<Room> {
        let now = self.service.host.now();
        let (Some(login), false) = (&state.login, state.closed) else {
            return Err(Code::Closed.error("the session is closed"));
        };
        need.name.as_deref().map(check_name).transpose()?;
        login.grant.allow(need, now)?;
        if self.service.draining.load(Relaxed) {
            return Err(shutting_down());
        }
        if state.calls.len() >= CALLS {
            return Err(busy("a connection may have 256 calls in flight; wait for one to end"));
        }
        if let Some(rate) = self.service.options.rate {
            state.rate.admit(rate.get(), now, follows)?;
        }
        let shared = if follows { &self.service.follows } else { &self.service.calls };
        self.hold(shared, bytes + CALL_OVERHEAD)
    }

    fn hold(&self, shared: &Arc<Budget>, bytes: usize) -> Result<Room> {
        let shared = shared.try_borrow(bytes).or_else(|| self.reserved.try_borrow(bytes));
        match (self.calls.try_borrow(bytes), shared) {
            (Some(own), Some(shared)) => Ok(Room([own, shared])),
            _ => Err(busy("the server has too many calls in flight; try again")),
        }
    }

    pub fn fail(&self, state: &mut State, id: CallId, error: &Error) {
        *lock(&self.service.failures).entry(error.code().as_str()).or_default() += 1;
        state.fail(id, error);
    }
}
