//! The network between one client and the server.

use super::{Pair, sleep};
use futures_util::future::BoxFuture;
use pope_core::cipher::Random;
use pope_core::client::{Database, Inbox, Options, Platform, Socket};
use pope_core::engine::Host;
use pope_core::protocol::{self, CallId, Reply, Request};
use pope_core::session::Session;
use pope_core::{Code, Result};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::Instant;

/// What a hook does with a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Delivers it, with any changes that the hook has made.
    Pass,
    Drop,
    /// Drops it and breaks the socket.
    Cut,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Network {
    #[default]
    Up,
    /// New sockets are refused.
    Refusing,
    /// Sockets open, and every frame is lost.
    Silent,
}

type Hook<M> = Box<dyn FnMut(CallId, &mut M) -> Verdict + Send>;

/// One direction: what watches it, and what has been sent along it.
struct Tap<M> {
    hook: Mutex<Option<Hook<M>>>,
    log: Mutex<Option<Vec<(CallId, M)>>>,
}

/// A frame with the time it was sent, or `None` for the end of the socket.
type Packet = (Instant, Option<Vec<u8>>);

/// It outlives reconnections. Hooks may call any method but the ones that set hooks.
#[derive(Clone)]
pub struct Wire(Arc<Inner>);

pub(super) struct WeakWire(Weak<Inner>);

struct Inner {
    pair: Pair,
    requests: Tap<Request>,
    replies: Tap<Reply>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    network: Network,
    /// One way.
    latency: Duration,
    bytes_per_second: Option<u64>,
    attempts: u64,
    current: Option<Current>,
}

struct Current {
    inbox: Inbox,
    session: Arc<Session>,
    to_server: UnboundedSender<Packet>,
    /// Dropping them stops them.
    _tasks: JoinSet<()>,
}

impl Wire {
    pub(super) fn new(pair: Pair) -> Self {
        let (requests, replies) = (Tap::new(), Tap::new());
        Self(Arc::new(Inner { pair, requests, replies, state: Mutex::default() }))
    }

    pub(super) fn downgrade(&self) -> WeakWire {
        WeakWire(Arc::downgrade(&self.0))
    }

    /// Connects a client that has the pair's key.
    pub async fn connect(&self, options: Options) -> Result<Database> {
        Database::connect(Arc::new(self.clone()), Some(self.0.pair.key.clone().into()), options)
            .await
    }

    /// Sees each frame from the client, in place of any earlier hook.
    pub fn on_request(&self, hook: impl FnMut(CallId, &mut Request) -> Verdict + Send + 'static) {
        *self.0.requests.hook.lock().unwrap() = Some(Box::new(hook));
    }

    /// Sees each frame from the server, in place of any earlier hook.
    pub fn on_reply(&self, hook: impl FnMut(CallId, &mut Reply) -> Verdict + Send + 'static) {
        *self.0.replies.hook.lock().unwrap() = Some(Box::new(hook));
    }

    /// Makes its client's queries those of a release that sends no tree key. It is a hook.
    pub fn keyless(self) -> Self {
        self.on_request(|_, request| {
            *request = request.without_tree_key().unwrap_or_else(|| request.clone());
            Verdict::Pass
        });
        self
    }

    /// Starts an empty record of frames, as they are before any hook.
    pub fn record(&self) {
        *self.0.requests.log.lock().unwrap() = Some(Vec::new());
        *self.0.replies.log.lock().unwrap() = Some(Vec::new());
    }

    pub fn requests(&self) -> Vec<(CallId, Request)> {
        self.0.requests.log.lock().unwrap().clone().expect("call record first")
    }

    pub fn replies(&self) -> Vec<(CallId, Reply)> {
        self.0.replies.log.lock().unwrap().clone().expect("call record first")
    }

    /// Hands the client a frame at once, past any hook. From a hook, it comes before that frame.
    pub fn inject(&self, id: CallId, reply: &Reply) {
        self.inject_bytes(&protocol::encode(id, reply));
    }

    pub fn inject_bytes(&self, frame: &[u8]) {
        let inbox = self.state().current.as_ref().expect("there is no socket").inbox.clone();
        inbox.frame(frame);
    }

    /// Sends the server a frame, as if the client had.
    pub fn inject_request(&self, id: CallId, request: &Request) {
        let packet = (Instant::now(), Some(protocol::encode(id, request)));
        self.state().current.as_ref().expect("there is no socket").to_server.send(packet).unwrap();
    }

    /// Breaks the socket, and both ends notice. Frames on their way are lost.
    pub fn cut(&self) {
        if let Some(inbox) = self.hang_up() {
            inbox.closed();
        }
    }

    /// Breaks the socket without telling the client.
    pub fn stall(&self) {
        self.hang_up();
    }

    pub fn set_network(&self, network: Network) {
        self.state().network = network;
    }

    pub fn set_round_trip(&self, millis: u64) {
        self.state().latency = Duration::from_millis(millis) / 2;
    }

    /// Limits each direction. As in a browser, nothing of a frame shows until all of it is there.
    pub fn set_bandwidth(&self, bytes_per_second: u64) {
        self.state().bytes_per_second = Some(bytes_per_second);
    }

    /// How often the client has tried to open a socket.
    pub fn attempts(&self) -> u64 {
        self.state().attempts
    }

    pub fn is_connected(&self) -> bool {
        self.state().current.is_some()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap()
    }

    fn hang_up(&self) -> Option<Inbox> {
        let current = self.state().current.take()?;
        current.session.close(None);
        Some(current.inbox)
    }

    fn accept(&self, inbox: Inbox) -> Result<Box<dyn Socket>> {
        self.hang_up();
        self.state().attempts += 1;
        if self.state().network == Network::Refusing {
            return Err(Code::Connection.error("the connection was refused"));
        }
        let session = Arc::new(self.0.pair.service().connect());
        let (to_server, mut from_client) = unbounded_channel();
        let (to_client, mut from_server) = unbounded_channel();
        let mut tasks = JoinSet::new();

        let (wire, server) = (self.clone(), session.clone());
        tasks.spawn(async move {
            while let Some(frame) = wire.carry(&mut from_client, &wire.0.requests).await {
                // The session's last frames tell the client of an error.
                let _ = server.receive(&frame).await;
            }
            wire.cut();
        });
        let server = session.clone();
        tasks.spawn(async move {
            while let Some(frame) = server.next_frame().await {
                let _ = to_client.send((Instant::now(), Some(frame)));
            }
        });
        let (wire, client) = (self.clone(), inbox.clone());
        tasks.spawn(async move {
            while let Some(frame) = wire.carry(&mut from_server, &wire.0.replies).await {
                client.frame(&frame);
            }
            wire.cut();
        });
        let server = session.clone();
        tasks.spawn(async move {
            while server.tick().is_ok() {
                sleep(1000).await;
            }
        });

        let socket = Box::new(End(to_server.clone()));
        self.state().current = Some(Current { inbox, session, to_server, _tasks: tasks });
        Ok(socket)
    }

    /// The next frame that gets across, or `None` once the socket has ended.
    async fn carry<M>(
        &self,
        packets: &mut UnboundedReceiver<Packet>,
        tap: &Tap<M>,
    ) -> Option<Vec<u8>>
    where
        M: Clone + Serialize + DeserializeOwned,
    {
        loop {
            let (sent, frame) = packets.recv().await.unwrap_or((Instant::now(), None));
            let (latency, rate) = {
                let state = self.state();
                (state.latency, state.bytes_per_second)
            };
            if !latency.is_zero() {
                tokio::time::sleep_until(sent + latency).await;
            }
            if let (Some(rate), Some(frame)) = (rate, &frame) {
                sleep(frame.len() as u64 * 1000 / rate).await;
            }
            if self.state().network == Network::Silent {
                match frame {
                    Some(_) => continue,
                    None => std::future::pending().await,
                }
            }
            let mut frame = frame?;
            match tap.examine(&mut frame) {
                Verdict::Pass => return Some(frame),
                Verdict::Drop => {}
                Verdict::Cut => return None,
            }
        }
    }
}

impl WeakWire {
    pub fn upgrade(&self) -> Option<Wire> {
        self.0.upgrade().map(Wire)
    }
}

impl<M: Clone + Serialize + DeserializeOwned> Tap<M> {
    fn new() -> Self {
        Self { hook: Mutex::default(), log: Mutex::default() }
    }

    fn examine(&self, frame: &mut Vec<u8>) -> Verdict {
        if let Some(log) = &mut *self.log.lock().unwrap() {
            log.push(protocol::decode(frame).unwrap());
        }
        let Some(hook) = &mut *self.hook.lock().unwrap() else { return Verdict::Pass };
        let (id, mut message) = protocol::decode(frame).unwrap();
        let verdict = hook(id, &mut message);
        *frame = protocol::encode(id, &message);
        verdict
    }
}

impl Platform for Wire {
    fn open(&self, inbox: Inbox) -> BoxFuture<'static, Result<Box<dyn Socket>>> {
        let wire = self.clone();
        Box::pin(async move { wire.accept(inbox) })
    }

    fn now(&self) -> u64 {
        self.0.pair.now()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.0.pair.host.sleep(duration)
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        Box::pin(tokio::task::yield_now())
    }

    fn random(&self) -> &dyn Random {
        &*self.0.pair.random
    }
}

/// The randomness of all the clients of a pair.
pub(super) struct Seeded(Mutex<StdRng>);

impl Seeded {
    pub fn new(seed: u64) -> Self {
        // The server draws from the seed itself, and must not share the clients' bytes.
        Self(Mutex::new(StdRng::seed_from_u64(!seed)))
    }
}

impl Random for Seeded {
    fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        self.0.lock().unwrap().fill(bytes);
        Ok(())
    }
}

/// The client's end of a socket.
struct End(UnboundedSender<Packet>);

impl Socket for End {
    fn send(&mut self, frame: Vec<u8>) {
        // A frame sent into a broken socket is lost.
        let _ = self.0.send((Instant::now(), Some(frame)));
    }

    fn buffered(&self) -> u64 {
        0
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let _ = self.0.send((Instant::now(), None));
    }
}
