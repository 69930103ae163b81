//! Inserts with an `id` that meet another format, a forged plan, or a server that keeps two copies.

use crate::support::version_1::{self, Refusal};
use crate::support::*;
use pope_core::Code;
use pope_core::client::{Collection, RekeyOptions};
use pope_core::protocol::{Batch, Rekey, Reply, Request};
use pope_core::schema::{Field, PlainRows, Type};
use std::collections::BTreeSet;

const WHOLE: u64 = u64::MAX;

fn with_added_fields(key: Option<&Pair>) -> RekeyOptions {
    let added = (0..3).map(|n| Field::new(format!("added{n}"), Type::BigInt).nullable());
    let schema = Some(definition(numbered_fields().into_iter().chain(added), None).schema);
    RekeyOptions { schema, key: key.map(|pair| pair.key.clone().into()), skip_damaged: false }
}

/// Rows of many lengths, so that added fields move some of them into another size class.
fn uneven(collection: &Collection, count: u32, least_bytes: usize) -> PlainRows {
    let (schema, mut rows) = (schema(collection), PlainRows::new());
    for n in 0..count {
        rows.append(&numbered(&schema, [n], least_bytes + n as usize % 41));
    }
    rows
}

#[tokio::test(start_paused = true)]
async fn an_insert_of_either_format_resumes_across_added_fields_and_a_new_resume_secret() {
    // Version 1 stops in the first of two windows, and in the second.
    let beginnings = [None, Some((WHOLE, 2)), Some((65_536, 2)), Some((65_536, 8))];
    for (beginning, rekey) in beginnings.into_iter().flat_map(|b| [(b, 0), (b, 1), (b, 2)]) {
        let pair = Pair::new(1);
        let (wire, db, collection) = numbers_client(&pair).await;
        let streamed = beginning.is_some_and(|(window, _)| window != WHOLE);
        let (count, bytes) = if streamed { (80_000, 0) } else { (12_000, 230) };
        let rows = uneven(&collection, count, bytes);
        if let Some((window, batches)) = beginning {
            version_1::insert((&pair, &collection), "a", &rows, window, batches).await.unwrap();
        } else {
            fail_writes_after(&wire, 2);
            failure(insert_rows(&collection, rows, Some("a")).await);
        }
        let (_, _, later) = numbers_client(&pair).await;
        assert!((1..count.into()).contains(&later.scan().count(QUIET).await.unwrap()));
        if rekey > 0 {
            later.rekey(with_added_fields((rekey == 2).then_some(&pair)), QUIET).await.unwrap();
        }
        for _ in 0..2 {
            let stored = insert_rows(&later, uneven(&later, count, bytes), Some("a")).await;
            assert_eq!(stored.unwrap(), u64::from(count));
        }
        assert_holds(&db, 0..count).await;
    }
}

#[tokio::test(start_paused = true)]
async fn version_1_can_repeat_its_own_insert_and_stops_at_a_newer_one_without_storing_a_row() {
    let pair = Pair::new(2);
    let (wire, db, collection) = numbers_client(&pair).await;
    let rows = numbered(&schema(&collection), 0..30, 100_000);
    let old =
        async |id, most| version_1::insert((&pair, &collection), id, &rows, WHOLE, most).await;
    old("old", 1).await.unwrap();
    insert_rows(&collection, rows.clone(), Some("old")).await.unwrap();
    old("old", usize::MAX).await.unwrap();
    let other = numbered(&schema(&collection), 1..31, 100_000);
    assert_eq!(failure(insert_rows(&collection, other, Some("old")).await).code(), Code::Conflict);
    assert_holds(&db, 0..30).await;

    let renewing = RekeyOptions { key: Some(pair.key.clone().into()), ..Default::default() };
    collection.rekey(renewing, QUIET).await.unwrap();
    fail_writes_after(&wire, 1);
    failure(insert_rows(&collection, rows.clone(), Some("new")).await);
    wire.on_request(|_, _| Verdict::Pass);
    let before = log_of(&db).await;
    assert_eq!(old("new", usize::MAX).await, Err(Refusal::UnreadablePlan));
    old("old", usize::MAX).await.unwrap();
    assert_eq!(log_of(&db).await, before);
}

#[tokio::test(start_paused = true)]
async fn no_memo_that_is_sent_for_a_chosen_row_passes_as_a_plan() {
    for begun_by_version_1 in [false, true] {
        let (pair, forged) = (Pair::new(3), version_1::plan_row(65_536, 80));
        let wire = pair.wire();
        let db = wire.connect(Default::default()).await.unwrap();
        // Each byte of the row is under the control of whoever supplies it.
        let fields = (0..2).map(|n| Field::new(format!("f{n}"), Type::BigInt));
        let collection = db.collection("c", Some(&definition(fields, None)), None).await.unwrap();
        let mut rows = PlainRows::new();
        rows.push(&[&forged[..], &[0; 16][forged.len()..]].concat());
        if begun_by_version_1 {
            version_1::insert((&pair, &collection), "a", &rows, WHOLE, 0).await.unwrap();
        }
        wire.record();
        assert_eq!(insert_rows(&collection, rows.clone(), Some("a")).await.unwrap(), 1);

        let leaked = sent_writes(&wire).pop().unwrap().memo.unwrap().to_vec();
        let resume = header_of(&pair, &collection).await.first_resume("a");
        // The control is the memo that version 1 sends for this row.
        let control = version_1::digest(&resume, &[rows.get(0)]);
        for (tag, passes) in [(control, true), (leaked, false)] {
            let (plan, mut first) = ([&forged[..forged.len() - 1], &tag].concat(), true);
            wire.on_reply(move |_, reply| {
                if let Reply::Written(written) = reply
                    && std::mem::take(&mut first)
                {
                    written.memo = Some(plan.clone().into());
                }
                Verdict::Pass
            });
            let outcome = insert_rows(&collection, rows.clone(), Some("a")).await;
            assert_eq!(outcome.is_err_and(|error| error.code() == Code::Integrity), !passes);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn even_an_authentic_plan_cannot_turn_the_shuffle_off() {
    let pair = Pair::new(4);
    let (_, db, collection) = numbers_client(&pair).await;
    let rows = numbered(&schema(&collection), 0..10, 0);
    version_1::insert((&pair, &collection), "a", &rows, 1, 0).await.unwrap();
    assert_eq!(failure(insert_rows(&collection, rows, Some("a")).await).code(), Code::Integrity);
    assert!(db.link().check_open().is_err());
}

/// The ids and the whole nonces of the rows in some batches of `numbers`.
fn ids_and_nonces(batches: impl Iterator<Item = Batch>) -> [BTreeSet<Vec<u8>>; 2] {
    let batches = Vec::from_iter(batches);
    let rows = Vec::from_iter(batches.iter().flat_map(|batch| batch.parse(32).unwrap()));
    [8..20, 0..24].map(|part| rows.iter().map(|row| row.sealed[part.clone()].to_vec()).collect())
}

#[tokio::test(start_paused = true)]
async fn a_row_that_an_insert_seals_twice_has_one_id_and_two_nonces() {
    let pair = Pair::new(5);
    let ((wire, _, collection), other) = (numbers_client(&pair).await, pair.connect().await);
    let rows = numbered(&schema(&collection), 0..300, 10_000);
    let counts = || ids_and_nonces(sent_writes(&wire).into_iter().map(|write| write.rows));
    wire.record();
    for _ in 0..2 {
        insert_rows(&collection, rows.clone(), Some("a")).await.unwrap();
    }
    assert_eq!(counts().map(|set| set.len()), [300, 600]);

    numbers(&other).await.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    wire.record();
    insert_one(&collection, 0).await.unwrap();
    assert_eq!(counts().map(|set| set.len()), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_makes_a_rekey_copy_its_rows_twice_cannot_serve_both() {
    let (wire, db, collection) = numbers_client(&Pair::new(6)).await;
    insert_numbers(&collection, 0..50, 0).await.unwrap();
    wire.record();
    wire.on_request(|_, sent| {
        if let Request::Rekey { target, step: Rekey::Commit { .. }, .. } = sent {
            target.id[0] ^= 1;
        }
        Verdict::Pass
    });
    failure(collection.rekey(RekeyOptions::default(), QUIET).await);
    wire.on_request(|_, _| Verdict::Pass);
    let mut first = true;
    wire.on_reply(move |_, reply| {
        if let Reply::Staged { copied } = reply
            && std::mem::take(&mut first)
        {
            *copied = 0;
        }
        Verdict::Pass
    });
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    let copies = Vec::from_iter(wire.requests().into_iter().filter_map(|(_, sent)| match sent {
        Request::Rekey { step: Rekey::Stage { rows, .. }, .. } => Some(rows),
        _ => None,
    }));
    assert_eq!(ids_and_nonces(copies.iter().cloned()).map(|set| set.len()), [50, 100]);
    assert_holds(&db, 0..50).await;

    assert!(version_1::write(&collection, [1; 16], vec![0], copies[1].clone()).await);
    let error = failure(collection.rekey(RekeyOptions::default(), QUIET).await);
    assert!(error.message().contains("position 50 fails authentication or repeats"), "{error}");
}
