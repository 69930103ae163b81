//! What followers cost the store, the connection and each other.

use super::{between, delete, is_follow, is_search, sent};
use crate::frames::two_servers;
use crate::support::live::{Observer, everything, next_result};
use crate::support::*;
use futures_util::FutureExt;
use pope_core::client::Options;
use pope_core::client::query::After;
use pope_core::{Code, limits, session};

/// The store's calls for ten inserts and deletes through one server, while another has the watchers.
async fn store_calls(watchers: usize) -> u64 {
    let (store, [near, far]) = two_servers();
    let (_, _, writer) = numbers_client(&far).await;
    let mut watches = Vec::new();
    for number in 0..watchers {
        let (wire, _, followed) = numbers_client(&near).await;
        // Followers that ask at the same instant would share their reads by luck.
        wire.set_round_trip(2 * (number as u64 % 50));
        watches.push(Observer::watch(&everything(&followed), |_| true));
    }
    sleep(1000).await;
    let before = store.calls();
    for n in 0..10 {
        insert_numbers(&writer, [2 * n, 2 * n + 1], 4).await.unwrap();
        sleep(400).await;
        delete(&writer, 0..2 * n + 1).await;
        sleep(400).await;
    }
    assert!(watches.iter().all(|watch| watch.states().len() == 21 && watch.now() == [19]));
    store.calls() - before
}

#[tokio::test(start_paused = true)]
async fn a_thousand_watchers_read_the_store_about_as_often_as_one() {
    let (one, thousand) = (store_calls(1).await, store_calls(1000).await);
    println!("calls of the store: {one} with one watcher, {thousand} with 1,000");
    assert!(thousand <= one + one / 10, "{thousand} calls against {one}");
}

#[tokio::test(start_paused = true)]
async fn a_write_is_pushed_and_an_idle_watch_sends_nothing() {
    let pair = Pair::new(1);
    let ((wire, db, followed), (_, _, writer)) =
        (numbers_client(&pair).await, numbers_client(&pair).await);
    let watch = Observer::watch(&everything(&followed), |_| true);
    sleep(100).await;
    let (stats, calls) = (db.link().stats(), pair.setup.store.calls());
    sleep(3_600_000).await;
    assert_eq!((db.link().stats(), pair.setup.store.calls()), (stats, calls));

    // The row takes only the way down.
    wire.set_round_trip(100);
    insert_one(&writer, 7).await.unwrap();
    sleep(55).await;
    assert_eq!(watch.now(), [7]);
}

#[tokio::test(start_paused = true)]
async fn the_last_follower_to_stop_frees_its_call_and_ends_the_polling() {
    let (store, [server, _]) = two_servers();
    let (_, _db, followed) = numbers_client(&server).await;
    let observers = [Observer::watch(&everything(&followed), |_| true), Observer::copy(&followed)];
    sleep(100).await;
    assert_eq!(server.service().load().running, 1);
    drop(observers);
    sleep(3000).await;
    let calls = store.calls();
    sleep(60_000).await;
    assert_eq!((server.service().load().running, store.calls()), (0, calls));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_watches_of_one_connection_share_a_call_and_leave_it_free() {
    let pair = Pair::new(2);
    let (wire, _db, collection) = numbers_client(&pair).await;
    wire.set_round_trip(20);
    let mut watches = Vec::new();
    for n in 0..1000 {
        watches.push(Observer::watch(&between(&collection, n..n + 1), |_| true));
        // They start at different places in the log.
        if n % 100 == 0 {
            insert_one(&collection, n).await.unwrap();
        }
    }
    sleep(1000).await;
    wire.record();
    for n in 1..=10 {
        assert_eq!(timed(insert_one(&collection, n)).await.1, 20);
        sleep(50).await;
    }
    assert_eq!((sent(&wire, is_follow), pair.service().load().running), (10, 1));
    for (n, watch) in (0..).zip(&watches) {
        assert_eq!(watch.now(), Vec::from_iter((n % 100 == 0 || n <= 10).then_some(n)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_follows_a_stated_number_of_collections_and_still_serves_calls() {
    let (_, db, collection) = numbers_client(&Pair::new(3)).await;
    let (definition, mut watches) = (definition(numbered_fields(), None), Vec::new());
    for name in 0..limits::FOLLOWED {
        let other = db.collection(&name.to_string(), Some(&definition), None).await.unwrap();
        watches.push(Observer::watch(&everything(&other), |_| true));
    }
    sleep(100).await;
    insert_one(&collection, 1).await.unwrap();
    assert_eq!(failure(collection.changes(After::Now).await).code(), Code::TooLarge);
    watches.pop();
    sleep(100).await;
    collection.changes(After::Now).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_watch_of_a_busy_collection_leaves_room_under_a_rate_limit() {
    let session = session::Options { rate: 10.try_into().ok(), ..Default::default() };
    let pair = Pair::with(Setup { session, ..Setup::default() });
    let (_, db, followed) = numbers_client(&pair).await;
    let watch = Observer::watch(&everything(&followed), |_| true);
    let mut writers = Vec::new();
    for _ in 0..10 {
        writers.push(numbers_client(&pair).await.2);
    }
    for n in 0..400 {
        insert_one(&writers[n as usize % 10], n).await.unwrap();
        sleep(20).await;
        if n % 20 == 19 {
            assert_eq!(timed(db.collections()).await.1, 0, "the call was refused, and retried");
        }
    }
    sleep(3000).await;
    assert_eq!(watch.now(), Vec::from_iter(0..400));
}

#[tokio::test(start_paused = true)]
async fn a_watch_that_is_not_polled_holds_up_nobody_is_sent_nothing_and_then_skips_ahead() {
    let pair = Pair::new(4);
    let ((_, db, followed), (_, _, writer)) =
        (numbers_client(&pair).await, numbers_client(&pair).await);
    let (mut slow, mut held) = (between(&followed, 0..5000).limit(2).watch().unwrap(), Vec::new());
    assert_eq!(next_result(&mut slow, &mut held, |_| true).await.unwrap(), []);
    // It makes the call that the other watch joins, and is then left in the middle of its wait.
    let mut waiting = Box::pin(next_result(&mut slow, &mut held, |_| true));
    assert!((&mut waiting).now_or_never().is_none());
    let quick = Observer::watch(&everything(&followed), |_| true);
    sleep(100).await;
    insert_one(&writer, 9000).await.unwrap();
    sleep(100).await;
    assert_eq!(quick.now(), [9000]);

    drop(quick);
    sleep(100).await;
    let received = db.link().stats().bytes_received;
    for from in (0..4).rev() {
        insert_numbers(&writer, from * 500..from * 500 + 500, 1000).await.unwrap();
        sleep(100).await;
    }
    assert_eq!((db.link().stats().bytes_received, pair.service().load().running), (received, 0));
    assert_eq!(waiting.await.unwrap(), [0, 1]);
    assert_eq!(held.len(), 18);
}

#[tokio::test(start_paused = true)]
async fn what_a_watch_sends_does_not_depend_on_which_new_rows_match() {
    let mut transcripts = Vec::new();
    for range in [0..100, 100..200] {
        let pair = Pair::new(5);
        let ((wire, _db, followed), (_, _, writer)) =
            (numbers_client(&pair).await, numbers_client(&pair).await);
        let watch = Observer::watch(&between(&followed, range.clone()), |_| true);
        sleep(100).await;
        wire.record();
        for n in 0..20 {
            insert_numbers(&writer, [n, n + 50], 4).await.unwrap();
            delete(&writer, n..n + 1).await;
            sleep(100).await;
        }
        assert_eq!(watch.now().len(), if range.start == 0 { 20 } else { 0 });
        transcripts.push(wire.requests());
    }
    assert_eq!(transcripts[0], transcripts[1]);
}

#[tokio::test(start_paused = true)]
async fn a_watch_with_a_limit_asks_again_only_when_its_spare_rows_are_gone() {
    let pair = Pair::new(6);
    let (wire, (_, _, writer)) = (pair.wire(), numbers_client(&pair).await);
    insert_numbers(&writer, 0..200, 4).await.unwrap();
    let followed = numbers(&wire.connect(Options::default()).await.unwrap()).await;
    let watch = Observer::watch(&between(&followed, 0..200).limit(4), |_| true);
    sleep(100).await;
    wire.record();
    for n in 0..17 {
        assert_eq!(sent(&wire, is_search), 0);
        delete(&writer, n..n + 1).await;
        sleep(100).await;
        assert_eq!(watch.now(), Vec::from_iter(n + 1..n + 5));
    }
    assert_eq!(sent(&wire, is_search), 1);
}
