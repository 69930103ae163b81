//! Inserts, deletes and updates: batching, shuffling, retrying and resuming.

use crate::support::*;
use futures_util::future::join_all;
use pope_core::client::{Collection, InsertOptions, Phase, Progress, RekeyOptions, Window};
use pope_core::protocol::{Reply, Request};
use pope_core::schema::{Field, PlainRows, Type, Value};
use pope_core::{Code, Result};
use std::ops::Range;
use std::sync::Mutex;

const WINDOW: u32 = Window::LEAST_ROWS as u32;

/// Inserts in chunks, through the least window.
async fn stream(collection: &Collection, numbers: Range<u32>, id: Option<&str>) -> Result<u64> {
    let window = Window::Rows(Window::LEAST_ROWS);
    let mut writer =
        collection.inserter(InsertOptions { id: id.map(Into::into), window, total: None })?;
    let schema = schema(collection);
    for from in numbers.clone().step_by(10_000) {
        let rows = numbered(&schema, from..numbers.end.min(from + 10_000), 0);
        writer.insert(&schema, rows, QUIET).await?;
    }
    writer.finish(QUIET).await
}

/// A rekey that adds so many indexed text fields, which makes every row much wider.
fn widening(indexes: usize) -> RekeyOptions {
    let added =
        (0..indexes).map(|n| Field::new(format!("t{n}"), Type::Text).nullable().prefix_bytes(247));
    let schema = definition(numbered_fields().into_iter().chain(added), None).schema;
    RekeyOptions { schema: Some(schema), ..Default::default() }
}

/// Checks that about half of the neighbours ascend, as in a random order.
#[track_caller]
fn assert_shuffled(numbers: impl IntoIterator<Item = u64>) {
    let numbers = Vec::from_iter(numbers);
    let rising = numbers.windows(2).filter(|pair| pair[0] < pair[1]).count();
    assert!(
        rising.abs_diff(numbers.len() / 2) < numbers.len() / 20,
        "{rising} of {}",
        numbers.len()
    );
}

#[tokio::test(start_paused = true)]
async fn a_lone_insert_takes_one_round_trip_and_concurrent_ones_share_it() {
    let (wire, db, collection) = numbers_client(&Pair::new(1)).await;
    wire.set_round_trip(20);
    wire.record();
    let (outcome, millis) = timed(insert_one(&collection, 0)).await;
    assert_eq!((outcome.unwrap(), millis), ((), 20));

    let writers = (0..64).map(|writer| {
        let collection = collection.clone();
        tokio::spawn(async move {
            for turn in 0..10 {
                insert_one(&collection, 1 + writer * 10 + turn).await.unwrap();
            }
        })
    });
    let (finished, millis) = timed(join_all(writers)).await;
    finished.into_iter().for_each(|writer| writer.unwrap());
    assert_eq!((millis, sent_writes(&wire).len()), (200, 11));
    assert_holds(&db, 0..641).await;
}

#[tokio::test(start_paused = true)]
async fn concurrent_inserts_of_large_rows_take_as_many_frames_as_they_need() {
    let (_, db, collection) = numbers_client(&Pair::new(2)).await;
    let schema = schema(&collection);
    let rows = numbered(&schema, 0..12, (1 << 20) - 16);
    for outcome in join_all(rows.iter().map(|row| collection.insert(&schema, row))).await {
        outcome.unwrap();
    }
    assert_holds(&db, 0..12).await;
}

#[tokio::test(start_paused = true)]
async fn an_insert_that_is_given_up_neither_lingers_nor_fails_its_neighbours() {
    let (_, db, collection) = numbers_client(&Pair::new(3)).await;
    let given_up = async |n| {
        tokio::select! { biased; _ = insert_one(&collection, n) => panic!("too quick"), () = async {} => {} }
    };
    given_up(9).await;
    insert_one(&collection, 1).await.unwrap();
    assert_holds(&db, [1]).await;

    let (kept, ()) = tokio::join!(insert_one(&collection, 2), given_up(3));
    kept.unwrap();
    assert!(sorted_numbers(&db).await.contains(&2));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_rows_are_one_commit_and_a_bulk_insert_does_not_wait_for_each() {
    let (wire, db, collection) = numbers_client(&Pair::new(4)).await;
    wire.set_round_trip(20);
    for (numbers, note_bytes, batches, rounds) in [(0..1000, 24, 1, 1), (1000..3300, 10_000, 23, 3)]
    {
        wire.record();
        let before = db.link().stats().rounds;
        let (stored, millis) =
            timed(insert_numbers(&collection, numbers.clone(), note_bytes)).await;
        assert_eq!(stored.unwrap(), numbers.len() as u64);
        assert_eq!(
            (sent_writes(&wire).len(), db.link().stats().rounds - before),
            (batches, rounds)
        );
        assert_eq!(millis, rounds * 20);
    }
    assert_holds(&db, 0..3300).await;
}

#[tokio::test(start_paused = true)]
async fn an_array_is_shuffled_whole_and_sent_only_when_it_is_complete() {
    let (_, db, collection) = numbers_client(&Pair::new(5)).await;
    let (schema, reports) = (schema(&collection), Mutex::new(Vec::new()));
    let report = |progress: Progress| reports.lock().unwrap().push(progress);
    let options = InsertOptions { window: Window::Whole, ..InsertOptions::default() };
    let (mut writer, before) = (collection.inserter(options).unwrap(), db.link().stats());
    for half in [0..WINDOW, WINDOW..2 * WINDOW] {
        writer.insert(&schema, numbered(&schema, half, 0), &report).await.unwrap();
    }
    assert_eq!(db.link().stats(), before);
    let total = writer.finish(&report).await.unwrap();

    let log = log_of(&db).await;
    assert_shuffled(log.iter().map(|&(_, n)| n.into()));
    assert!((400..600).contains(&log[..1000].iter().filter(|&&(_, n)| n < WINDOW).count()));
    let reports = reports.into_inner().unwrap();
    assert!(reports.len() > 1 && reports.is_sorted_by(|a, b| a.done < b.done));
    let last = reports.last().unwrap();
    assert_eq!((last.phase, last.done, last.total), (Phase::Insert, total, Some(total)));
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_shuffled_in_windows_that_cannot_be_made_small() {
    let (_, db, collection) = numbers_client(&Pair::new(6)).await;
    assert_eq!(
        stream(&collection, 0..WINDOW + 5000, None).await.unwrap(),
        u64::from(WINDOW) + 5000
    );
    let log = log_of(&db).await;
    assert_shuffled(log.iter().map(|&(_, n)| n.into()));
    assert!(log[..50_000].iter().all(|&(_, n)| n < WINDOW));
    assert!(log[..100].iter().any(|&(_, n)| n > WINDOW / 2));

    let options = InsertOptions { window: Window::Rows(1000), ..InsertOptions::default() };
    assert_eq!(failure(collection.inserter(options)).code(), Code::InvalidValue);
}

#[tokio::test(start_paused = true)]
async fn a_lost_acknowledgement_stores_one_copy_and_its_id_is_never_forgotten() {
    let (wire, db, collection) = numbers_client(&Pair::new(7)).await;
    wire.record();
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Written(_)));
    for n in 0..3 {
        insert_one(&collection, n).await.unwrap();
    }
    let sent = sent_writes(&wire);
    assert_eq!((sent.len(), sent[0].id), (4, sent[1].id));
    assert_eq!(
        sent.iter().flat_map(|write| write.forget.clone()).collect::<Vec<_>>(),
        [sent[2].id]
    );
    assert_holds(&db, 0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_bulk_insert_survives_a_socket_that_keeps_breaking() {
    let (wire, db, collection) = numbers_client(&Pair::new(8)).await;
    let mut acknowledgements = 0;
    wire.on_reply(move |_, reply| {
        acknowledgements += u32::from(matches!(reply, Reply::Written(_)));
        let cut = acknowledgements == 3;
        acknowledgements %= 3;
        if cut { Verdict::Cut } else { Verdict::Pass }
    });
    assert_eq!(insert_numbers(&collection, 0..200, 100_000).await.unwrap(), 200);
    assert!(wire.attempts() > 5);
    assert_holds(&db, 0..200).await;
}

#[tokio::test(start_paused = true)]
async fn a_failure_says_exactly_how_many_rows_were_stored() {
    let (wire, db, collection) = numbers_client(&Pair::new(9)).await;
    wire.set_round_trip(20);
    fail_writes_after(&wire, 3);
    let error = failure(insert_numbers(&collection, 0..200, 98_000).await);
    assert_eq!((error.code(), error.stored()), (Code::NotFound, Some(33)));
    assert_eq!(log_of(&db).await.len(), 33);
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_was_cancelled_midway_cannot_claim_success() {
    let (wire, _, collection) = numbers_client(&Pair::new(20)).await;
    wire.set_round_trip(20);
    let (options, schema) =
        (InsertOptions { id: Some("a".into()), ..Default::default() }, schema(&collection));
    let mut writer = collection.inserter(options).unwrap();
    let insert = writer.insert(&schema, numbered(&schema, 0..10, 0), QUIET);
    tokio::time::timeout(std::time::Duration::from_millis(5), insert).await.unwrap_err();
    assert_eq!(failure(writer.finish(QUIET).await).code(), Code::Closed);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_doubt_is_stored_once_when_a_rekey_makes_it_outgrow_a_frame() {
    for committed in [true, false] {
        let pair = Pair::new(10);
        let ((wire, db, collection), (_, _, other)) =
            (numbers_client(&pair).await, numbers_client(&pair).await);
        wire.on_reply(|_, _| Verdict::Drop);
        wire.set_network(if committed { Network::Up } else { Network::Silent });
        let (stored, ()) = tokio::join!(insert_numbers(&collection, 0..3000, 0), async {
            sleep(10).await;
            other.rekey(widening(15), QUIET).await.unwrap();
            wire.on_reply(|_, _| Verdict::Pass);
            wire.set_network(Network::Up);
            wire.cut();
        });
        assert_eq!(stored.unwrap(), 3000);
        assert_holds(&db, 0..3000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_resumed_insert_stores_only_what_is_missing_even_after_a_rekey() {
    for added_indexes in [None, Some(0), Some(15)] {
        let pair = Pair::new(11);
        let (wire, db, collection) = numbers_client(&pair).await;
        let attempt = async |collection: &Collection| {
            insert_rows(collection, numbered(&schema(collection), 0..4000, 800), Some("import"))
                .await
        };
        fail_writes_after(&wire, 2);
        assert!((1..4000).contains(&failure(attempt(&collection).await).stored().unwrap()));

        let (_, _, later) = numbers_client(&pair).await;
        if let Some(indexes) = added_indexes {
            later.rekey(widening(indexes), QUIET).await.unwrap();
        }
        for _ in 0..2 {
            assert_eq!(attempt(&later).await.unwrap(), 4000);
            assert_holds(&db, 0..4000).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_attempt_fixes_the_window_for_arrays_and_streams_alike() {
    let (wire, db, collection) = numbers_client(&Pair::new(12)).await;
    let (rows, total) = (0..WINDOW + 100, u64::from(WINDOW) + 100);
    let array =
        |id| insert_rows(&collection, numbered(&schema(&collection), rows.clone(), 0), Some(id));
    fail_writes_after(&wire, 2);
    failure(stream(&collection, rows.clone(), Some("a")).await);
    fail_writes_after(&wire, 2);
    failure(array("b").await);

    wire.on_request(|_, _| Verdict::Pass);
    assert_eq!(array("a").await.unwrap(), total);
    assert_eq!(stream(&collection, rows.clone(), Some("b")).await.unwrap(), total);
    assert_holds(&db, rows.flat_map(|n| [n, n])).await;
}

#[tokio::test(start_paused = true)]
async fn different_rows_under_one_id_conflict_and_store_nothing() {
    let (wire, db, collection) = numbers_client(&Pair::new(13)).await;
    let attempt = |numbers: Vec<u32>| {
        insert_rows(&collection, numbered(&schema(&collection), numbers, 100_000), Some("import"))
    };
    fail_writes_after(&wire, 1);
    failure(attempt((0..40).collect()).await);
    wire.on_request(|_, _| Verdict::Pass);
    let before = log_of(&db).await;

    let one_changed = (0..39).chain([99]).collect();
    for numbers in
        [one_changed, (0..39).collect(), (0..41).collect(), (0..40).rev().collect(), vec![]]
    {
        let error = failure(attempt(numbers).await);
        assert_eq!((error.code(), error.stored()), (Code::Conflict, Some(0)));
    }
    assert_eq!(log_of(&db).await, before);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_grew_by_a_window_is_different_rows() {
    let (_, db, collection) = numbers_client(&Pair::new(14)).await;
    stream(&collection, 0..WINDOW, Some("import")).await.unwrap();
    assert_eq!(
        failure(stream(&collection, 0..WINDOW + 1, Some("import")).await).code(),
        Code::Conflict
    );
    assert_holds(&db, 0..WINDOW).await;
}

#[tokio::test(start_paused = true)]
async fn a_server_cannot_choose_a_resumable_inserts_window() {
    let (wire, _, collection) = numbers_client(&Pair::new(15)).await;
    wire.on_reply(|_, reply| {
        if let Reply::Written(written) = reply {
            let mut memo = written.memo.take().unwrap().to_vec();
            memo[0] ^= 1;
            written.memo = Some(memo.into());
        }
        Verdict::Pass
    });
    wire.record();
    assert_eq!(failure(stream(&collection, 0..10, Some("import")).await).code(), Code::Integrity);
    assert_eq!(sent_writes(&wire).len(), 1);
}

#[tokio::test(start_paused = true)]
async fn deletes_go_in_position_order_and_count_only_live_rows() {
    let (wire, db, collection) = numbers_client(&Pair::new(16)).await;
    insert_numbers(&collection, 0..70_000, 0).await.unwrap();
    let mut log = log_of(&db).await;
    log.sort_by_key(|&(_, n)| n);
    let delete = async |rows: &[(u64, u32)]| {
        let mut deleter = collection.deleter();
        deleter.delete(rows.iter().map(|&(position, _)| position).collect(), QUIET).await.unwrap();
        deleter.finish(QUIET).await.unwrap()
    };
    assert_eq!(delete(&log[..100]).await, 100);

    wire.record();
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Written(_)));
    assert_eq!(delete(&log[..69_000]).await, 68_900);
    assert!(sent_writes(&wire).iter().all(|write| write.deletes.parse().unwrap().is_sorted()));
    assert_holds(&db, 69_000..70_000).await;
}

#[tokio::test(start_paused = true)]
async fn updates_are_shuffled_in_pairs_and_racing_ones_replace_each_row_once() {
    let (wire, db, collection) = numbers_client(&Pair::new(17)).await;
    insert_numbers(&collection, 0..4000, 0).await.unwrap();
    let (log, schema) = (log_of(&db).await, schema(&collection));
    let add = async |amount: u32, rows: &[(u64, u32)]| {
        let (mut updater, positions) =
            (collection.updater(), rows.iter().map(|row| row.0).collect());
        let replaced = numbered(&schema, rows.iter().map(|row| row.1 + amount), 0);
        updater.update(&schema, positions, replaced, QUIET).await.unwrap();
        updater.finish(QUIET).await.unwrap()
    };
    wire.record();
    let (first, second) = tokio::join!(add(10_000, &log[..3000]), add(20_000, &log[1000..]));
    assert_eq!(first + second, 4000);
    assert_shuffled(sent_writes(&wire)[0].deletes.parse().unwrap());
    let mut originals: Vec<u32> = sorted_numbers(&db).await.iter().map(|n| n % 10_000).collect();
    originals.sort_unstable();
    assert_eq!(originals, Vec::from_iter(0..4000));
}

#[tokio::test(start_paused = true)]
async fn an_update_without_its_rows_is_refused_and_deletes_nothing() {
    let (_, db, collection) = numbers_client(&Pair::new(18)).await;
    insert_one(&collection, 1).await.unwrap();
    let mut updater = collection.updater();
    let outcome = updater.update(&schema(&collection), vec![0], PlainRows::new(), QUIET).await;
    assert_eq!(failure(outcome).code(), Code::InvalidValue);
    failure(updater.finish(QUIET).await);
    assert_holds(&db, [1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_row_that_is_too_large_is_refused_at_once_and_the_connection_lives() {
    let (wire, db, collection) = numbers_client(&Pair::new(19)).await;
    let values = [Value::from(1), Value::from("x".repeat(17 << 20))];
    let outcome = schema(&collection).encode_row(&values, &mut PlainRows::new());
    assert_eq!(failure(outcome).code(), Code::TooLarge);
    let request = Request::List { after: "x".repeat(5 << 20) };
    assert_eq!(failure(db.link().request(request).await).code(), Code::TooLarge);
    insert_one(&collection, 1).await.unwrap();
    assert_eq!(wire.attempts(), 1);
}
