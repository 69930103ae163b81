//! Rows that are sent ahead of a step, which spare a query its last wait.

use crate::support::model::{Modelled, Range, read, uniform};
use crate::support::{Pair, Verdict, Wire, failure, sleep};
use pope_core::Code;
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::{Reply, Request, Rows};
use rand::SeedableRng;
use rand::rngs::StdRng;

/// It is narrow, and lies in a wide gap between the other rows.
const RANGE: (i64, i64) = (500, 503);

/// A tree that has been refined for [`RANGE`], with one new row far from it.
async fn refined(seed: u64) -> (Pair, Wire, Modelled) {
    let pair = Pair::new(seed);
    let wire = pair.wire();
    let db = wire.connect(Options::default()).await.unwrap();
    let others = uniform(&mut StdRng::seed_from_u64(seed), 3000).into_iter();
    let others = others.filter(|level| !(490..510).contains(level));
    let mut model = Modelled::numbers(&db, 8, others.chain([500, 501, 502])).await;
    // With so small a fanout, one query may leave an endpoint's leaf for the next to split.
    while ask(&wire, &model).await != (1, false) {}
    model.insert([vec![Some(10)]]).await;
    (pair, wire, model)
}

/// Runs the query against the model. Gives its rounds, and whether it accepted rows from ahead.
async fn ask(wire: &Wire, model: &Modelled) -> (u64, bool) {
    let before = model.collection.link().stats().rounds;
    wire.record();
    model.query(0, Range::of(RANGE.0, RANGE.1), Order::Ascending, None).await;
    let rounds = model.collection.link().stats().rounds - before;
    sleep(1).await;
    (rounds, wire.requests().iter().any(|(_, request)| matches!(request, Request::Accept(_))))
}

#[tokio::test(start_paused = true)]
async fn a_query_whose_new_labels_miss_takes_one_round_and_still_refines() {
    let (pair, wire, mut model) = refined(0).await;
    assert_eq!(ask(&wire, &model).await, (1, true));
    assert!(!wire.requests().iter().any(|(_, request)| *request == Request::Cancel));
    assert_eq!(pair.service().load().running, 0);
    assert_eq!(ask(&wire, &model).await, (1, false), "nothing is left to route");

    model.insert([vec![Some(501)]]).await;
    assert_eq!(ask(&wire, &model).await, (2, false));
    assert!(wire.replies().iter().any(|(_, reply)| matches!(reply, Reply::Ahead(_))));
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn accepting_does_not_show_whether_a_label_in_an_end_leaf_is_in_the_range() {
    let mut sent = 0;
    for seed in 0..8 {
        // No row, and so no pivot, lies between one of these and the nearer endpoint.
        for outside in [495, 505] {
            let (_pair, wire, mut model) = refined(seed).await;
            model.insert([vec![Some(outside)]]).await;
            assert!(ask(&wire, &model).await.0 > 1, "seed {seed}");
            let was_sent = wire.replies().iter().any(|(_, reply)| matches!(reply, Reply::Ahead(_)));
            sent += u32::from(was_sent);
        }
    }
    assert!(sent >= 8, "{sent}");
}

#[tokio::test(start_paused = true)]
async fn the_last_answer_counts_before_the_next_query_and_after_a_close() {
    for close in [false, true] {
        let (pair, _wire, model) = refined(1).await;
        let other = model.through(&pair.connect().await).await;
        let range = Range::of(RANGE.0, RANGE.1);
        other.query(0, range, Order::Ascending, None).await;
        let mut model = model;
        model.insert([vec![Some(20)]]).await;
        model.query(0, range, Order::Ascending, None).await;
        if close {
            model.collection.link().close();
            sleep(1).await;
        }
        let next = if close { &other } else { &model };
        let before = next.collection.link().stats().labels;
        next.query(0, range, Order::Ascending, None).await;
        assert_eq!(next.collection.link().stats().labels, before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_last_answer_costs_only_its_refinement() {
    let (pair, wire, model) = refined(2).await;
    wire.on_request(|_, request| match request {
        Request::Accept(_) => Verdict::Cut,
        _ => Verdict::Pass,
    });
    assert!(ask(&wire, &model).await.1);
    wire.on_request(|_, _| Verdict::Pass);
    assert!(ask(&wire, &model).await.1);
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_that_brings_no_tree_key_is_sent_nothing_ahead() {
    let pair = Pair::new(3);
    let wire = pair.wire().keyless();
    let mut model =
        Modelled::numbers(&wire.connect(Options::default()).await.unwrap(), 8, 0..1000).await;
    ask(&wire, &model).await;
    model.insert([vec![Some(10)]]).await;
    assert_eq!(ask(&wire, &model).await, (2, false));
    assert!(!wire.replies().iter().any(|(_, reply)| matches!(reply, Reply::Ahead(_))));
}

#[tokio::test(start_paused = true)]
async fn rows_from_ahead_are_held_to_the_rules_of_any_result() {
    let lies: [fn(&mut Rows); 5] = [
        |rows| rows.summary = None,
        |rows| rows.last = false,
        |rows| rows.summary.as_mut().unwrap().total += 1,
        |rows| rows.summary.as_mut().unwrap().above = Some(rows.batch.labels.slice(..32)),
        |rows| rows.batch.labels = rows.batch.labels.iter().map(|byte| byte ^ 1).collect(),
    ];
    for lie in lies.map(Some).into_iter().chain([None]) {
        let (_pair, wire, model) = refined(4).await;
        let liar = wire.clone();
        wire.on_reply(move |id, reply| {
            match (lie, &mut *reply) {
                (Some(lie), Reply::Ahead(rows)) => lie(rows),
                (None, Reply::Ahead(_)) => liar.inject(id, reply),
                _ => {}
            }
            Verdict::Pass
        });
        let query = model.select(0, Range::of(RANGE.0, RANGE.1));
        let error = failure(read(&mut query.cursor(Order::Ascending, None).unwrap(), None).await);
        assert_eq!(error.code(), Code::Integrity, "{error}");
    }
}
