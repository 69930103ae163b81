//! What queries cost and what they reveal.

use crate::support::model::{LEVELS, Modelled, Range, read, uniform};
use crate::support::{
    Pair, QUIET, Verdict, assert_holds, definition, insert_numbers, insert_rows, numbers, sleep,
};
use pope_core::client::query::Order;
use pope_core::client::{Collection, Options, Stats};
use pope_core::protocol::{Batch, Bytes, Request, Write};
use pope_core::schema::{Bounds, Field, PlainRows, Type, Value};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

async fn cost<T>(collection: &Collection, call: impl Future<Output = T>) -> (T, Stats) {
    let before = collection.link().stats();
    let (outcome, mut stats) = (call.await, collection.link().stats());
    stats.rounds -= before.rounds;
    stats.labels -= before.labels;
    stats.bytes_received -= before.bytes_received;
    (outcome, stats)
}

#[tokio::test(start_paused = true)]
async fn inserts_and_scans_reveal_no_order() {
    let pair = Pair::new(0);
    let model = Modelled::numbers(&pair.connect().await, 32, 0..LEVELS).await;
    read(&mut model.collection.scan().cursor(Order::Any, None).unwrap(), None).await.unwrap();
    model.query(0, Range::ALL, Order::Ascending, None).await;
    let leakage = model.collection.leakage("number").await.unwrap();
    assert_eq!(
        (leakage.pivots, leakage.incomparable_fraction(), leakage.order.buckets),
        (0, 1.0, vec![1000])
    );
    assert_eq!(model.collection.link().stats().labels, 0);
}

#[tokio::test(start_paused = true)]
async fn a_repeated_query_takes_one_round_and_no_comparison() {
    let pair = Pair::new(0);
    let model =
        Modelled::numbers(&pair.connect().await, 8, uniform(&mut StdRng::seed_from_u64(0), 5000))
            .await;
    let query = || model.query(0, Range::of(300, 320), Order::Ascending, None);
    assert!(cost(&model.collection, query()).await.1.labels > 5000);
    let again = cost(&model.collection, query()).await.1;
    assert_eq!((again.rounds, again.labels), (1, 0));

    // The refined tree outlives the server, and the cache still finds its way in it.
    pair.engine().checkpoint().await.unwrap();
    pair.restart();
    sleep(5000).await;
    let after = cost(&model.collection, query()).await.1;
    assert_eq!((after.rounds, after.labels), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn the_top_ten_neither_fetches_nor_sorts_the_rest() {
    let pair = Pair::new(0);
    let model = Modelled::numbers(
        &pair.connect().await,
        32,
        uniform(&mut StdRng::seed_from_u64(0), 50_000),
    )
    .await;
    model.query(0, Range::of(100, LEVELS - 1), Order::Descending, Some(10)).await;
    assert!(pair.engine().metrics().rows_sent <= 10 + 3 * 32);
    let leakage = model.collection.leakage("number").await.unwrap();
    assert!(leakage.pivots <= 7 * 32, "{}", leakage.pivots);
    // The far endpoint, in the second of 33 parts or so, was not split.
    assert!(leakage.buckets[..25].iter().sum::<u64>() > 25_000);
}

#[tokio::test(start_paused = true)]
async fn counts_and_medians_move_little_and_a_histogram_takes_one_descent() {
    let pair = Pair::new(0);
    let db = pair.wire().connect(Options { pivot_cache: 0, ..Options::default() }).await.unwrap();
    let collection = numbers(&db).await;
    insert_numbers(&collection, 0..100_000, 200).await.unwrap();
    let edges: Vec<Value<'_>> = (0..=50).map(|edge| Value::from(edge * 2000)).collect();
    let (bins, stats) = cost(&collection, collection.histogram("n", &edges, QUIET)).await;
    assert_eq!(bins.unwrap(), [2000; 50]);
    assert!(stats.rounds <= 6, "{stats:?}");

    let half = collection.select("n", &Bounds::new().gte(24_000).lt(74_000)).unwrap();
    let (count, stats) = cost(&collection, half.count(QUIET)).await;
    assert!(count.unwrap() == 50_000 && stats.bytes_received < 15_000, "{stats:?}");
    let (median, stats) = cost(&collection, collection.quantile("n", 0.5, QUIET)).await;
    assert!(median.unwrap() == Some(49_999.into()) && stats.bytes_received < 15_000, "{stats:?}");
}

#[tokio::test(start_paused = true)]
async fn a_histogram_may_have_more_edges_than_one_descent_takes() {
    let pair = Pair::new(0);
    let collection = numbers(&pair.connect().await).await;
    insert_numbers(&collection, 0..9000, 0).await.unwrap();
    let edges: Vec<Value<'_>> = (0..=3000).map(|edge| Value::from(edge * 3)).collect();
    assert_eq!(collection.histogram("n", &edges, QUIET).await.unwrap(), [3; 3000]);
}

#[tokio::test(start_paused = true)]
async fn the_order_inside_a_granule_is_unrelated_to_the_values() {
    let pair = Pair::new(0);
    let db = pair.connect().await;
    let fields = [
        Field::new("n", Type::Number).granularity(100_000),
        Field::new("text", Type::Text).prefix_bytes(3),
    ];
    let collection =
        db.collection("coarse", Some(&definition(fields, Some(32))), None).await.unwrap();
    let (opened, mut rows) = (collection.opened(), PlainRows::new());
    for n in 0..4000 {
        opened.schema.encode_row(&[n.into(), format!("abc{n:04}").into()], &mut rows).unwrap();
    }
    insert_rows(&collection, rows, None).await.unwrap();
    let found = collection
        .scan()
        .cursor(Order::Any, None)
        .unwrap()
        .next(None, QUIET)
        .await
        .unwrap()
        .unwrap();
    let stored = collection.peek(found.positions.len() as u64).await.unwrap();
    for index in 0..2 {
        // The tree can only ever be in the order of the labels.
        let mut by_label = Vec::new();
        for (row, stored) in found.rows.iter().zip(&stored) {
            let mut label = Vec::new();
            opened.opener.open_labels(index, &stored.labels[index], &mut label).unwrap();
            by_label.push((label, opened.schema.decode_row(row).unwrap()[0].as_f64().unwrap()));
        }
        by_label.sort_by(|a, b| a.0.cmp(&b.0));
        let count = by_label.len() as f64;
        let covariance: f64 = by_label
            .iter()
            .enumerate()
            .map(|(rank, (_, n))| (rank as f64 / count - 0.5) * (n / 4000.0 - 0.5))
            .sum();
        // Spearman's coefficient, against six of its standard deviations. Sorted rows would give 1.
        assert!((12.0 * covariance / count).abs() < 6.0 / count.sqrt());
    }
    assert_eq!(collection.quantile("n", 0.25, QUIET).await.unwrap(), Some(999.into()));
    assert_eq!(collection.max("text", QUIET).await.unwrap(), Some("abc3999".into()));
}

#[tokio::test(start_paused = true)]
async fn leakage_equals_a_brute_force_transitive_closure() {
    for seed in 0..30 {
        let (pair, mut random) = (Pair::new(seed), StdRng::seed_from_u64(seed));
        let mut model = Modelled::numbers(&pair.connect().await, 4, uniform(&mut random, 40)).await;
        for _ in 0..8 {
            let range = Range::random(&mut random, &model.fields[0], 0);
            let hits =
                model.query(0, range, Order::Ascending, Some(random.random_range(1..30))).await;
            model.delete(&hits[..hits.len().min(random.random_range(0..3))]).await;
            let count = random.random_range(0..12);
            model
                .insert(uniform(&mut random, count).into_iter().map(|level| vec![Some(level)]))
                .await;
            sleep(1).await;
            let expected = incomparable_pairs(&model.check_trees(&pair).await);
            let leakage = model.collection.leakage("number").await.unwrap();
            assert_eq!(leakage.incomparable_pairs, expected, "seed {seed}");
            assert_eq!(
                leakage.buckets.iter().sum::<u64>() + leakage.unrouted,
                model.rows.len() as u64
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn leakage_is_exact_in_the_middle_of_a_split() {
    let pair = Pair::new(0);
    let model =
        Modelled::numbers(&pair.connect().await, 4, uniform(&mut StdRng::seed_from_u64(0), 9000))
            .await;
    let wire = pair.wire();
    let stalled = model.through(&wire.connect(Options::default()).await.unwrap()).await;
    // The first answer makes the pivots, and leaves the rows of the second frame unrouted.
    wire.on_request(|_, request| match request {
        Request::Routes(routes) if routes.orders.is_empty() => Verdict::Drop,
        _ => Verdict::Pass,
    });
    let _query =
        tokio::spawn(async move { stalled.select(0, Range::of(10, 12)).count(QUIET).await });
    sleep(10).await;
    let entries = model.check_trees(&pair).await;
    let pivots: Vec<_> = entries.iter().filter_map(|[_, _, up_to]| up_to.clone()).collect();
    let loose = entries.iter().filter(|[label, ..]| !pivots.contains(label.as_ref().unwrap()));
    let mut groups = std::collections::BTreeMap::<_, u128>::new();
    loose.for_each(|[_, above, up_to]| {
        *groups.entry((above.clone(), up_to.clone())).or_default() += 1
    });
    let unrouted = groups.remove(&(None, None)).unwrap();
    let inside_leaves: u128 = groups.values().map(|size| size * (size - 1) / 2).sum();
    let expected = inside_leaves + unrouted * (unrouted - 1) / 2 + unrouted * (9000 - unrouted);
    assert_eq!(model.collection.leakage("number").await.unwrap().incomparable_pairs, expected);
}

/// The server knows the order of the pivots, and that each entry lies between its node's two ends.
/// A label that is both an entry and a pivot is one vertex.
fn incomparable_pairs(entries: &[[Option<Vec<u8>>; 3]]) -> u128 {
    let mut vertices: Vec<&Vec<u8>> = entries.iter().flatten().flatten().collect();
    vertices.sort();
    vertices.dedup();
    let vertex = |label: &Option<Vec<u8>>| {
        label.as_ref().map(|label| vertices.binary_search(&label).unwrap())
    };
    let pivots: Vec<usize> = entries
        .iter()
        .flat_map(|[_, above, up_to]| [vertex(above), vertex(up_to)])
        .flatten()
        .collect();
    let mut before = vec![vec![false; vertices.len()]; vertices.len()];
    for (&a, &b) in pivots.iter().flat_map(|a| pivots.iter().map(move |b| (a, b))) {
        before[a][b] = a < b;
    }
    for [label, above, up_to] in entries {
        for (a, b) in [vertex(above).zip(vertex(label)), vertex(label).zip(vertex(up_to))]
            .into_iter()
            .flatten()
        {
            before[a][b] = true;
        }
    }
    for via in 0..vertices.len() {
        let onward = before[via].clone();
        for row in before.iter_mut().filter(|row| row[via]) {
            row.iter_mut().zip(&onward).for_each(|(known, onward)| *known |= onward);
        }
    }
    let rows: Vec<usize> = entries.iter().filter_map(|[label, ..]| vertex(label)).collect();
    let pairs = rows.iter().flat_map(|&a| rows.iter().map(move |&b| (a, b)));
    pairs.filter(|&(a, b)| a < b && !before[a][b] && !before[b][a]).count() as u128
}

#[tokio::test(start_paused = true)]
async fn identical_labels_do_not_make_a_split_loop() {
    let pair = Pair::new(0);
    let wire = pair.wire();
    wire.record();
    let db = wire.connect(Options::default()).await.unwrap();
    let collection = numbers(&db).await;
    insert_numbers(&collection, [5], 0).await.unwrap();
    let Some((_, Request::Write(write))) = wire.requests().pop() else {
        panic!("no write was sent")
    };
    let repeat = |bytes: &Bytes| Bytes::from(bytes.repeat(500));
    let rows = Batch { labels: repeat(&write.rows.labels), rows: repeat(&write.rows.rows) };
    db.link().request(Request::Write(Write { id: [7; 16], rows, ..write })).await.unwrap();
    assert_holds(&db, [5; 501]).await;

    let fives = collection.select("n", &Bounds::new().eq(5)).unwrap();
    let (count, stats) = cost(&collection, fives.count(QUIET)).await;
    assert_eq!((count.unwrap(), stats.rounds), (501, 2));
    assert_eq!(
        pair.engine()
            .inspect("numbers", &collection.opened().tree_keys, &mut |_, _| {})
            .await
            .unwrap()
            .pivots,
        [1]
    );
}

#[tokio::test(start_paused = true)]
async fn a_range_in_one_frame_needs_no_cancel_unless_it_may_take_several_passes() {
    for (sort_memory, cancels) in [(Options::default().sort_memory, 0), (1 << 20, 1)] {
        let pair = Pair::new(0);
        let wire = pair.wire();
        let db = wire.connect(Options { sort_memory, ..Options::default() }).await.unwrap();
        let model = Modelled::numbers(&db, 8, 0..LEVELS).await;
        wire.record();
        model.query(0, Range::of(300, 320), Order::Ascending, None).await;
        sleep(10).await;
        let requests = wire.requests();
        assert_eq!(requests.iter().filter(|(_, sent)| *sent == Request::Cancel).count(), cancels);
        assert_eq!(pair.service().load().running, 0);
    }
}
