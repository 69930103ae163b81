//! The background of a link: ticks, heartbeats, token renewal and reconnection.

use super::state::{Shared, State, TIMEOUT_TICKS, silence};
use super::{Inbox, Status, TokenSource};
use crate::protocol::{Request, Token, V2};
use crate::{Code, Error, Result, Retry};
use futures_util::future::{BoxFuture, Either, select};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

/// The silence after which the server is asked for a sign of life.
const PING_TICKS: u64 = TIMEOUT_TICKS / 6;

/// How many fresh tokens in a row the server may reject before the link ends.
const REJECTIONS: u32 = 3;

/// The least time between two renewals, in milliseconds, for a function that gives a cached token.
const RENEWAL_GAP: u64 = 200;

/// Makes the first connection, and leaves tasks behind that keep one up until the link ends.
pub(super) async fn start(shared: &Arc<Shared>) -> Result<()> {
    shared.platform.spawn(Box::pin(tick(shared.clone())));
    let mut supervisor = Supervisor { shared: shared.clone(), expires_at: None, renew_at: None };
    supervisor.connect().await?;
    shared.platform.spawn(Box::pin(supervisor.run()));
    Ok(())
}

async fn tick(shared: Arc<Shared>) {
    let mut heartbeat = Heartbeat::default();
    loop {
        shared.sleep(shared.tick()).await;
        let mut state = shared.lock();
        if state.ended.is_some() {
            return;
        }
        state.ticks += 1;
        heartbeat.check(&mut state);
        state.wake_all();
    }
}

#[derive(Default)]
struct Heartbeat {
    /// The bytes that the socket held back at the last tick, and the bytes sent until then.
    backlog: u64,
    sent: u64,
    /// The tick until which a socket gets a whole timeout to show life, and not half of one.
    patient_until: u64,
}

impl Heartbeat {
    fn check(&mut self, state: &mut State) {
        let backlog = state.socket.as_ref().map_or(0, |socket| socket.buffered());
        let added = state.stats.bytes_sent - self.sent;
        let draining = self.backlog > 0 && backlog < self.backlog + added;
        (self.backlog, self.sent) = (backlog, state.stats.bytes_sent);
        if !state.ready {
            return;
        }
        if draining {
            state.heard = state.ticks;
        }
        // Half a timeout leaves a waiting call the other half to reconnect in. But a browser shows
        // nothing of a frame until it is whole, so the silence may have been a slow link's.
        let patient = state.ticks < self.patient_until;
        let silent = state.ticks - state.heard;
        if patient && silent >= TIMEOUT_TICKS / 2 {
            self.patient_until = state.ticks + 10 * TIMEOUT_TICKS;
        }
        if silent >= if patient { TIMEOUT_TICKS } else { TIMEOUT_TICKS / 2 } {
            self.patient_until = state.ticks + 10 * TIMEOUT_TICKS;
            state.lose(silence());
        } else if silent >= PING_TICKS && state.ping.is_none() {
            state.ping = state.open(&Request::Ping).ok();
        }
    }
}

struct Supervisor {
    shared: Arc<Shared>,
    /// When a renewable token expires and when to fetch the next, by the platform's clock.
    expires_at: Option<u64>,
    renew_at: Option<u64>,
}

impl Supervisor {
    async fn run(mut self) {
        let shared = self.shared.clone();
        let mut attempt = 0;
        loop {
            let (since, answered) = {
                let state = shared.lock();
                (state.ticks, state.answered)
            };
            let Err(mut error) = self.maintain().await;
            {
                // A server that accepts and then hangs up must not be hammered.
                let state = shared.lock();
                if state.answered > answered || state.ticks - since >= PING_TICKS {
                    attempt = 0;
                }
            }
            let mut rejections = 0;
            loop {
                if !self.give_up_socket(error) {
                    return;
                }
                shared.report(Status::Reconnecting);
                shared.backoff(attempt).await;
                attempt = attempt.saturating_add(1);
                let Err(failure) = self.connect().await else { break };
                rejections += u32::from(self.is_rejection(&failure));
                if rejections == self.most_rejections() {
                    return shared.end(failure.with_retry(Retry::No));
                }
                error = failure;
            }
        }
    }

    /// Says whether the link goes on.
    fn give_up_socket(&self, error: Error) -> bool {
        let mut state = self.shared.lock();
        state.lose(error.clone());
        state.trouble = Some(error.with_retry(Retry::No));
        state.ended.is_none()
    }

    /// Whether the server itself turned us away, which waiting does not mend.
    fn is_rejection(&self, error: &Error) -> bool {
        matches!(error.code(), Code::Unauthorized | Code::Forbidden | Code::UnsupportedVersion)
            && error.retry() != Retry::Again
    }

    fn most_rejections(&self) -> u32 {
        if matches!(self.shared.options.token, TokenSource::Function(_)) { REJECTIONS } else { 1 }
    }

    async fn connect(&mut self) -> Result<()> {
        let generation = {
            let mut state = self.shared.lock();
            state.lost = None;
            state.generation
        };
        let deadline = self.deadline();
        // The token comes first, since a server gives a socket only seconds to present one.
        let token = self.token(deadline).await?;
        let opening = self.shared.platform.open(Inbox::new(&self.shared, generation));
        let socket = self.within(deadline, opening).await?;
        {
            let mut state = self.shared.lock();
            if state.generation == generation {
                state.socket = Some(socket);
            }
        }
        self.greet(token, deadline).await?;
        self.shared.report(Status::Connected);
        Ok(())
    }

    /// Renews the token when it is due, until the socket is lost.
    async fn maintain(&mut self) -> Result<std::convert::Infallible> {
        let shared = self.shared.clone();
        loop {
            // A clock can jump while a timer sleeps, so it is read again every minute.
            let left =
                self.renew_at.map_or(u64::MAX, |at| at.saturating_sub(shared.platform.now()));
            if left > 0 {
                let nap = shared.platform.sleep(Duration::from_millis(left.min(60_000)));
                let stalled =
                    pin!(shared.until(|state| (!state.ready).then(|| state.lost.clone())));
                let Either::Left((stalled, _)) = select(stalled, nap).await else { continue };
                stalled?.map_or(Ok(()), Err)?;
            }
            let deadline = self.deadline();
            let renewed = match self.token(deadline).await {
                Ok(token) => self.greet(token, deadline).await,
                Err(error) => Err(error),
            };
            // While the old token is good, there is time to ask again.
            if !shared.lock().ready {
                renewed?;
            } else if renewed.is_err() {
                self.plan_renewal(5 * RENEWAL_GAP);
            }
        }
    }

    /// Plans the next renewal for when a third of the token's remaining time is left.
    fn plan_renewal(&mut self, least: u64) {
        let now = self.shared.platform.now();
        let wait = |at: u64| (at.saturating_sub(now) / 3 * 2).max(least);
        self.renew_at = self.expires_at.map(|at| now.saturating_add(wait(at)));
    }

    async fn token(&self, deadline: u64) -> Result<Option<Token>> {
        let function = match &self.shared.options.token {
            TokenSource::None => return Ok(None),
            TokenSource::Fixed(token) => return Ok(Some(Token(token.clone()))),
            TokenSource::Function(function) => function,
        };
        self.shared.lock().ended.clone().map_or(Ok(()), Err)?;
        match self.within(deadline, function()).await {
            Ok(token) => Ok(Some(Token(token))),
            Err(error) if error.code() == Code::Timeout => {
                Err(Code::Timeout.error("the token function did not give a token in time"))
            }
            // Its own network may be down, so this is no rejection.
            Err(error) => Err(error.with_retry(Retry::Again)),
        }
    }

    async fn greet(&mut self, token: Option<Token>, deadline: u64) -> Result<()> {
        {
            let mut state = self.shared.lock();
            state.welcome = None;
            state.hello = Some(state.open(&Request::Hello { features: V2, token })?);
        }
        let welcomed = self.shared.until(|state| match (state.welcome.take(), &state.lost) {
            (Some(Err(refusal)), _) => Some(Err(refusal)),
            (_, Some(cause)) => Some(Err(cause.clone())),
            (Some(Ok(expires_in)), None) => {
                (state.ready, state.trouble) = (true, None);
                state.wake_all();
                Some(Ok(expires_in))
            }
            // While calls are served, the heartbeat judges the socket.
            (None, None) => (!state.ready && state.ticks >= deadline).then(|| Err(silence())),
        });
        let expires_in = welcomed.await??;
        let renewable = matches!(self.shared.options.token, TokenSource::Function(_));
        let now = self.shared.platform.now();
        self.expires_at = expires_in.filter(|_| renewable).map(|left| now.saturating_add(left));
        self.plan_renewal(RENEWAL_GAP);
        Ok(())
    }

    fn deadline(&self) -> u64 {
        self.shared.lock().ticks + TIMEOUT_TICKS
    }

    async fn within<T>(&self, deadline: u64, work: BoxFuture<'static, Result<T>>) -> Result<T> {
        let late = pin!(self.shared.until(|state| (state.ticks >= deadline).then_some(())));
        match select(late, work).await {
            Either::Left((late, _)) => late.and(Err(silence())),
            Either::Right((outcome, _)) => outcome,
        }
    }
}
