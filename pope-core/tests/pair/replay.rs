//! A seed decides everything that a client and a server send, so that a failure can be replayed.

use crate::support::*;
use futures_util::future::join_all;
use pope_core::client::query::Order;
use pope_core::client::{Options, RekeyOptions};
use pope_core::protocol::{self, Reply};
use pope_core::schema::Bounds;

/// Every frame of a run that uses each kind of randomness, then a cursor and the time it all took.
async fn transcript(seed: u64) -> Vec<Vec<u8>> {
    let pair = Pair::new(seed);
    let (wire, start) = (pair.wire(), pair.now());
    wire.record();
    let db = wire.connect(Options::default()).await.unwrap();
    let collection = numbers(&db).await;
    // The reconnection backs off with jitter.
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Written(_)));
    insert_numbers(&collection, 0..500, 3).await.unwrap();
    insert_rows(&collection, numbered(&schema(&collection), 0..50, 3), Some("id")).await.unwrap();
    for outcome in join_all((0..9).map(|n| insert_one(&collection, n))).await {
        outcome.unwrap();
    }
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    collection.change_key(pair.key.clone().into()).await.unwrap();
    let range = collection.select("n", &Bounds::new().gte(100).lt(200)).unwrap();
    let mut cursor = range.cursor(Order::Ascending, None).unwrap();
    let found = cursor.next(None, QUIET).await.unwrap().unwrap();
    let token = cursor.token(&found, 0).unwrap();

    let requests = wire.requests().into_iter().map(|(id, sent)| protocol::encode(id, &sent));
    let replies = wire.replies().into_iter().map(|(id, sent)| protocol::encode(id, &sent));
    let took = (pair.now() - start).to_le_bytes().to_vec();
    requests.chain(replies).chain([token.into_bytes(), took]).collect()
}

#[tokio::test(start_paused = true)]
async fn one_seed_gives_the_same_frames_twice_and_another_seed_does_not() {
    let (first, again, other) = (transcript(1).await, transcript(1).await, transcript(2).await);
    assert!(first.len() > 30);
    assert!(first == again, "the same seed gave other frames");
    // Only short frames, such as the greeting, are free of random bytes.
    assert!(first.iter().filter(|frame| frame.len() > 1000).all(|frame| !other.contains(frame)));
}
