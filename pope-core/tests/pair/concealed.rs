//! Concealed indexes: what the server is sent, what it costs, and servers that lie.

use crate::support::model::{Modelled, Range, every_index, read};
use crate::support::*;
use pope_core::client::query::Order;
use pope_core::client::{Collection, Database, Options, Phase, Progress, RekeyOptions};
use pope_core::protocol::{self, Positions, Reply, Request, Rows};
use pope_core::schema::{Bounds, PlainRows, Value};
use pope_core::{Code, Result};
use std::sync::Mutex;

/// With these, the labels of 4,096 rows are the most that a query holds.
pub fn streaming() -> Options {
    Options { index_memory: 0, sort_memory: 1, ..Options::default() }
}

/// The collection `numbers`, with its index concealed.
pub async fn concealed_numbers(db: &Database) -> Collection {
    let definition = concealing(definition(numbered_fields(), None), ["n"]);
    db.collection("numbers", Some(&definition), None).await.unwrap()
}

pub async fn count(collection: &Collection, lo: u32, hi: u32) -> Result<u64> {
    collection.select("n", &Bounds::new().gte(lo).lt(hi))?.count(QUIET).await
}

async fn client(pair: &Pair, options: Options) -> (Wire, Collection) {
    let wire = pair.wire();
    let collection = concealed_numbers(&wire.connect(options).await.unwrap()).await;
    wire.record();
    (wire, collection)
}

async fn rows(
    collection: &Collection,
    lo: u32,
    hi: u32,
    order: Order,
    limit: usize,
) -> Result<Vec<u32>> {
    let mut cursor = collection.select("n", &Bounds::new().gte(lo).lt(hi))?.cursor(order, None)?;
    let mut numbers = Vec::new();
    while numbers.len() < limit
        && let Some(found) = cursor.next(Some((limit - numbers.len()) as u64), QUIET).await?
    {
        let number = |row| found.schema.decode_row(row).unwrap()[0].as_f64().unwrap() as u32;
        numbers.extend(found.rows.iter().map(number));
    }
    Ok(numbers)
}

/// Every frame that a client sends for a count, a histogram and a quantile.
async fn statistics_frames(
    options: Options,
    values: impl Fn(u32) -> Option<u32>,
    at: u32,
    q: f64,
) -> Vec<Vec<u8>> {
    let wire = Pair::new(1).wire();
    let db = wire.connect(options).await.unwrap();
    let fields = [numbered_fields()[0].clone().nullable()];
    let definition = concealing(definition(fields, None), ["n"]);
    let collection = db.collection("numbers", Some(&definition), None).await.unwrap();
    let mut rows = PlainRows::new();
    for row in 0..9000 {
        definition.schema.encode_row(&[Value::from(values(row))], &mut rows).unwrap();
    }
    insert_rows(&collection, rows, None).await.unwrap();
    wire.record();
    count(&collection, at, 5000).await.unwrap();
    collection.histogram("n", &[at.into(), (at + 1).into(), 1e9.into()], QUIET).await.unwrap();
    let mut sorted: Vec<u32> = (0..9000).filter_map(values).collect();
    sorted.sort_unstable();
    let expected = sorted.get(((q * sorted.len() as f64).ceil() as usize).max(1) - 1);
    assert_eq!(collection.quantile("n", q, QUIET).await.unwrap(), expected.map(|&n| n.into()));
    sleep(10).await;
    wire.requests().iter().map(|(id, request)| protocol::encode(*id, request)).collect()
}

#[tokio::test(start_paused = true)]
async fn statistics_send_the_same_frames_whatever_the_values_and_the_bounds() {
    for options in [Options::default, streaming] {
        let frames = statistics_frames(options(), Some, 100, 0.5).await;
        assert_eq!(statistics_frames(options(), |row| Some(row % 3), 7000, 0.0).await, frames);
        assert_eq!(statistics_frames(options(), |_| None, 0, 1.0).await, frames);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_query_reads_only_the_changes_and_fetches_exactly_its_rows() {
    let pair = Pair::new(2);
    let (wire, collection) = client(&pair, Options::default()).await;
    insert_numbers(&collection, 0..20_000, 0).await.unwrap();
    let counts = futures_util::future::join_all((0..20).map(|_| count(&collection, 10, 60))).await;
    assert!(counts.into_iter().all(|count| count.unwrap() == 50));
    assert_eq!(collection.link().stats().labels, 20_000);

    insert_numbers(&collection, 50..60, 0).await.unwrap();
    let before = collection.link().stats();
    assert_eq!(
        rows(&collection, 58, 900, Order::Ascending, 5).await.unwrap(),
        [58, 58, 59, 59, 60]
    );
    assert_eq!(collection.quantile("n", 1.0, QUIET).await.unwrap(), Some(19_999.into()));
    let after = collection.link().stats();
    assert_eq!((after.rounds - before.rounds, after.labels - before.labels), (3, 10));

    let leakage = collection.leakage("n").await.unwrap();
    assert_eq!((leakage.rows, leakage.pivots, leakage.fetched_rows), (20_010, 0, Some(5)));
    let compares = |(_, sent): &(_, Request)| {
        matches!(sent, Request::Search(_) | Request::Routes(_) | Request::Accept(_))
    };
    assert!(!wire.requests().iter().any(compares));
}

#[tokio::test(start_paused = true)]
async fn an_index_that_does_not_fit_is_streamed_until_it_does() {
    let options = Options { index_memory: 25 * 9000, sort_memory: 100_000, ..Options::default() };
    let (_, collection) = client(&Pair::new(3), options).await;
    insert_numbers(&collection, 0..10_000, 0).await.unwrap();
    let phases_of_a_count = async || {
        let (phases, all) =
            (Mutex::new(Vec::new()), collection.select("n", &Bounds::new()).unwrap());
        all.count(&|progress: Progress| phases.lock().unwrap().push(progress.phase)).await.unwrap();
        let mut phases = phases.into_inner().unwrap();
        phases.dedup();
        phases
    };
    assert_eq!(phases_of_a_count().await, [Phase::Stream]);
    let mut unordered = rows(&collection, 100, 9900, Order::Any, usize::MAX).await.unwrap();
    unordered.sort_unstable();
    assert!(unordered.into_iter().eq(100..9900));
    assert!(
        rows(&collection, 0, 9000, Order::Descending, 2000).await.unwrap()[..2000]
            .iter()
            .copied()
            .eq((7000..9000).rev())
    );

    let doomed = collection.select("n", &Bounds::new().lt(2000)).unwrap();
    plans::delete(&pope_core::client::query::Plan::new(doomed)).await.unwrap();
    assert_eq!(phases_of_a_count().await, [Phase::Stream]);
    assert_eq!(phases_of_a_count().await, [Phase::Index]);
}

#[tokio::test(start_paused = true)]
async fn two_indexes_that_fit_only_alone_take_turns_in_memory() {
    let options = Options { index_memory: 25 * 150, ..Options::default() };
    let db = Pair::new(4).wire().connect(options).await.unwrap();
    let fields = [0, 3].map(|at| every_index()[at].clone()).to_vec();
    let mut model = Modelled::create_concealed(&db, fields, 4).await;
    model.insert((0..100).map(|level| vec![Some(level); 2])).await;
    for (field, labels) in [(0, 100), (0, 100), (1, 200), (0, 300)] {
        model.query(field, Range::of(5, 9), Order::Ascending, None).await;
        assert_eq!(db.link().stats().labels, labels);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rekey_conceals_an_index_for_handles_that_are_open_and_cannot_lift_that() {
    let pair = Pair::new(5);
    let wire = pair.wire();
    let db = wire.connect(Options::default()).await.unwrap();
    let (stale, owner) = (numbers(&db).await, numbers(&pair.connect().await).await);
    insert_numbers(&owner, 0..500, 0).await.unwrap();
    let plain = definition(numbered_fields(), None);
    let to = |schema| RekeyOptions { schema: Some(schema), ..RekeyOptions::default() };
    owner.rekey(to(concealing(plain.clone(), ["n"]).schema), QUIET).await.unwrap();

    wire.record();
    assert_eq!(rows(&stale, 7, 10, Order::Ascending, 9).await.unwrap(), [7, 8, 9]);
    assert!(!wire.requests().iter().any(|(_, sent)| matches!(sent, Request::Routes(_))));
    assert_eq!(
        failure(db.collection("numbers", Some(&plain), None).await).code(),
        Code::SchemaMismatch
    );
    assert_eq!(failure(owner.rekey(to(plain.schema), QUIET).await).code(), Code::SchemaMismatch);
}

#[tokio::test(start_paused = true)]
async fn a_cut_at_any_reply_repeats_and_drops_no_row() {
    for (cut, options) in (0..8).flat_map(|cut| [(cut, Options::default()), (cut, streaming())]) {
        let pair = Pair::new(6);
        let wire = pair.wire();
        let db = wire.connect(Options { sort_memory: 400_000, ..options }).await.unwrap();
        let mut model = Modelled::create_concealed(&db, every_index()[..1].to_vec(), 4).await;
        model.insert((0..5000).map(|row| vec![Some(row % 1000)])).await;
        let order = if cut % 2 == 0 { Order::Any } else { Order::Descending };
        let mut replies = 0..;
        cut_at_reply(&wire, move |_| replies.next() == Some(cut / 2));
        let hits = read(&mut model.select(0, Range::ALL).cursor(order, None).unwrap(), None).await;
        model.check(&hits.unwrap().0, 0, Range::ALL, order, None);
        assert_eq!(wire.attempts(), 2);
    }
}

/// Runs a query against a server that alters the first frame of its `nth` result.
async fn expect_breach(reason: &str, nth: usize, tamper: fn(&mut Reply)) {
    let (wire, collection) = client(&Pair::new(7), Options::default()).await;
    insert_numbers(&collection, 0..50, 0).await.unwrap();
    let mut results = 0..;
    wire.on_reply(move |_, reply| {
        if results.next() == Some(nth) {
            tamper(reply);
        }
        Verdict::Pass
    });
    let error = failure(rows(&collection, 0, 50, Order::Any, 50).await);
    assert!(error.code() == Code::Integrity && error.message().contains(reason), "{error}");
    sleep(10).await;
    assert!(!wire.is_connected());
}

fn frame(reply: &mut Reply) -> &mut Rows {
    let Reply::Rows(rows) = reply else { panic!("not rows") };
    rows
}

fn alter_labels(reply: &mut Reply, alter: impl FnOnce(&mut Vec<u8>)) {
    let mut labels = frame(reply).batch.labels.to_vec();
    alter(&mut labels);
    frame(reply).batch.labels = labels.into();
}

#[tokio::test(start_paused = true)]
async fn a_server_that_forges_repeats_moves_or_withholds_a_label_is_refused() {
    expect_breach("authentication", 0, |reply| alter_labels(reply, |labels| labels[40] ^= 1)).await;
    expect_breach("label twice", 0, |reply| {
        alter_labels(reply, |labels| labels.copy_within(..32, 64))
    })
    .await;
    expect_breach("another label", 0, |reply| alter_labels(reply, |labels| labels.rotate_left(32)))
        .await;
    expect_breach("contradict", 0, |reply| {
        alter_labels(reply, |labels| labels.truncate(49 * 32));
        frame(reply).positions = Positions::new(&Vec::from_iter(0..49));
        frame(reply).summary.as_mut().unwrap().total = 49;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_server_that_asks_for_a_comparison_or_withholds_a_row_is_refused() {
    for nth in 0..2 {
        expect_breach("outside any query", nth, |reply| *reply = Reply::Labels(Default::default()))
            .await;
    }
    expect_breach("contradict", 1, |reply| {
        let Rows { summary, positions, batch, .. } = frame(reply);
        (summary.as_mut().unwrap().total, *positions, *batch) = Default::default();
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_repeated_label_is_refused_only_after_the_last_frame() {
    let (wire, collection) = client(&Pair::new(8), Options::default()).await;
    insert_numbers(&collection, 0..20_000, 0).await.unwrap();
    wire.record();
    let mut frames = 0..;
    wire.on_reply(move |_, reply| {
        if frames.next() == Some(0) {
            alter_labels(reply, |labels| labels.copy_within(..32, 64));
        }
        Verdict::Pass
    });
    assert!(failure(count(&collection, 0, 1).await).message().contains("label twice"));
    sleep(10).await;
    let taken = wire.requests().iter().filter(|(_, sent)| *sent == Request::More).count();
    assert_eq!(taken + 1, wire.replies().len());
}

#[tokio::test(start_paused = true)]
async fn every_pass_over_a_streamed_index_must_bring_the_same_labels() {
    let (wire, collection) = client(&Pair::new(9), streaming()).await;
    insert_numbers(&collection, 0..50, 0).await.unwrap();
    count(&collection, 0, 1).await.unwrap();
    let mut passes = 0..;
    wire.on_reply(move |_, reply| {
        if passes.next() == Some(1) {
            alter_labels(reply, |labels| labels.copy_within(..32, 64));
        }
        Verdict::Pass
    });
    let error = failure(collection.quantile("n", 0.5, QUIET).await);
    assert!(error.message().contains("other labels"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_later_epoch_that_the_server_kept_back_cannot_bring_the_tree_back() {
    let pair = Pair::new(10);
    let wire = pair.wire();
    let owner = numbers(&wire.connect(Options::default()).await.unwrap()).await;
    insert_numbers(&owner, 0..100, 0).await.unwrap();
    // On one branch of its history the server lets two plain rekeys through, and then goes back.
    let before = pair.setup.store.back_up();
    let plain = numbers(&pair.connect().await).await;
    for _ in 0..2 {
        plain.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    }
    let kept_back = pair.setup.store.back_up();
    pair.setup.store.restore(&before);
    pair.restart();
    let schema = Some(concealing(definition(numbered_fields(), None), ["n"]).schema);
    owner.rekey(RekeyOptions { schema, ..RekeyOptions::default() }, QUIET).await.unwrap();

    pair.setup.store.restore(&kept_back);
    pair.restart();
    wire.record();
    let error = failure(count(&owner, 10, 20).await);
    assert!(
        error.code() == Code::Integrity && error.message().contains("no longer conceals"),
        "{error}"
    );
    assert!(!wire.requests().iter().any(|(_, sent)| matches!(sent, Request::Search(_))));
}
