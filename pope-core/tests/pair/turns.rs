//! Servers that share a store, and take turns to refine its trees.

use crate::support::model::{Modelled, Range, uniform};
use crate::support::{Pair, QUIET, Setup, Verdict, sleep, timed};
use futures_util::future::{join, join_all};
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::Request;
use pope_core::store::{LeaseStep, Leases, MemoryStore, TreeId};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::sync::Arc;

const TREE: TreeId = TreeId::clear(1, 1, 0);

/// Three servers, and a collection of 20,000 rows.
async fn cluster() -> (Arc<MemoryStore>, [Pair; 3], Modelled) {
    let store = Arc::new(MemoryStore::shared());
    let mut servers =
        [0, 1, 2].map(|seed| Pair::with(Setup { seed, store: store.clone(), ..Setup::default() }));
    let key = servers[0].key.clone();
    servers.iter_mut().for_each(|server| server.key = key.clone());
    let levels = uniform(&mut StdRng::seed_from_u64(0), 20_000);
    let model = Modelled::numbers(&servers[0].connect().await, 8, levels).await;
    (store, servers, model)
}

async fn client(server: &Pair, model: &Modelled, round_trip: u64) -> Modelled {
    let wire = server.wire();
    wire.set_round_trip(round_trip);
    model.through(&wire.connect(Options::default()).await.unwrap()).await
}

/// The milliseconds that a checked query takes.
async fn query(model: &Modelled, level: i64) -> u64 {
    timed(model.query(0, Range::of(level, level + 2), Order::Any, None)).await.1
}

fn discarded(servers: &[Pair]) -> u64 {
    servers.iter().map(|server| server.engine().metrics().pivots_discarded).sum()
}

#[tokio::test(start_paused = true)]
async fn servers_that_refine_at_once_discard_nothing_and_end_with_one_tree() {
    let (_, servers, model) = cluster().await;
    let refine = async |seed: u64| {
        let model = client(&servers[seed as usize % 3], &model, 2 + 20 * seed).await;
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..10 {
            query(&model, random.random_range(0..990)).await;
            sleep(random.random_range(0..300)).await;
        }
    };
    join_all((0..6).map(refine)).await;
    let tree = model.check_trees(&servers[0]).await;
    for server in &servers[1..] {
        assert!(model.check_trees(server).await == tree);
    }
    assert_eq!(discarded(&servers), 0);
}

#[tokio::test(start_paused = true)]
async fn servers_that_are_asked_in_rotation_soon_stop_waiting_for_each_other() {
    let (_, servers, model) = cluster().await;
    let clients = join_all(servers.iter().map(|server| client(server, &model, 0))).await;
    for turn in 0..15 {
        let millis = query(&clients[turn % 3], 60 * turn as i64).await;
        assert!(millis <= if turn < 6 { 300 } else { 10 }, "query {turn} took {millis} ms");
    }
    assert_eq!(discarded(&servers), 0);
}

#[tokio::test(start_paused = true)]
async fn a_server_alone_joins_the_line_once_and_leaves_it_when_idle() {
    let (store, servers, model) = cluster().await;
    for level in 0..20 {
        assert_eq!(query(&model, 40 * level).await, 0);
        sleep(100).await;
    }
    assert_eq!(store.queue(TREE, LeaseStep::Look).await.unwrap().moves, 1);
    assert_eq!(servers[0].engine().metrics().checkpoints, 0);
    sleep(6000).await;
    assert_eq!(store.queue(TREE, LeaseStep::Look).await.unwrap().servers, []);

    query(&model, 900).await;
    servers[0].engine().checkpoint().await.unwrap();
    assert_eq!(store.queue(TREE, LeaseStep::Look).await.unwrap().servers, []);
}

#[tokio::test(start_paused = true)]
async fn a_dead_server_delays_the_others_once_by_under_two_seconds() {
    let (store, _servers, model) = cluster().await;
    store.queue(TREE, LeaseStep::Join(7)).await.unwrap();
    assert!((1000..2000).contains(&query(&model, 10).await));
    assert_eq!(query(&model, 500).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_quiet_client_delays_other_servers_once_by_under_two_seconds() {
    let (_, servers, model) = cluster().await;
    let wire = servers[1].wire();
    let stalled = model.through(&wire.connect(Options::default()).await.unwrap()).await;
    let mut answers = 0;
    wire.on_request(move |_, request| {
        answers += u32::from(matches!(request, Request::Routes(_)));
        if answers > 1 { Verdict::Drop } else { Verdict::Pass }
    });
    let _query =
        tokio::spawn(async move { stalled.select(0, Range::of(10, 12)).count(QUIET).await });
    sleep(10).await;
    assert!((1000..2000).contains(&query(&model, 500).await));
    let neighbour = client(&servers[1], &model, 0).await;
    assert!(query(&neighbour, 700).await + query(&model, 800).await < 500);
    assert_eq!(discarded(&servers), 0);
}

#[tokio::test(start_paused = true)]
async fn a_slow_client_that_loses_its_turn_still_gets_the_right_answer() {
    let (_, servers, model) = cluster().await;
    let slow = client(&servers[1], &model, 3000).await;
    let meddle = async {
        sleep(2000).await;
        query(&model, 500).await
    };
    assert!(join(query(&slow, 10), meddle).await.1 < 2000);
    model.check_trees(&servers[2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_passed_over_discards_its_pivots_and_counts_them() {
    let (store, servers, model) = cluster().await;
    query(&model, 10).await;
    let pivots = model.collection.leakage("number").await.unwrap().pivots;
    let first = store.queue(TREE, LeaseStep::Look).await.unwrap().servers[0];
    store.queue(TREE, LeaseStep::Remove(first)).await.unwrap();
    query(&client(&servers[1], &model, 0).await, 500).await;
    servers[1].engine().checkpoint().await.unwrap();
    sleep(1000).await;
    query(&model, 10).await;
    assert_eq!(discarded(&servers), pivots);
    model.check_trees(&servers[0]).await;
}
