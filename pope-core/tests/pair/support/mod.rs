//! A server in memory, and wires to it. Tests run under `#[tokio::test(start_paused = true)]`.

pub mod keyed;
pub mod live;
pub mod model;
pub mod plans;
mod rows;
mod team;
pub mod version_1;
mod wire;
mod writes;

pub use rows::*;
pub use team::*;
pub use wire::{Network, Verdict, Wire};
pub use writes::*;

use futures_util::future::BoxFuture;
use pope_core::cipher::{Key, generate_key};
use pope_core::client::{Database, Options};
use pope_core::engine::{self, Engine, Host};
use pope_core::protocol::{Bytes, Reply};
use pope_core::session::{self, Anyone, Authority, Service};
use pope_core::store::{MemoryStore, Store, TreeId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;

/// What a server is started with.
pub struct Setup {
    /// Seeds the server's choice of pivots, the key, and all the randomness of the clients.
    pub seed: u64,
    pub store: Arc<MemoryStore>,
    pub engine: engine::Options,
    pub session: session::Options,
    pub authority: Arc<dyn Authority>,
    /// How long each of the server's long computations takes, such as sealing a checkpoint.
    pub compute_millis: u64,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            seed: 0,
            store: Arc::new(MemoryStore::new()),
            engine: engine::Options::default(),
            session: session::Options::default(),
            authority: Arc::new(Anyone),
            compute_millis: 0,
        }
    }
}

/// A server, and the key that its clients use.
#[derive(Clone)]
pub struct Pair {
    pub key: Key,
    pub setup: Arc<Setup>,
    host: Arc<Clock>,
    random: Arc<wire::Seeded>,
    running: Arc<Mutex<Running>>,
}

struct Running {
    engine: Arc<Engine>,
    service: Arc<Service>,
    wires: Vec<wire::WeakWire>,
}

impl Pair {
    pub fn new(seed: u64) -> Self {
        Self::with(Setup { seed, ..Setup::default() })
    }

    pub fn with(setup: Setup) -> Self {
        let seeds = Mutex::new(StdRng::seed_from_u64(setup.seed));
        let host =
            Arc::new(Clock { start: Instant::now(), seeds, compute_millis: setup.compute_millis });
        let running = Arc::new(Mutex::new(Running::start(&setup, &host)));
        let random = Arc::new(wire::Seeded::new(setup.seed));
        let key = generate_key(&*random).unwrap();
        Self { key, setup: Arc::new(setup), host, random, running }
    }

    pub fn engine(&self) -> Arc<Engine> {
        self.running.lock().unwrap().engine.clone()
    }

    pub fn service(&self) -> Arc<Service> {
        self.running.lock().unwrap().service.clone()
    }

    /// The server's clock, in milliseconds since 1970.
    pub fn now(&self) -> u64 {
        self.host.now()
    }

    /// A path to the server for one client, which a test can watch and tamper with.
    pub fn wire(&self) -> Wire {
        let wire = Wire::new(self.clone());
        self.running.lock().unwrap().wires.push(wire.downgrade());
        wire
    }

    /// A client with the default options, on a wire of its own.
    pub async fn connect(&self) -> Database {
        self.wire().connect(Options::default()).await.unwrap()
    }

    /// A client whose trees are stored in clear.
    pub async fn connect_keyless(&self) -> Database {
        self.wire().keyless().connect(Options::default()).await.unwrap()
    }

    /// Crashes the server and starts another on the same store.
    pub fn restart(&self) {
        let mut running = self.running.lock().unwrap();
        let wires = std::mem::take(&mut running.wires);
        wires.iter().filter_map(wire::WeakWire::upgrade).for_each(|wire| wire.cut());
        *running = Running { wires, ..Running::start(&self.setup, &self.host) };
    }
}

impl Running {
    fn start(setup: &Setup, host: &Arc<Clock>) -> Self {
        let leases = setup.store.is_shared().then(|| setup.store.clone() as _);
        let engine = Engine::new(setup.store.clone(), leases, host.clone(), setup.engine.clone());
        let (authority, options) = (setup.authority.clone(), setup.session.clone());
        let service = Service::new(engine.clone(), host.clone(), authority, options);
        let ticking = Arc::downgrade(&engine);
        tokio::spawn(async move {
            loop {
                sleep(1000).await;
                let Some(engine) = ticking.upgrade() else { return };
                // A test may be making the store fail.
                let _ = engine.tick().await;
            }
        });
        Self { engine, service, wires: Vec::new() }
    }
}

struct Clock {
    start: Instant,
    seeds: Mutex<StdRng>,
    compute_millis: u64,
}

impl Host for Clock {
    fn now(&self) -> u64 {
        1_700_000_000_000 + self.start.elapsed().as_millis() as u64
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep(duration))
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn seed(&self) -> [u8; 32] {
        self.seeds.lock().unwrap().random()
    }

    fn compute(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let millis = self.compute_millis;
        Box::pin(async move {
            if millis > 0 {
                sleep(millis).await;
            }
            work();
        })
    }
}

/// Lets virtual milliseconds pass, and with them everything that is ready to run.
pub async fn sleep(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

/// A future's output, and the virtual milliseconds that it took.
pub async fn timed<T>(future: impl Future<Output = T>) -> (T, u64) {
    let start = Instant::now();
    (future.await, start.elapsed().as_millis() as u64)
}

/// The error of a call that must fail.
#[track_caller]
pub fn failure<T>(outcome: pope_core::Result<T>) -> pope_core::Error {
    outcome.err().expect("the call should have failed")
}

/// Breaks the socket in place of the first reply that `is_it` accepts.
pub fn cut_at_reply(wire: &Wire, mut is_it: impl FnMut(&Reply) -> bool + Send + 'static) {
    let mut done = false;
    wire.on_reply(move |_, reply| {
        if done || !is_it(reply) {
            return Verdict::Pass;
        }
        done = true;
        Verdict::Cut
    });
}

/// The one stored tree of a collection's first index.
pub async fn only_tree(pair: &Pair, name: &str) -> TreeId {
    let store = &pair.setup.store;
    let mut trees = store.trees(store.entry(name).await.unwrap().unwrap().key).await.unwrap();
    trees.retain(|tree| tree.index == 0);
    assert_eq!(trees.len(), 1, "{trees:?}");
    trees[0]
}

/// The stored buffer pages of a tree, by id.
pub async fn buffer_pages(store: &MemoryStore, tree: TreeId) -> Vec<(u64, Bytes)> {
    let ids = store.buffer_ids(tree).await.unwrap();
    assert!(!ids.is_empty());
    let pages = store.read_buffers(tree, &ids).await.unwrap();
    ids.into_iter().zip(pages.into_iter().map(Option::unwrap)).collect()
}
