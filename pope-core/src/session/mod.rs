//! The server's side of a connection: frames in, frames out, and the rules between.
//!
//! A transport feeds [`Session::receive`] and, independently of that, drains
//! [`Session::next_frame`]. Each call runs as a task of its own. `receive` waits only for things
//! that finish without another frame from any client, so back-pressure cannot deadlock.

mod access;
mod budget;
mod call;
mod connection;
pub mod limits;
mod state;

pub use access::{Anyone, Authority, Grant, Role, matches};
pub use budget::Room;

use crate::engine::{Engine, Host};
use crate::limits::FRAME_BYTES;
use crate::protocol::{self, CallId, Reply, Request, Token};
use crate::sync::lock;
use crate::{Code, Error, Result, Retry};
use budget::Budget;
use connection::Connection;
use limits::{CALL_BYTES, WRITE_BYTES};
use state::Login;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// What an operator may set.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The calls that one connection may open in a second. By default, any number.
    pub rate: Option<NonZeroU32>,
    /// Only an admin may create a collection once a token covers this many.
    pub collections: Option<NonZeroU32>,
}

/// What all of a server's sessions share.
pub struct Service {
    engine: Arc<Engine>,
    host: Arc<dyn Host>,
    authority: Arc<dyn Authority>,
    options: Options,
    writes: Arc<Budget>,
    small_writes: Arc<Budget>,
    calls: Arc<Budget>,
    follows: Arc<Budget>,
    unsent: Arc<Budget>,
    /// Held from counting a token's collections until it has created one.
    creating: async_lock::Mutex<()>,
    draining: AtomicBool,
    opened: AtomicU64,
    running: AtomicU64,
    failures: Mutex<BTreeMap<&'static str, u64>>,
}

/// A service's totals and gauges.
#[derive(Clone, Debug)]
pub struct Load {
    /// Calls opened since the start.
    pub calls: u64,
    /// Calls whose tasks have not ended.
    pub running: u64,
    pub write_bytes: usize,
    pub unsent_bytes: usize,
    /// Failed calls and connections since the start, by code.
    pub failures: BTreeMap<&'static str, u64>,
}

impl Service {
    pub fn new(
        engine: Arc<Engine>,
        host: Arc<dyn Host>,
        authority: Arc<dyn Authority>,
        options: Options,
    ) -> Arc<Self> {
        Arc::new(Self {
            engine,
            host,
            authority,
            options,
            writes: Budget::new(WRITE_BYTES[1]),
            small_writes: Budget::new(limits::SMALL_WRITE_BYTES),
            calls: Budget::new(CALL_BYTES[1]),
            follows: Budget::new(limits::FOLLOW_BYTES),
            unsent: Budget::new(limits::UNSENT_BYTES),
            creating: async_lock::Mutex::new(()),
            draining: AtomicBool::new(false),
            opened: AtomicU64::new(0),
            running: AtomicU64::new(0),
            failures: Mutex::default(),
        })
    }

    /// Starts the session of a new connection.
    pub fn connect(self: &Arc<Self>) -> Session {
        Session(Connection::new(self.clone()))
    }

    /// Refuses new calls from now on, and lets those in progress finish.
    pub fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    pub fn load(&self) -> Load {
        Load {
            calls: self.opened.load(Relaxed),
            running: self.running.load(Relaxed),
            write_bytes: self.writes.used() + self.small_writes.used(),
            unsent_bytes: self.unsent.used(),
            failures: lock(&self.failures).clone(),
        }
    }
}

/// One connection. Dropping it cancels its calls.
pub struct Session(Arc<Connection>);

impl Session {
    /// Takes the client's next frame, waiting under back-pressure. An error has closed the
    /// session, and its last frames say why.
    pub async fn receive(&self, frame: &[u8]) -> Result<()> {
        self.receive_in(frame, None).await
    }

    /// Waits for room to read a frame, so that a transport need not allocate for it before.
    pub async fn reserve(&self, bytes: usize) -> Room {
        let Service { writes, small_writes, .. } = &*self.0.service;
        let shared = if bytes > limits::SMALL_FRAME_BYTES { writes } else { small_writes };
        Room([self.0.writes.borrow(bytes).await, shared.borrow(bytes).await])
    }

    /// [`Session::receive`], for a frame that may have been read into reserved room.
    pub async fn receive_in(&self, frame: impl AsRef<[u8]>, room: Option<Room>) -> Result<()> {
        let bytes = frame.as_ref().len();
        let decoded = self.check_size(bytes).and_then(|()| protocol::decode(frame.as_ref()));
        drop(frame);
        let outcome = match decoded {
            Ok((id, request)) => self.dispatch(id, request, bytes, room).await,
            Err(error) => Err(error),
        };
        outcome.inspect_err(|error| self.close(Some(error)))
    }

    /// Refuses a frame of this size if it is more than the connection may send now.
    pub fn check_size(&self, bytes: usize) -> Result<()> {
        if bytes > limits::HELLO_BYTES && !self.is_authenticated() {
            return Err(
                Code::TooLarge.error("the first frame is too large; a token may have 16 KiB")
            );
        }
        if bytes > FRAME_BYTES {
            return Err(Code::TooLarge.error("a frame is larger than 4 MiB"));
        }
        Ok(())
    }

    /// The next frame for the client, or `None` once the session is closed and has no more.
    /// Dropping the future loses no frame.
    pub async fn next_frame(&self) -> Option<Vec<u8>> {
        poll_fn(|context| self.0.state().poll_frame(context)).await
    }

    /// Applies deadlines and revocations to a quiet connection. Call it each second.
    pub fn tick(&self) -> Result<()> {
        self.review().inspect_err(|error| self.close(Some(error)))
    }

    pub fn is_authenticated(&self) -> bool {
        self.0.state().login.is_some()
    }

    /// Whether no call has anything left to send or to apply.
    pub fn is_idle(&self) -> bool {
        let state = self.0.state();
        state.accepted.is_empty() && state.calls.values().all(|open| open.parked)
    }

    /// Cancels every call, and tells the client the reason if there is one.
    pub fn close(&self, reason: Option<&Error>) {
        let mut state = self.0.state();
        if let (Some(error), false) = (reason, state.closed) {
            self.0.fail(&mut state, 0, error);
        }
        state.close();
    }

    async fn dispatch(
        &self,
        id: CallId,
        request: Request,
        bytes: usize,
        room: Option<Room>,
    ) -> Result<()> {
        // Only a write keeps its room. Nothing else may hold it while waiting for a reader.
        let room = room.filter(|_| is_write(&request));
        match request {
            // The token is kept for as long as the connection lasts.
            Request::Hello { .. } if bytes > limits::HELLO_BYTES => {
                Err(Code::TooLarge.error("the token is larger than 16 KiB"))
            }
            Request::Hello { features, token } => {
                self.space().await?;
                self.hello(id, features & protocol::V2, token).await
            }
            _ if !self.is_authenticated() => Err(Code::Unauthorized
                .error("the first frame must be Hello, with a token if the server needs one")),
            Request::Ping => {
                self.space().await?;
                self.0.state().reply(id, &Reply::Done);
                Ok(())
            }
            Request::Cancel => {
                self.0.state().calls.remove(&id);
                Ok(())
            }
            Request::More | Request::Routes(_) | Request::Accept(_) => {
                self.0.deliver(id, request, bytes)
            }
            request => {
                let room = match room {
                    Some(mut room) => {
                        room.shrink_to(bytes);
                        Some(room)
                    }
                    None if is_write(&request) => Some(self.reserve(bytes).await),
                    None => None,
                };
                self.0.open(id, request, bytes, room)?;
                self.space().await
            }
        }
    }

    /// Waits until the client has read enough to be sent another short reply.
    async fn space(&self) -> Result<()> {
        poll_fn(|context| self.0.state().poll_space(0, context)).await;
        if self.0.state().closed {
            Err(Code::Closed.error("the session is closed"))
        } else {
            Ok(())
        }
    }

    async fn hello(&self, id: CallId, features: u64, token: Option<Token>) -> Result<()> {
        let Service { authority, host, .. } = &*self.0.service;
        let prepared = match &token {
            Some(token) => authority.prepare(token).await,
            None => Ok(()),
        };
        let (now, generation) = (host.now(), authority.generation());
        let grant = prepared.and_then(|()| authority.authenticate(token.as_ref(), now));
        let mut state = self.0.state();
        match grant
            .and_then(|grant| if grant.expired(now) { Err(access::expired()) } else { Ok(grant) })
        {
            Ok(grant) => {
                let expires_in = grant.expires.map(|expires| expires - now);
                state.login = Some(Login { grant, token, generation, features });
                state.review(now);
                state.reply(id, &Reply::Welcome { features, expires_in });
                Ok(())
            }
            // A failed renewal leaves the earlier token in force.
            Err(error) => {
                self.0.fail(&mut state, id, &error);
                if state.login.is_some() {
                    return Ok(());
                }
                state.close();
                Err(error)
            }
        }
    }

    fn review(&self) -> Result<()> {
        let Service { authority, host, .. } = &*self.0.service;
        let (now, generation) = (host.now(), authority.generation());
        let mut state = self.0.state();
        let Some(login) = &mut state.login else {
            if now.saturating_sub(self.0.since) < limits::HELLO_MS {
                return Ok(());
            }
            return Err(Code::Timeout
                .error("no Hello came within 5 seconds")
                .with_retry(Retry::Again));
        };
        if std::mem::replace(&mut login.generation, generation) != generation {
            let renew = |error: Error| error.with_retry(Retry::Renew);
            authority.authenticate(login.token.as_ref(), now).map_err(renew)?;
        }
        if login.grant.expired(now.saturating_sub(limits::RENEWAL_MS)) {
            return Err(access::expired());
        }
        if login.grant.expired(now) {
            state.review(now);
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close(None);
    }
}

/// What a client hears from a server that is stopping.
pub fn shutting_down() -> Error {
    Code::Connection.error("the server is shutting down").with_retry(Retry::Again)
}

/// Whether the request carries bulk data, and ends without another frame from the client.
fn is_write(request: &Request) -> bool {
    use Request::{Change, ChangeHeader, Create, Rekey, Write};
    use Request::{ChangeMembers, Deposit, Fold};
    matches!(
        request,
        Request::Put(_)
            | Write(_)
            | Change { .. }
            | Rekey { .. }
            | Create { .. }
            | ChangeHeader { .. }
            | ChangeMembers { .. }
            | Deposit { .. }
            | Fold { .. }
    )
}
