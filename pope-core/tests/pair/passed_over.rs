//! What a delete or an update learns of the positions that it lost to a race.

use crate::support::*;
use pope_core::Code;
use pope_core::client::{Collection, Writer};
use pope_core::protocol::{Positions, Reply};

/// Ten rows, of which those at positions 2 and 5 are gone.
async fn raced() -> (Wire, Collection) {
    let (wire, _, collection) = numbers_client(&Pair::new(1)).await;
    insert_numbers(&collection, 0..10, 0).await.unwrap();
    let mut deleter = collection.deleter();
    deleter.delete(vec![2, 5], QUIET).await.unwrap();
    deleter.finish(QUIET).await.unwrap();
    (wire, collection)
}

async fn update(collection: &Collection, updater: &mut Writer, positions: Vec<u64>) -> Vec<u64> {
    let schema = schema(collection);
    let rows = numbered(&schema, 0..positions.len() as u32, 0);
    updater.update(&schema, positions, rows, QUIET).await.unwrap();
    updater.flush(QUIET).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_flush_gives_the_positions_passed_over_since_the_last_even_after_a_cut() {
    let (wire, collection) = raced().await;
    let mut updater = collection.updater();
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Missed { .. }));
    assert_eq!(update(&collection, &mut updater, vec![5, 1, 2, 3]).await, [2, 5]);
    assert_eq!(update(&collection, &mut updater, vec![3, 4]).await, [3]);
    assert!(update(&collection, &mut updater, vec![]).await.is_empty());
    assert_eq!((updater.finish(QUIET).await.unwrap(), updater.lost_track()), (3, false));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_does_not_list_them_makes_the_writer_lose_track() {
    let (wire, collection) = raced().await;
    wire.on_reply(|_, reply| {
        if let Reply::Missed { written, .. } = reply {
            *reply = Reply::Written(written.clone());
        }
        Verdict::Pass
    });
    let mut updater = collection.updater();
    assert!(update(&collection, &mut updater, vec![1, 2]).await.is_empty());
    assert_eq!((updater.stored(), updater.lost_track()), (1, true));
}

#[tokio::test(start_paused = true)]
async fn a_list_that_does_not_fit_the_batch_is_a_breach() {
    for lie in [&[2, 9][..], &[2, 2], &[2], &[1, 2, 5], &[]] {
        let (wire, collection) = raced().await;
        wire.on_reply(move |_, reply| {
            if let Reply::Missed { passed, .. } = reply {
                *passed = Positions::new(lie);
            }
            Verdict::Pass
        });
        let mut deleter = collection.deleter();
        deleter.delete(vec![1, 2, 5], QUIET).await.unwrap();
        assert_eq!(failure(deleter.flush(QUIET).await).code(), Code::Integrity, "{lie:?}");
    }
}
