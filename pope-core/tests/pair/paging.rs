//! Trees that are larger than their share of memory, and checkpoints that are written meanwhile.

use crate::support::model::{LEVELS, Modelled, Range, every_index, uniform, value};
use crate::support::{Pair, QUIET, Setup, sleep, timed};
use futures_util::future::join_all;
use pope_core::client::query::Order;
use pope_core::engine;
use pope_core::store::MemoryStore;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::sync::Arc;

const TINY: usize = 96 << 10;
/// Five eighths, and one for the paths that a single query needs.
const SHARE: u64 = TINY as u64 / 8 * 6;
const AMPLE: usize = 256 << 20;

fn server(seed: u64, store: &Arc<MemoryStore>, cache_bytes: usize) -> Pair {
    let engine = engine::Options { cache_bytes, ..Default::default() };
    Pair::with(Setup { seed, store: store.clone(), engine, ..Setup::default() })
}

/// Another server on the same store, whose clients have the same key.
fn beside(first: &Pair, cache_bytes: usize) -> Pair {
    let mut second = server(first.setup.seed + 1, &first.setup.store, cache_bytes);
    second.key = first.key.clone();
    second
}

/// Runs narrow queries of one index, and gives the most that nodes took after any.
async fn refine(pair: &Pair, model: &Modelled, field: usize, seed: u64, queries: usize) -> u64 {
    let mut most = 0;
    for level in uniform(&mut StdRng::seed_from_u64(seed), queries) {
        model.query(field, Range::of(level, (level + 2).min(LEVELS - 1)), Order::Any, None).await;
        most = most.max(pair.engine().metrics().node_bytes);
    }
    most
}

#[tokio::test(start_paused = true)]
async fn one_large_tree_stays_within_its_share_and_answers_as_a_whole_one_does() {
    for sealed in [true, false] {
        let (pair, random) = (server(0, &Arc::default(), TINY), &mut StdRng::seed_from_u64(0));
        let connect = async |pair: &Pair| {
            if sealed { pair.connect().await } else { pair.connect_keyless().await }
        };
        let mut model = Modelled::numbers(&connect(&pair).await, 4, uniform(random, 4000)).await;
        for turn in 0..4 {
            let most = refine(&pair, &model, 0, turn, 100).await;
            assert!(most <= SHARE, "{most}");
            let from = random.random_range(0..900);
            let hits =
                model.query(0, Range::of(from, from + 90), Order::Descending, Some(200)).await;
            model.delete(&hits.into_iter().step_by(3).collect::<Vec<_>>()).await;
            model.insert(uniform(random, 50).into_iter().map(|level| vec![Some(level)])).await;
            let levels = model.levels(0, Range::ALL);
            let median = value(&model.fields[0], levels[levels.len().div_ceil(2) - 1]);
            assert_eq!(
                model.collection.quantile("number", 0.5, QUIET).await.unwrap(),
                Some(median)
            );
            model.query(0, Range::ALL, Order::Ascending, None).await;
            // Looking with the keys would seal a clear tree.
            if sealed {
                model.check_trees(&pair).await;
            }
            pair.engine().check("model").await.unwrap();
            let metrics = pair.engine().metrics();
            assert!(metrics.nodes_paged_out > 0 && metrics.node_bytes <= SHARE, "{metrics:?}");
            if turn == 1 {
                pair.restart();
            }
        }
        pair.engine().checkpoint().await.unwrap();
        let ample = beside(&pair, AMPLE);
        let whole = model.through(&connect(&ample).await).await;
        let leakage = whole.collection.leakage("number").await.unwrap();
        assert_eq!(model.collection.leakage("number").await.unwrap(), leakage);
        let control = ample.engine().metrics();
        assert!(control.node_bytes > 4 * SHARE && control.nodes_paged_out == 0, "{control:?}");

        // A key takes a clear tree over, however little of it is in memory.
        let keyed = model.through(&pair.connect().await).await;
        assert_eq!(keyed.collection.leakage("number").await.unwrap(), leakage);
        assert!(refine(&pair, &keyed, 0, 8, 10).await <= SHARE);
        keyed.collection.rekey(Default::default(), QUIET).await.unwrap();
        assert!(refine(&pair, &keyed, 0, 9, 50).await <= SHARE);
        keyed.check_trees(&pair).await;
    }
}

#[tokio::test(start_paused = true)]
async fn many_trees_have_one_share_between_them() {
    let (pair, random) = (server(0, &Arc::default(), TINY), &mut StdRng::seed_from_u64(0));
    let mut model = Modelled::create(&pair.connect().await, every_index(), 4).await;
    model.insert(uniform(random, 600).into_iter().map(|level| vec![Some(level); 8])).await;
    for turn in 0..16 {
        assert!(refine(&pair, &model, turn % 8, turn as u64, 25).await <= SHARE, "{turn}");
    }
    model.check_trees(&pair).await;
    assert_eq!(pair.engine().metrics().pivots_discarded, 0);
    pair.engine().checkpoint().await.unwrap();
    let ample = beside(&pair, AMPLE);
    model.check_trees(&ample).await;
    assert!(ample.engine().metrics().node_bytes > 4 * SHARE);
}

#[tokio::test(start_paused = true)]
async fn servers_page_in_what_the_others_have_stored() {
    let first = server(0, &Arc::new(MemoryStore::shared()), TINY);
    let second = beside(&first, TINY);
    let levels = uniform(&mut StdRng::seed_from_u64(0), 3000);
    let model = Modelled::numbers(&first.connect().await, 4, levels).await;
    let turns =
        [&first, &second, &first, &second].into_iter().zip(0..).map(async |(pair, seed)| {
            refine(pair, &model.through(&pair.connect().await).await, 0, seed, 60).await
        });
    join_all(turns).await;
    for pair in [&first, &second] {
        model.check_trees(pair).await;
        let metrics = pair.engine().metrics();
        assert!(metrics.nodes_paged_out > 0 && metrics.pivots_discarded == 0, "{metrics:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn queries_and_deletes_go_on_while_a_checkpoint_is_written() {
    let pair = Pair::with(Setup { compute_millis: 400, ..Setup::default() });
    let levels = uniform(&mut StdRng::seed_from_u64(0), 2000);
    let mut model = Modelled::numbers(&pair.connect().await, 4, levels).await;
    refine(&pair, &model, 0, 0, 10).await;
    let (engine, before) = (pair.engine(), model.collection.leakage("number").await.unwrap());
    let meanwhile = async {
        sleep(1).await;
        let hits = model.query(0, Range::of(100, 200), Order::Any, None).await;
        model.delete(&hits).await;
        refine(&pair, &model, 0, 1, 30).await;
    };
    let ((saved, saving), ((), querying)) =
        tokio::join!(timed(engine.checkpoint()), timed(meanwhile));
    saved.unwrap();
    assert!(saving >= 400 && querying < 100, "{saving} ms, {querying} ms");
    model.check_trees(&pair).await;

    // The checkpoint is the tree as it was when it was drafted.
    drop(engine);
    pair.restart();
    assert_eq!(model.collection.leakage("number").await.unwrap().pivots, before.pivots);
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn a_large_first_checkpoint_that_fails_at_any_call_is_finished_later() {
    let pair = Pair::new(0);
    let levels = uniform(&mut StdRng::seed_from_u64(0), 30_000);
    let model = Modelled::numbers(&pair.connect().await, 32, levels).await;
    for countdown in 0.. {
        pair.engine().reindex("model").await.unwrap();
        refine(&pair, &model, 0, 0, 1).await;
        assert!(pair.engine().metrics().unsaved_bytes > 1 << 20);
        pair.setup.store.fail_after(countdown, u64::MAX);
        let outcome = pair.engine().checkpoint().await;
        pair.setup.store.fail_after(0, 0);
        refine(&pair, &model, 0, 1, 1).await;
        let pivots = model.collection.leakage("number").await.unwrap().pivots;
        pair.engine().checkpoint().await.unwrap();
        pair.restart();
        assert_eq!(model.collection.leakage("number").await.unwrap().pivots, pivots);
        assert_eq!(pair.engine().check("model").await.unwrap().sealed, [1]);
        if outcome.is_ok() {
            return assert!(countdown >= 3);
        }
    }
}
