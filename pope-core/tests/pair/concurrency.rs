//! Queries that overlap with writes, with each other, and with clients that go quiet.

use crate::support::model::{LEVELS, Modelled, Range, every_index, read, uniform, value};
use crate::support::{Pair, QUIET, Setup, Verdict, sleep, timed};
use futures_util::future::{join, join_all};
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::{Reply, Request};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::cell::Cell;

async fn client(pair: &Pair, model: &Modelled, round_trip: u64, options: Options) -> Modelled {
    let wire = pair.wire();
    wire.set_round_trip(round_trip);
    model.through(&wire.connect(options).await.unwrap()).await
}

/// Writers replace rows by others of the same level, and add rows above all the levels that are
/// read. So whatever moment a query reads at, it has one right answer in levels.
#[tokio::test(start_paused = true)]
async fn an_honest_server_never_trips_the_guard_and_every_query_reads_one_moment() {
    let count = std::env::var("POPE_SEEDS").map_or(2, |count| count.parse().unwrap());
    for seed in 0..count {
        println!("seed {seed}");
        // With an odd seed, nodes are paged out and checkpoints are written between the rounds.
        let mut setup = Setup { seed, ..Setup::default() };
        if seed % 2 == 1 {
            (setup.engine.cache_bytes, setup.compute_millis) = (512 << 10, 1);
        }
        let (pair, mut random) = (Pair::with(setup), StdRng::seed_from_u64(seed));
        let mut model =
            Modelled::create(&pair.connect().await, every_index()[..2].to_vec(), 4).await;
        model
            .insert(
                uniform(&mut random, 3000).into_iter().map(|level| vec![Some(level * 9 / 10); 2]),
            )
            .await;
        let reading = Cell::new(true);
        let writers = (0..4).map(|number| write(&pair, &model, seed, number, &reading));
        let readers = async {
            join_all((0..6).map(|number| read_levels(&pair, &model, seed, number))).await;
            reading.set(false);
        };
        let (written, ()) = join(join_all(writers), readers).await;
        for (number, writer) in written.into_iter().enumerate() {
            model.rows.retain(|&id, row| {
                id >= 3000 || !is_owned(row[0], number as u64) || writer.rows.contains_key(&id)
            });
            model.rows.extend(writer.rows.into_iter().filter(|&(id, _)| id >= 3000));
        }
        model.check_trees(&pair).await;
        model.query(0, Range::ALL, Order::Ascending, None).await;
    }
}

fn is_owned(level: Option<i64>, writer: u64) -> bool {
    level.unwrap() as u64 % 4 == writer
}

async fn write(
    pair: &Pair,
    model: &Modelled,
    seed: u64,
    number: u64,
    reading: &Cell<bool>,
) -> Modelled {
    let mut random = StdRng::seed_from_u64(seed << 8 | number);
    let mut model = client(pair, model, 2 + 4 * number, Options::default()).await;
    model.next_id = (number as u32 + 1) << 24;
    // The added rows are kept apart, since checking a query takes time for each row of its model.
    let mut extra =
        Modelled { rows: Default::default(), next_id: model.next_id | 1 << 23, ..model.clone() };
    while reading.get() {
        let level = random.random_range(0..225) * 4 + number as i64;
        let hits = model
            .query(random.random_range(0..2), Range::Equal(Some(level)), Order::Any, None)
            .await;
        model.update(&hits, vec![vec![Some(level); 2]; hits.len()]).await;
        let added = if random.random_bool(0.01) { 1500 } else { 5 };
        extra
            .insert(
                uniform(&mut random, added)
                    .into_iter()
                    .map(|level| vec![Some(900 + level / 10); 2]),
            )
            .await;
        if random.random_bool(0.02) {
            pair.engine().checkpoint().await.unwrap();
        }
    }
    model.rows.append(&mut extra.rows);
    model
}

async fn read_levels(pair: &Pair, model: &Modelled, seed: u64, number: u64) {
    let mut random = StdRng::seed_from_u64(seed << 8 | 16 | number);
    let options = Options {
        sort_memory: 20_000,
        pivot_cache: (number as usize % 2) << 18,
        ..Options::default()
    };
    let model = client(pair, model, 2 + 2 * number, options).await;
    for _ in 0..25 {
        let (at, lo) = (random.random_range(0..2), random.random_range(0..900));
        let (field, range) =
            (&model.fields[at], Range::of(lo, (lo + random.random_range(1..200)).min(900)));
        let mut expected: Vec<_> =
            model.levels(at, range).into_iter().map(|level| value(field, level)).collect();
        assert_eq!(model.select(at, range).count(QUIET).await.unwrap(), expected.len() as u64);
        assert_eq!(
            model.collection.min(&field.name, QUIET).await.unwrap(),
            Some(value(field, model.levels(at, Range::ALL)[0]))
        );

        let order = if random.random() { Order::Ascending } else { Order::Descending };
        let (mut cursor, mut values) =
            (model.select(at, range).cursor(order, None).unwrap(), Vec::new());
        while let Some(found) =
            cursor.next(random.random::<bool>().then_some(3), QUIET).await.unwrap()
        {
            values.extend(
                found
                    .rows
                    .iter()
                    .map(|row| found.schema.decode_row(row).unwrap()[at].clone().into_owned()),
            );
        }
        if order == Order::Descending {
            expected.reverse();
        }
        assert_eq!(values, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_quantile_is_exact_while_others_replace_rows() {
    let (pair, mut random) = (Pair::new(1), StdRng::seed_from_u64(1));
    let model = Modelled::numbers(&pair.connect().await, 4, 0..LEVELS).await;
    let (slow, mut fast) = (
        client(&pair, &model, 100, Options::default()).await,
        client(&pair, &model, 2, Options::default()).await,
    );
    let reading = Cell::new(true);
    let quantiles = async {
        for percent in (1..100).step_by(7) {
            let found = slow
                .collection
                .quantile("number", f64::from(percent) / 100.0, QUIET)
                .await
                .unwrap();
            assert_eq!(found, Some(value(&model.fields[0], Some(i64::from(percent) * 10 - 1))));
        }
        reading.set(false);
    };
    let updates = async {
        while reading.get() {
            let level = Some(random.random_range(0..LEVELS));
            let hits = fast.query(0, Range::Equal(level), Order::Any, None).await;
            fast.update(&hits, vec![vec![level]]).await;
        }
    };
    join(quantiles, updates).await;
}

#[tokio::test(start_paused = true)]
async fn a_client_that_stalls_mid_split_holds_up_nobody_and_its_work_is_kept() {
    let (pair, mut random) = (Pair::new(2), StdRng::seed_from_u64(2));
    let mut model =
        Modelled::numbers(&pair.connect().await, 32, uniform(&mut random, 40_000)).await;
    let wire = pair.wire();
    let stalled = model.through(&wire.connect(Options::default()).await.unwrap()).await;
    let mut answers = 0;
    wire.on_request(move |_, request| {
        answers += u32::from(matches!(request, Request::Routes(_)));
        if answers > 2 && matches!(request, Request::Routes(_)) {
            Verdict::Drop
        } else {
            Verdict::Pass
        }
    });
    let _query =
        tokio::spawn(async move { stalled.select(0, Range::of(10, 12)).count(QUIET).await });
    sleep(10).await;
    let leakage = model.collection.leakage("number").await.unwrap();
    assert_eq!((leakage.pivots, leakage.unrouted), (32, 40_000 - 2 * 8192));
    model.check_trees(&pair).await;

    let before = model.collection.link().stats().labels;
    let ((), millis) = timed(async {
        model.insert([vec![Some(500)]]).await;
        model.query(0, Range::of(500, 502), Order::Ascending, None).await;
    })
    .await;
    assert_eq!(millis, 0);
    assert!(model.collection.link().stats().labels - before < 40_000);
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn queries_that_meet_at_a_leaf_share_one_sample() {
    let (pair, mut random) = (Pair::new(3), StdRng::seed_from_u64(3));
    let model = Modelled::numbers(&pair.connect().await, 8, uniform(&mut random, 5000)).await;
    let wires = [pair.wire(), pair.wire()];
    let queries = wires.iter().map(async |wire| {
        wire.set_round_trip(20);
        wire.record();
        let model = model.through(&wire.connect(Options::default()).await.unwrap()).await;
        model.query(0, Range::of(300, 301), Order::Any, None).await;
    });
    join_all(queries).await;
    let shown = wires.iter().flat_map(|wire| wire.replies()).flat_map(|(_, reply)| match reply {
        Reply::Step(step) => {
            step.nodes.iter().flat_map(|node| node.pivots.chunks(32).map(<[u8]>::to_vec)).collect()
        }
        _ => Vec::new(),
    });
    let distinct = shown.collect::<std::collections::HashSet<_>>().len();
    assert_eq!(distinct as u64, model.collection.leakage("number").await.unwrap().pivots);
}

#[tokio::test(start_paused = true)]
async fn an_iteration_sees_one_snapshot_through_deletes_updates_and_compaction() {
    for order in [Order::Ascending, Order::Descending, Order::Any] {
        let (pair, mut random) = (Pair::new(4), StdRng::seed_from_u64(4));
        let mut model =
            Modelled::numbers(&pair.connect().await, 8, uniform(&mut random, 9000)).await;
        let before =
            client(&pair, &model, 0, Options { sort_memory: 100_000, ..Options::default() }).await;
        let mut cursor = before.select(0, Range::ALL).cursor(order, None).unwrap();
        let first = cursor.next(None, QUIET).await.unwrap().unwrap();
        assert!(first.positions.len() < 5000);

        let hits = model.query(0, Range::of(400, 600), Order::Any, None).await;
        model.update(&hits[..500], vec![vec![Some(999)]; 500]).await;
        model.delete(&hits[500..]).await;
        model.query(0, Range::of(10, 990), Order::Any, None).await;
        pair.engine().compact("model", true).await.unwrap();

        let rest = read(&mut cursor, None).await.unwrap().0;
        let mut positions: Vec<u64> =
            rest.iter().map(|hit| hit.position).chain(first.positions).collect();
        positions.sort_unstable();
        assert!(positions.into_iter().eq(0..9000));
    }
}

#[tokio::test(start_paused = true)]
async fn paging_returns_each_row_once_across_ties_while_others_insert() {
    for (field, order) in [
        (0, Order::Ascending),
        (0, Order::Descending),
        (1, Order::Ascending),
        (1, Order::Descending),
    ] {
        let pair = Pair::new(5);
        let mut model =
            Modelled::create(&pair.connect().await, every_index()[..2].to_vec(), 4).await;
        model.insert((0..120).map(|row| vec![Some(500 + row % 3); 2])).await;
        let (mut ids, mut after) = (Vec::new(), None::<String>);
        loop {
            let mut cursor =
                model.select(field, Range::ALL).cursor(order, after.as_deref()).unwrap();
            let (page, next) = read(&mut cursor, Some(7)).await.unwrap();
            ids.extend(page.iter().map(|hit| hit.id));
            after = next;
            if page.len() < 7 {
                break;
            }
            model.insert([vec![Some(501); 2]]).await;
        }
        ids.sort_unstable();
        assert!(ids.is_sorted_by(|a, b| a < b) && ids[..120].iter().copied().eq(0..120));
    }
}

#[tokio::test(start_paused = true)]
async fn a_query_that_is_cut_off_resumes_without_repeating_or_dropping_a_row() {
    for order in [Order::Ascending, Order::Any] {
        for cut_at in 1..12 {
            let (pair, mut random) = (Pair::new(cut_at), StdRng::seed_from_u64(cut_at));
            let model =
                Modelled::numbers(&pair.connect().await, 32, uniform(&mut random, 12_000)).await;
            let wire = pair.wire();
            let options = Options { sort_memory: 1 << 20, pivot_cache: 0, ..Options::default() };
            let model = model.through(&wire.connect(options).await.unwrap()).await;
            let mut frames = 0;
            wire.on_reply(move |_, _| {
                frames += 1;
                if frames == cut_at { Verdict::Cut } else { Verdict::Pass }
            });
            model.query(0, Range::of(50, 950), order, None).await;
            assert!(cut_at > 6 || wire.attempts() == 2);
            model.check_trees(&pair).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn idle_queries_that_fill_the_server_shut_no_other_connection_out() {
    let pair = Pair::new(0);
    let mut model = Modelled::numbers(&pair.connect().await, 4, 0..100).await;
    let target = model.collection.opened().target.clone();
    let scan = Request::Scan { target, snapshot: None, from: 0, limit: Some(0) };
    let (mut idle, mut refused) = (Vec::new(), 0);
    for _ in 0..34 {
        let db = pair.connect().await;
        for _ in 0..250 {
            let mut call = db.link().call(scan.clone()).await.unwrap();
            refused += u32::from(call.next().await.is_err());
            idle.push(call);
        }
    }
    assert!(refused > 0);
    model.insert([vec![Some(50)]]).await;
    model.query(0, Range::of(40, 60), Order::Ascending, None).await;
}
