//! Re-encryption: interrupted, under concurrent writes, over damaged rows, and from a lying server.

use crate::support::*;
use pope_core::Code;
use pope_core::client::{Collection, Database, Options, Phase, Progress, RekeyOptions};
use pope_core::protocol::{BatchBuilder, Positions, Rekey, Reply, Request, Rows, STAGE_SPAN};
use pope_core::schema::{Field, Type};
use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// Enough for a rekey of several steps.
const ROWS: u32 = 300;

async fn filled(pair: &Pair) -> (Wire, Database, Collection) {
    let (wire, db, collection) = numbers_client(pair).await;
    insert_numbers(&collection, 0..ROWS, 10_000).await.unwrap();
    (wire, db, collection)
}

fn steps(wire: &Wire) -> Vec<Rekey> {
    let step = |(_, sent)| if let Request::Rekey { step, .. } = sent { Some(step) } else { None };
    wire.requests().into_iter().filter_map(step).collect()
}

fn with_extra_field() -> RekeyOptions {
    let fields = [
        Field::new("extra", Type::Date).nullable().indexed(),
        Field::new("note", Type::Text).indexed(),
        Field::new("n", Type::Number).indexed(),
    ];
    RekeyOptions { schema: Some(definition(fields, None).schema), ..Default::default() }
}

async fn delete(collection: &Collection, positions: Vec<u64>) -> u64 {
    let mut deleter = collection.deleter();
    deleter.delete(positions, QUIET).await.unwrap();
    deleter.finish(QUIET).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn rows_keep_their_positions_under_a_key_that_the_old_one_does_not_open() {
    let (wire, db, collection) = filled(&Pair::new(1)).await;
    delete(&collection, vec![0, 150, 299]).await;
    let (before, old, reports) = (log_of(&db).await, collection.opened(), Mutex::new(Vec::new()));
    wire.record();
    let report = |progress: Progress| reports.lock().unwrap().push(progress);
    let outcome = collection.rekey(RekeyOptions::default(), &report).await.unwrap();

    assert_eq!((outcome.rows, outcome.damaged), (297, vec![]));
    assert_eq!(log_of(&db).await, before);
    let Rekey::Stage { rows, .. } = &steps(&wire)[1] else { panic!("not a stage") };
    let row = rows.parse(old.settings.stride()).unwrap()[0];
    assert!(old.opener.open_row(row, &mut Default::default()).is_err());
    let last = *reports.lock().unwrap().last().unwrap();
    assert_eq!((last.phase, last.done, last.total), (Phase::Rekey, 297, Some(297)));
}

#[tokio::test(start_paused = true)]
async fn an_empty_collection_can_be_rekeyed_but_not_to_a_narrower_schema() {
    let collection = numbers(&Pair::new(2).connect().await).await;
    assert_eq!(collection.rekey(with_extra_field(), QUIET).await.unwrap().rows, 0);
    let schema = Some(definition(numbered_fields(), None).schema);
    let outcome = collection.rekey(RekeyOptions { schema, ..Default::default() }, QUIET).await;
    assert_eq!(failure(outcome).code(), Code::SchemaMismatch);
}

#[tokio::test(start_paused = true)]
async fn a_handle_from_before_an_added_field_and_index_goes_on_writing() {
    let (_, db, collection) = filled(&Pair::new(3)).await;
    let (single, bulk) = (numbers(&db).await, numbers(&db).await);
    collection.rekey(with_extra_field(), QUIET).await.unwrap();
    insert_one(&single, ROWS).await.unwrap();
    insert_numbers(&bulk, ROWS + 1..ROWS + 300, 10_000).await.unwrap();
    assert_eq!(bulk.opened().settings.widths.len(), 3);
    assert_holds(&db, 0..ROWS + 300).await;
}

#[tokio::test(start_paused = true)]
async fn a_rekey_stopped_at_any_moment_leaves_every_row_readable_and_resumes() {
    for half_trips in 0.. {
        let pair = Pair::new(4);
        let (wire, _, collection) = filled(&pair).await;
        wire.set_round_trip(20);
        wire.record();
        let patience = Duration::from_millis(half_trips * 10 + 5);
        if tokio::time::timeout(patience, collection.rekey(with_extra_field(), QUIET)).await.is_ok()
        {
            assert!(half_trips > 10);
            return;
        }
        pair.restart();
        let sent = steps(&wire);

        let later = pair.wire();
        let db = later.connect(Options::default()).await.unwrap();
        assert_holds(&db, 0..ROWS).await;
        later.record();
        let resumed = db.collection("numbers", None, None).await.unwrap();
        assert_eq!(resumed.rekey(with_extra_field(), QUIET).await.unwrap().rows, ROWS.into());
        assert_holds(&db, 0..ROWS).await;
        if !sent.iter().any(|step| matches!(step, Rekey::Commit { .. })) {
            let stages = sent.into_iter().chain(steps(&later)).map(|step| match step {
                Rekey::Stage { from, to, .. } => to - from,
                _ => 0,
            });
            assert_eq!((stages.sum::<u64>(), resumed.opened().target.epoch), (ROWS.into(), 2));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_rekey_carries_on_when_any_one_reply_is_lost() {
    for lost in 0.. {
        let (wire, db, collection) = filled(&Pair::new(5)).await;
        let mut replies = 0..;
        cut_at_reply(&wire, move |_| replies.next() == Some(lost));
        let outcome = collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
        wire.on_reply(|_, _| Verdict::Pass);
        assert_eq!((outcome.rows, collection.opened().target.epoch), (ROWS.into(), 2));
        assert_holds(&db, 0..ROWS).await;
        if wire.attempts() == 1 {
            assert!(lost > 6);
            return;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_pending_rekey_to_another_schema_is_begun_anew() {
    let (wire, db, collection) = filled(&Pair::new(6)).await;
    wire.set_round_trip(20);
    let rekey = collection.rekey(with_extra_field(), QUIET);
    tokio::time::timeout(Duration::from_millis(75), rekey).await.unwrap_err();
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    assert_eq!((collection.opened().target.epoch, schema(&collection).fields().len()), (3, 2));
    assert_holds(&db, 0..ROWS).await;
}

#[tokio::test(start_paused = true)]
async fn no_concurrent_insert_delete_or_update_is_lost() {
    let pair = Pair::new(7);
    let ((wire, db, collection), writer) =
        (filled(&pair).await, numbers(&pair.connect().await).await);
    let (mut model, mut victims) = (BTreeSet::from_iter(0..ROWS), log_of(&db).await);
    // Both ends of the log, so that some rows have been copied and some have not.
    victims.sort_by_key(|&(_, n)| n);
    let done = AtomicBool::new(false);
    wire.set_round_trip(20);
    wire.record();

    let rekey = async {
        collection.rekey(with_extra_field(), QUIET).await.unwrap();
        sleep(30).await;
        done.store(true, Relaxed);
    };
    let write = async {
        for n in (ROWS..).step_by(2).take_while(|_| !done.load(Relaxed)) {
            insert_one(&writer, n).await.unwrap();
            let [(deleted, gone), (updated, replaced)] = [(); 2].map(|()| victims.pop().unwrap());
            assert_eq!(delete(&writer, vec![deleted]).await, 1);
            let (mut updater, schema) = (writer.updater(), schema(&writer));
            updater
                .update(&schema, vec![updated], numbered(&schema, [n + 1], 0), QUIET)
                .await
                .unwrap();
            assert_eq!(updater.finish(QUIET).await.unwrap(), 1);
            model.retain(|&held| held != gone && held != replaced);
            model.extend([n, n + 1]);
            sleep(7).await;
        }
    };
    tokio::join!(rekey, write);
    assert!(steps(&wire).contains(&Rekey::Commit { fence: true }));
    assert_holds(&db, model).await;
}

#[tokio::test(start_paused = true)]
async fn of_two_racing_rekeys_one_wins_and_no_row_is_lost() {
    let pair = Pair::new(8);
    let ((_, db, first), second) = (filled(&pair).await, numbers(&pair.connect().await).await);
    let outcomes = tokio::join!(
        first.rekey(with_extra_field(), QUIET),
        second.rekey(Default::default(), QUIET)
    );
    let mut codes = [outcomes.0, outcomes.1].map(|outcome| outcome.err().map(|error| error.code()));
    codes.sort_by_key(Option::is_some);
    assert_eq!(codes, [None, Some(Code::Conflict)]);
    assert_holds(&db, 0..ROWS).await;
}

#[tokio::test(start_paused = true)]
async fn a_long_run_of_deleted_rows_is_staged_in_spans() {
    let (wire, _, collection) = filled(&Pair::new(9)).await;
    // A million real rows would be slow to make, so the server is made to claim and accept the gap.
    let end = 3 * STAGE_SPAN + 5;
    let server = wire.clone();
    wire.on_reply(move |_, reply| {
        if let Reply::Rows(Rows { summary: Some(summary), .. }) = reply {
            summary.snapshot.rows = end;
        }
        Verdict::Pass
    });
    wire.on_request(move |id, sent| match sent {
        Request::Rekey { step: Rekey::Stage { to, .. }, .. } => {
            server.inject(id, &Reply::Staged { copied: *to });
            Verdict::Drop
        }
        _ => Verdict::Pass,
    });
    wire.record();
    assert_eq!(failure(collection.rekey(Default::default(), QUIET).await).code(), Code::Conflict);

    let mut reached = 0;
    for step in steps(&wire) {
        if let Rekey::Stage { from, to, .. } = step {
            assert!(from == reached && to - from <= STAGE_SPAN);
            reached = to;
        }
    }
    assert_eq!(reached, end);
}

#[tokio::test(start_paused = true)]
async fn forged_and_replayed_rows_stop_a_rekey_unless_it_is_told_to_skip_them() {
    let (wire, db, collection) = filled(&Pair::new(10)).await;
    wire.record();
    insert_one(&collection, ROWS).await.unwrap();
    let (_, Request::Write(mut write)) = wire.requests().pop().unwrap() else { panic!("no write") };
    for forged in [false, true] {
        let mut labels = write.rows.labels.to_vec();
        labels[0] ^= u8::from(forged);
        (write.rows.labels, write.id) = (labels.into(), [u8::from(forged); 16]);
        db.link().request(Request::Write(write.clone())).await.unwrap();
    }
    insert_one(&collection, ROWS + 1).await.unwrap();

    let error = failure(collection.rekey(RekeyOptions::default(), QUIET).await);
    assert!(error.code() == Code::Integrity && error.message().contains("position 301"), "{error}");
    let options = RekeyOptions { skip_damaged: true, ..Default::default() };
    let outcome = collection.rekey(options, QUIET).await.unwrap();
    assert_eq!((outcome.rows, outcome.damaged), (302, vec![301, 302]));
    assert_holds(&db, 0..ROWS + 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_scan_that_breaks_the_rules_ends_the_rekey_before_the_switch() {
    let lies: [fn(&mut Rows); 5] = [
        |frame| frame.summary = None,
        |frame| frame.summary.iter_mut().for_each(|summary| summary.snapshot.rows = u64::MAX),
        |frame| (frame.positions, frame.batch, frame.last) = Default::default(),
        |frame| {
            let mut positions = frame.positions.parse().unwrap();
            positions.reverse();
            frame.positions = Positions::new(&positions);
        },
        |frame| {
            let (rows, mut repeated) = (frame.batch.parse(32).unwrap(), BatchBuilder::default());
            rows.iter().for_each(|_| repeated.push(rows[0]));
            frame.batch = repeated.finish();
        },
    ];
    for lie in lies {
        let (wire, _, collection) = filled(&Pair::new(11)).await;
        wire.on_reply(move |_, reply| {
            if let Reply::Rows(frame) = reply {
                lie(frame);
            }
            Verdict::Pass
        });
        wire.record();
        assert_eq!(
            failure(collection.rekey(Default::default(), QUIET).await).code(),
            Code::Integrity
        );
        assert!(matches!(steps(&wire)[..], [Rekey::Begin { .. }]));
    }
}

#[tokio::test(start_paused = true)]
async fn ties_keep_their_order_so_that_a_watcher_cannot_spot_them() {
    let collection = numbers(&Pair::new(1).connect().await).await;
    insert_numbers(&collection, [7; 600], 0).await.unwrap();
    let labels = async || {
        let opened = collection.opened();
        let index = usize::from(opened.schema.index("n").unwrap().number());
        let rows = collection.peek(600).await.unwrap();
        let sealed: Vec<u8> = rows.iter().flat_map(|row| row.labels[index].clone()).collect();
        let mut plain = Vec::new();
        opened.opener.open_labels(index, &sealed, &mut plain).unwrap();
        (sealed, plain)
    };
    let before = labels().await;
    collection.rekey(with_extra_field(), QUIET).await.unwrap();
    let after = labels().await;
    assert!(after.0 != before.0 && after.1 == before.1);
}
