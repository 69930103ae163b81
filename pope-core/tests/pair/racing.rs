//! Deletes and updates whose rows are replaced before their writes arrive.

use crate::support::plans::{delete, increment};
use crate::support::*;
use futures_util::future::join_all;
use pope_core::Code;
use pope_core::client::query::{Plan, Purpose};
use pope_core::client::{Collection, Options, RekeyOptions};
use pope_core::protocol::{Reply, Request};
use pope_core::schema::Bounds;

fn all(collection: &Collection) -> Plan {
    Plan::new(collection.select("n", &Bounds::new()).unwrap())
}

/// A client whose every frame takes 50 ms.
async fn slow(pair: &Pair, options: Options) -> (Wire, Collection) {
    let wire = pair.wire();
    let collection = numbers(&wire.connect(options).await.unwrap()).await;
    wire.set_round_trip(100);
    (wire, collection)
}

/// Waits until a slow client has read its rows, which takes one round, and not yet written.
async fn between_read_and_write() {
    sleep(110).await;
}

#[tokio::test(start_paused = true)]
async fn every_increment_counts_through_lost_replies_rekeys_and_restarts() {
    let pair = Pair::new(1);
    let db = pair.connect().await;
    let owner = numbers(&db).await;
    insert_numbers(&owner, [0, 1000, 2000], 0).await.unwrap();
    let racers = (0..6).map(async |racer| {
        let (wire, collection) = slow(&pair, Options::default()).await;
        wire.set_round_trip(2 + 4 * racer);
        for step in 0..10 {
            cut_at_reply(&wire, move |reply| match step % 3 {
                0 => matches!(reply, Reply::Missed { .. }),
                1 => matches!(reply, Reply::Written(_)),
                _ => false,
            });
            assert_eq!(increment(&all(&collection), 0).await.unwrap(), 3);
        }
    });
    let upkeep = async {
        for _ in 0..4 {
            sleep(90).await;
            owner.rekey(RekeyOptions::default(), QUIET).await.unwrap();
            pair.restart();
        }
    };
    tokio::join!(join_all(racers), upkeep);
    assert_holds(&db, [60, 1060, 2060]).await;
}

#[tokio::test(start_paused = true)]
async fn successors_that_outgrow_the_sort_memory_are_read_in_parts() {
    let pair = Pair::new(2);
    let db = pair.connect().await;
    let quick = numbers(&db).await;
    insert_numbers(&quick, (0..20).map(|n| 10 * n), 1000).await.unwrap();
    let (wire, late) = slow(&pair, Options { sort_memory: 4000, ..Options::default() }).await;
    wire.record();
    let (late, quick) = (all(&late), all(&quick));
    let (changed, _) = tokio::join!(increment(&late, 0), async {
        between_read_and_write().await;
        increment(&quick, 0).await.unwrap()
    });
    assert_eq!(changed.unwrap(), 20);
    assert_holds(&db, (0..20).map(|n| 10 * n + 2)).await;
    let asks =
        wire.requests().into_iter().filter(|(_, sent)| matches!(sent, Request::Successors { .. }));
    assert!(asks.count() > 5);
}

#[tokio::test(start_paused = true)]
async fn a_call_that_loses_every_race_ends_in_a_conflict() {
    let pair = Pair::new(3);
    let quick = numbers(&pair.connect().await).await;
    insert_one(&quick, 0).await.unwrap();
    let (late, quick) = (all(&slow(&pair, Options::default()).await.1), all(&quick));
    let rival = async {
        loop {
            increment(&quick, 0).await.unwrap();
            sleep(90).await;
        }
    };
    let error =
        tokio::select! { outcome = delete(&late) => failure(outcome), never = rival => never };
    assert_eq!((error.code(), error.stored()), (Code::Conflict, Some(0)));
}

#[tokio::test(start_paused = true)]
async fn a_version_1_server_makes_a_lost_race_an_error_and_not_a_lost_edit() {
    let pair = Pair::new(4);
    let quick = numbers(&pair.connect().await).await;
    insert_one(&quick, 0).await.unwrap();
    let wire = pair.wire();
    wire.on_request(|_, request| {
        if let Request::Hello { features, .. } = request {
            *features = 0;
        }
        Verdict::Pass
    });
    let late = numbers(&wire.connect(Options::default()).await.unwrap()).await;
    wire.set_round_trip(100);
    let (late, quick) = (all(&late), all(&quick));
    let (outcome, _) = tokio::join!(increment(&late, 0), async {
        between_read_and_write().await;
        increment(&quick, 0).await.unwrap()
    });
    let error = failure(outcome);
    assert!(error.code() == Code::Conflict && error.message().contains("upgrade"), "{error}");
    assert_eq!(increment(&late, 0).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_delete_that_was_read_before_a_restore_takes_no_other_rows() {
    let pair = Pair::new(5);
    let db = pair.connect().await;
    let quick = numbers(&db).await;
    let backup = pair.setup.store.back_up();
    insert_numbers(&quick, 0..10, 0).await.unwrap();
    let mut execution =
        all(&numbers(&pair.connect().await).await).filtered().start(Purpose::Delete).unwrap();
    for row in 0..execution.next(QUIET).await.unwrap().unwrap().room {
        execution.keep(row, None).unwrap();
    }
    pair.setup.store.restore(&backup);
    pair.restart();
    insert_numbers(&quick, 100..110, 0).await.unwrap();
    let error = failure(execution.next(QUIET).await);
    assert_eq!((error.code(), error.stored()), (Code::Conflict, Some(0)));
    assert_holds(&db, 100..110).await;
}
