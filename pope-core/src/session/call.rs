//! One call: its task, and its two directions.

use super::access::Role;
use super::budget::Room;
use super::connection::Connection;
use super::limits::SMALL_FRAME_BYTES;
use super::state::{Login, OpenCall, Outgoing, State, busy};
use crate::engine::Exchange;
use crate::limits::INDEXES;
use crate::protocol::{self, CallId, NAMES, Reply, Request, Rows};
use crate::{Code, Error, Result};
use futures_util::FutureExt;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;

pub(super) struct Call {
    pub connection: Arc<Connection>,
    pub id: CallId,
    pub serial: u64,
    /// The memory of a write. It goes back before the reply waits for a slow reader.
    pub room: Option<Room>,
}

impl Call {
    pub async fn run(mut self, request: Request) {
        // A fault in one call must still end that call, or its client would wait for a deadline.
        let outcome =
            AssertUnwindSafe(self.serve(request)).catch_unwind().await.unwrap_or_else(|_| {
                Err(Code::Storage.error("the server failed on this request; see its log"))
            });
        self.room = None;
        let mut state = self.connection.state();
        state.accepted.remove(&self.serial);
        if self.open_call(&mut state).is_ok() {
            match outcome {
                Ok(()) => drop(state.calls.remove(&self.id)),
                Err(error) => self.connection.fail(&mut state, self.id, &error),
            }
        }
    }

    async fn serve(&mut self, request: Request) -> Result<()> {
        if let Request::List { after } = request {
            let names = self.list(after).await?;
            return self.send(names).await;
        }
        let engine = self.connection.service.engine.clone();
        if let Some(most) = self.connection.service.options.collections
            && let Request::Create { name, id, settings, header } = request
        {
            let creating = self.connection.service.creating.lock().await;
            self.check_room(&name, most.get() as usize).await?;
            let created = engine.create(&name, id, settings, header).await?;
            drop(creating);
            return self.send(Reply::Collection(created)).await;
        }
        engine.serve(request, self).await
    }

    /// Refuses a new collection to a token that covers the most already, unless it is an admin's.
    async fn check_room(&self, name: &str, most: usize) -> Result<()> {
        let is_admin = |login: &Login| login.grant.roles.contains(&Role::Admin);
        if self.connection.state().login.as_ref().is_some_and(is_admin) {
            return Ok(());
        }
        let (mut count, mut after) = (0, Some(String::new()));
        while let Some(from) = after
            && let Reply::Names { mut names, more } = self.list(from).await?
        {
            if names.iter().any(|other| other == name) {
                return Ok(());
            }
            count += names.len();
            after = names.pop().filter(|_| more);
        }
        if count < most {
            return Ok(());
        }
        Err(Code::TooLarge.error(format!(
            "the token covers {count} collections, and may create no more; have an admin drop or \
             create one, or raise the server's --max-collections"
        )))
    }

    async fn list(&self, mut after: String) -> Result<Reply> {
        let mut names = Vec::new();
        loop {
            let page = self.connection.service.engine.names(&after, NAMES).await?;
            let mut state = self.connection.state();
            self.open_call(&mut state)?;
            let grant = &state.login.as_ref().ok_or_else(over)?.grant;
            names.extend(page.iter().filter(|name| grant.covers(name)).cloned());
            let more = page.len() == NAMES;
            if !more || names.len() >= NAMES {
                let more = more || names.len() > NAMES;
                names.truncate(NAMES);
                return Ok(Reply::Names { names, more });
            }
            after.clone_from(&page[NAMES - 1]);
        }
    }

    /// The call's state, unless it has been cancelled or its token no longer allows it.
    fn open_call<'a>(&self, state: &'a mut State) -> Result<&'a mut OpenCall> {
        let now = self.connection.service.host.now();
        if state.login.as_ref().is_some_and(|login| login.grant.expired(now)) {
            state.review(now);
        }
        state.calls.get_mut(&self.id).filter(|open| open.serial == self.serial).ok_or_else(over)
    }
}

#[async_trait::async_trait]
impl Exchange for Call {
    async fn send(&mut self, reply: Reply) -> Result<()> {
        let features = self.connection.state().login.as_ref().map_or(0, |login| login.features);
        let reply = if features & protocol::V2 == 0 { in_version_1(reply) } else { reply };
        let ends = reply.ends_call();
        let parks = matches!(&reply, Reply::Rows(rows) if rows.last);
        self.room = None;
        let frame = protocol::encode(self.id, &reply);
        drop(reply);
        let bytes = frame.len();
        let loan = self.connection.service.unsent.try_borrow(bytes);
        // Each connection has a few senders of its own, so others that never read cannot fail it.
        let sender = self.connection.senders.try_borrow(1);
        let may_wait = loan.is_some() || sender.is_some() || bytes <= SMALL_FRAME_BYTES;
        let mut outgoing = Some(Outgoing { frame, loan });
        poll_fn(|context| {
            let mut state = self.connection.state();
            self.open_call(&mut state)?;
            if state.poll_space(bytes, context).is_pending() {
                if !may_wait {
                    let error = busy("the server holds too many unread results; try again");
                    self.connection.fail(&mut state, self.id, &error);
                    return Poll::Ready(Err(error));
                }
                self.open_call(&mut state)?.waker = Some(context.waker().clone());
                return Poll::Pending;
            }
            self.open_call(&mut state)?.parked = parks;
            // The client may open another call as soon as it reads this, so this one is removed
            // first.
            if ends {
                state.calls.remove(&self.id);
            }
            outgoing.take().into_iter().for_each(|outgoing| state.push(outgoing));
            Poll::Ready(Ok(()))
        })
        .await
    }

    async fn receive(&mut self) -> Result<Request> {
        poll_fn(|context| {
            let mut state = self.connection.state();
            if let Some(answer) =
                state.accepted.get_mut(&self.serial).and_then(|it| it.answer.take())
            {
                return Poll::Ready(Ok(answer));
            }
            let open = self.open_call(&mut state)?;
            let Some((request, room)) = open.inbox.pop_front() else {
                open.waker = Some(context.waker().clone());
                return Poll::Pending;
            };
            open.inbox_bytes -= room.bytes();
            Poll::Ready(Ok(request))
        })
        .await
    }
}

/// The engine answers in the newest version. This leaves out what version 1 cannot say.
fn in_version_1(mut reply: Reply) -> Reply {
    match &mut reply {
        Reply::Missed { written, .. } | Reply::Taken { written, .. } => {
            return Reply::Written(written.clone());
        }
        // Version 1 refuses a primary key when it opens the header, if it can read the settings.
        Reply::Collection(info) if info.current.settings.widths.len() > INDEXES => {
            let why = "the collection has a primary key; upgrade this client";
            return Reply::Failed((&Code::UnsupportedVersion.error(why)).into());
        }
        Reply::Collection(info) => {
            info.pending.take_if(|pending| pending.settings.widths.len() > INDEXES);
        }
        Reply::Rows(Rows { summary: Some(summary), .. }) => summary.snapshot.mark = None,
        _ => {}
    }
    reply
}

fn over() -> Error {
    Code::Closed.error("the call was cancelled, or its connection is gone")
}
