//! The quota on a collection's bytes.

use crate::support::*;
use pope_core::cipher::Access;
use pope_core::client::{Collection, Database};
use pope_core::protocol::{BatchBuilder, Positions, Reply, Request, SealedRow, Write};
use pope_core::store::{Lane, MemoryStore, Store};
use pope_core::{Code, engine};
use std::sync::Arc;

const QUOTA: u64 = 1 << 20;

fn limited(store: &Arc<MemoryStore>, seed: u64) -> Pair {
    let engine = engine::Options { quota_bytes: Some(QUOTA), ..Default::default() };
    Pair::with(Setup { seed, engine, store: store.clone(), ..Setup::default() })
}

async fn stored_bytes(pair: &Pair, epoch: u32) -> u64 {
    let store = &pair.setup.store;
    let lane =
        Lane { collection: store.entry("numbers").await.unwrap().unwrap().key, number: epoch };
    store.list_pages(lane, 0, usize::MAX).await.unwrap().iter().map(|page| page.bytes).sum()
}

/// Inserts rows of about 10 kB, numbered from `from`, until one is refused, and gives its number.
async fn fill(collection: &Collection, from: u32) -> u32 {
    for n in from..from + 1000 {
        if let Err(error) = insert_numbers(collection, [n], 10_000).await {
            assert_eq!(error.code(), Code::TooLarge);
            assert!(error.message().contains("quota of 1 MiB"), "{error}");
            return n;
        }
    }
    panic!("nothing was refused")
}

#[tokio::test(start_paused = true)]
async fn a_full_collection_takes_no_row_but_can_be_read_and_emptied() {
    let pair = limited(&Arc::new(MemoryStore::new()), 0);
    let (wire, db, collection) = numbers_client(&pair).await;
    wire.record();
    let count = fill(&collection, 0).await;
    assert!((QUOTA - 20_000..=QUOTA).contains(&stored_bytes(&pair, 1).await));
    assert_holds(&db, 0..count).await;
    let other = db.collection("other", Some(&definition(numbered_fields(), None)), None).await;
    assert_eq!(fill(&other.unwrap(), 0).await, count);

    let first = sent_writes(&wire).remove(0);
    let deletes = Positions::new(&Vec::from_iter(0..50));
    let delete = Write { id: [1; 16], rows: Default::default(), deletes, ..first };
    db.link().request(Request::Write(delete)).await.unwrap();
    assert_eq!(fill(&collection, count).await, count);
    pair.engine().compact("numbers", true).await.unwrap();
    let end = fill(&collection, count).await;
    assert!((QUOTA - 20_000..=QUOTA).contains(&stored_bytes(&pair, 1).await));
    assert_holds(&db, 50..end).await;

    pair.restart();
    assert_eq!(fill(&collection, 0).await, 0);
    collection.rekey(Default::default(), QUIET).await.unwrap();
    fill(&collection, 0).await;
    assert!((QUOTA - 20_000..=QUOTA).contains(&stored_bytes(&pair, 2).await));
}

#[tokio::test(start_paused = true)]
async fn the_write_that_filled_a_collection_can_be_repeated() {
    let pair = limited(&Arc::new(MemoryStore::new()), 0);
    let (wire, db, collection) = numbers_client(&pair).await;
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Written(_)));
    assert_eq!(insert_numbers(&collection, 0..60, 10_000).await.unwrap(), 60);
    assert_eq!(wire.attempts(), 2);
    assert_holds(&db, 0..60).await;
}

#[tokio::test(start_paused = true)]
async fn servers_count_each_other_s_rows_and_erasures() {
    let store = Arc::new(MemoryStore::shared());
    let (one, mut other) = (limited(&store, 0), limited(&store, 1));
    other.key = one.key.clone();
    let (wire, db, here) = numbers_client(&one).await;
    let there = numbers(&other.connect().await).await;
    wire.record();
    insert_numbers(&here, 0..1, 10_000).await.unwrap();
    insert_numbers(&there, 1..60, 10_000).await.unwrap();
    let count = fill(&here, 60).await;
    assert!((QUOTA - 20_000..=QUOTA).contains(&stored_bytes(&one, 1).await));

    let deletes = Positions::new(&Vec::from_iter(0..60));
    let delete =
        Write { id: [1; 16], rows: Default::default(), deletes, ..sent_writes(&wire).remove(0) };
    db.link().request(Request::Write(delete)).await.unwrap();
    other.engine().compact("numbers", true).await.unwrap();
    assert!(fill(&here, count).await >= count + 59);
}

#[tokio::test(start_paused = true)]
async fn acknowledged_deposits_are_folded_past_the_quota_and_further_ones_refused() {
    let pair = limited(&Arc::new(MemoryStore::new()), 0);
    let owner = numbers(&pair.connect().await).await;
    let (_wire, _, device) = join(&pair, &owner, "device", Access::WriteOnly).await;
    for round in 0..3 {
        insert_numbers(&device, 50 * round..50 * (round + 1), 10_000).await.unwrap();
    }
    assert_eq!(rows_in(&owner).await.unwrap(), 150);
    assert_eq!((fill(&device, 150).await, fill(&owner, 150).await), (150, 150));
    assert_eq!(rows_in(&owner).await.unwrap(), 150);
}

/// Sends writes under new ids until one is refused for what writes leave behind.
async fn until_refused(dbs: &[&Database], write: impl Fn(u64) -> Write) -> u64 {
    for number in 1..100_000u64 {
        let write = Write { id: (u128::from(number) << 64).to_le_bytes(), ..write(number) };
        let db = dbs[number as usize % dbs.len()];
        if let Err(error) = db.link().request(Request::Write(write)).await {
            assert_eq!(error.code(), Code::TooLarge);
            assert!(error.message().contains("receipts of writes"), "{error}");
            return number;
        }
    }
    panic!("nothing was refused")
}

#[tokio::test(start_paused = true)]
async fn writes_without_rows_are_bounded_and_deletes_still_work() {
    let store = Arc::new(MemoryStore::shared());
    let (one, other) = (limited(&store, 0), limited(&store, 1));
    let ((wire, db, collection), there) = (numbers_client(&one).await, other.connect().await);
    wire.record();
    insert_numbers(&collection, 0..100, 10).await.unwrap();
    let empty = Write { rows: Default::default(), ..sent_writes(&wire).remove(0) };
    let within_quota = async || {
        let bytes = store.receipt_bytes(1).await.unwrap();
        assert!((QUOTA * 7 / 8..QUOTA * 9 / 8).contains(&bytes), "{bytes}");
    };

    // Each of these deletes one row, and its receipt lists all the others that it named.
    let named = |row| Positions::new(&Vec::from_iter([row].into_iter().chain(1000..61_000)));
    let delete = |number| Write { deletes: named(number - 1), ..empty.clone() };
    let deleted = until_refused(&[&db], delete).await - 1;
    within_quota().await;
    sleep(25 * 3600 * 1000).await;
    one.engine().compact("numbers", false).await.unwrap();

    let memo = Some(vec![0; 64].into());
    until_refused(&[&db, &there], |_| Write { memo: memo.clone(), ..empty.clone() }).await;
    within_quota().await;
    let deletes = Positions::new(&[deleted]);
    db.link().request(Request::Write(Write { id: [1; 16], deletes, ..empty })).await.unwrap();
    assert_eq!(rows_in(&collection).await.unwrap(), 99 - deleted);
}

#[tokio::test(start_paused = true)]
async fn a_fold_cannot_bring_in_any_number_of_bytes() {
    let mut setup = Setup::default();
    (setup.engine.quota_bytes, setup.engine.inbox_bytes) = (Some(QUOTA), QUOTA / 4);
    let pair = Pair::with(setup);
    let (wire, _db, owner) = numbers_client(&pair).await;
    let (_wire, _, device) = join(&pair, &owner, "device", Access::WriteOnly).await;
    insert_numbers(&device, 0..3, 10).await.unwrap();
    wire.on_request(|_, request| {
        if let Request::Fold { write, .. } = request {
            let mut rows = BatchBuilder::default();
            for labels in write.rows.labels.chunks(write.rows.labels.len() / 3) {
                rows.push(SealedRow { labels, sealed: &vec![0; 800_000] });
            }
            write.rows = rows.finish();
        }
        Verdict::Pass
    });
    assert_eq!(failure(rows_in(&owner).await).code(), Code::TooLarge);
    wire.on_request(|_, _| Verdict::Pass);
    assert_eq!(rows_in(&owner).await.unwrap(), 3);
}
