//! Deadlines, heartbeats, reconnection, queueing, and frames that break the rules.

use crate::support::*;
use futures_util::future::join_all;
use pope_core::client::{Call, Collection, Database, Options, Status};
use pope_core::protocol::{Batch, Labels, Positions, Reply, Request, Rows};
use pope_core::{Code, limits, session};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const TIMEOUT: u64 = 30_000;

/// A client, with the statuses that it has reported.
struct Watched {
    pair: Pair,
    wire: Wire,
    db: Database,
    statuses: Arc<Mutex<Vec<Status>>>,
}

async fn watched() -> Watched {
    let (pair, statuses) = (Pair::new(0), Arc::new(Mutex::new(Vec::new())));
    let (wire, heard) = (pair.wire(), statuses.clone());
    let on_status = Arc::new(move |status| heard.lock().unwrap().push(status));
    let db = wire.connect(Options { on_status: Some(on_status), ..Options::default() }).await;
    Watched { pair, wire, db: db.unwrap(), statuses }
}

async fn open_scan(collection: &Collection) -> Call {
    let target = collection.opened().target.clone();
    let scan = Request::Scan { target, snapshot: None, from: 0, limit: None };
    collection.link().call(scan).await.unwrap()
}

fn rows_frame(bytes: usize) -> Reply {
    let batch = Batch { labels: vec![0; bytes].into(), ..Batch::default() };
    Reply::Rows(Rows { summary: None, positions: Positions::default(), batch, last: false })
}

#[tokio::test(start_paused = true)]
async fn a_refusing_server_fails_connect_at_once_and_a_silent_one_by_the_deadline() {
    let wire = Pair::new(0).wire();
    wire.set_network(Network::Refusing);
    let (outcome, millis) = timed(wire.connect(Options::default())).await;
    assert_eq!((failure(outcome).code(), millis), (Code::Connection, 0));

    wire.set_network(Network::Silent);
    let options = Options { timeout: Duration::from_millis(2400), ..Options::default() };
    let (outcome, millis) = timed(wire.connect(options)).await;
    assert_eq!((failure(outcome).code(), millis), (Code::Timeout, 2400));
    sleep(10 * TIMEOUT).await;
    assert_eq!(wire.attempts(), 2);
}

#[tokio::test(start_paused = true)]
async fn every_call_fails_within_its_deadline_when_the_server_goes_away() {
    for (network, code) in [(Network::Silent, Code::Timeout), (Network::Refusing, Code::Connection)]
    {
        let Watched { wire, db, .. } = watched().await;
        let collection = numbers(&db).await;
        wire.set_network(network);
        wire.stall();
        for _ in 0..2 {
            let calls = async {
                tokio::join!(
                    db.collections(),
                    insert_one(&collection, 1),
                    insert_numbers(&collection, 0..20, 500_000),
                    collection.rekey(Default::default(), QUIET),
                )
            };
            let ((list, one, many, rekey), millis) = timed(calls).await;
            let errors = [failure(list), failure(one), failure(many), failure(rekey)];
            assert_eq!(errors.map(|error| error.code()), [code; 4]);
            assert!((TIMEOUT * 9 / 10..=TIMEOUT).contains(&millis), "{millis}");
        }
        wire.set_network(Network::Up);
        sleep(TIMEOUT).await;
        assert_holds(&db, []).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_on_a_dead_socket_succeeds_on_a_new_one() {
    let Watched { wire, db, statuses, .. } = watched().await;
    let collection = numbers(&db).await;
    wire.stall();
    let (outcome, millis) = timed(insert_one(&collection, 1)).await;
    outcome.unwrap();
    assert!(millis < TIMEOUT);
    assert_holds(&db, [1]).await;
    assert_eq!(
        *statuses.lock().unwrap(),
        [Status::Connected, Status::Reconnecting, Status::Connected]
    );
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_lives_on_heartbeats_and_notices_its_death() {
    let Watched { wire, db, .. } = watched().await;
    let stats = db.link().stats();
    sleep(20 * TIMEOUT).await;
    assert_eq!((wire.attempts(), db.link().stats()), (1, stats));
    wire.stall();
    sleep(TIMEOUT).await;
    assert_eq!((wire.attempts(), wire.is_connected()), (2, true));
}

#[tokio::test(start_paused = true)]
async fn a_suspended_process_does_not_blame_the_server() {
    let Watched { wire, db, .. } = watched().await;
    wire.set_round_trip(100);
    let (names, ()) = tokio::join!(db.collections(), async {
        tokio::task::yield_now().await;
        tokio::time::advance(Duration::from_secs(3600)).await;
    });
    assert_eq!((names.unwrap().len(), wire.attempts()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_busy_server_gets_ten_timeouts_and_no_more() {
    let Watched { wire, db, .. } = watched().await;
    wire.on_reply(|_, reply| if *reply == Reply::Done { Verdict::Pass } else { Verdict::Drop });
    wire.record();
    let (names, ()) = tokio::join!(db.collections(), async {
        sleep(9 * TIMEOUT).await;
        wire.inject(
            wire.requests()[0].0,
            &Reply::Names { names: vec!["late".into()], more: false },
        );
    });
    assert_eq!(names.unwrap(), ["late"]);

    let (outcome, millis) = timed(db.collections()).await;
    assert_eq!(failure(outcome).code(), Code::Timeout);
    assert!(millis <= 10 * TIMEOUT);
    assert_eq!(wire.attempts(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_link_carries_transfers_that_take_many_timeouts() {
    // At the lower rate, one frame takes more than half a timeout.
    for (rate, most_sockets) in [(150_000, 1), (55_000, 2)] {
        let Watched { wire, db, .. } = watched().await;
        let collection = numbers(&db).await;
        wire.set_bandwidth(rate);
        let (stored, millis) = timed(insert_numbers(&collection, 0..200, 100_000)).await;
        assert_eq!(stored.unwrap(), 200);
        assert!(millis > 4 * TIMEOUT);
        assert_holds(&db, 0..200).await;
        assert!(wire.attempts() <= most_sockets);
    }
}

#[tokio::test(start_paused = true)]
async fn reconnection_backs_off_and_never_stops() {
    let Watched { pair, wire, db, statuses } = watched().await;
    insert_one(&numbers(&db).await, 1).await.unwrap();
    wire.set_network(Network::Refusing);
    pair.restart();
    sleep(100_000).await;
    assert!((20..50).contains(&wire.attempts()), "{}", wire.attempts());
    wire.set_network(Network::Up);
    assert_holds(&db, [1]).await;
    assert_eq!(
        *statuses.lock().unwrap(),
        [Status::Connected, Status::Reconnecting, Status::Connected]
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_that_always_breaks_the_socket_is_given_up() {
    let Watched { wire, db, .. } = watched().await;
    wire.on_request(|_, sent| match sent {
        Request::List { .. } => Verdict::Cut,
        _ => Verdict::Pass,
    });
    let (outcome, millis) = timed(db.collections()).await;
    assert_eq!(failure(outcome).code(), Code::Connection);
    assert!(millis < TIMEOUT);
    numbers(&db).await;
}

#[tokio::test(start_paused = true)]
async fn closing_fails_calls_in_flight_and_later_ones_and_may_be_repeated() {
    let Watched { wire, db, statuses, .. } = watched().await;
    let collection = numbers(&db).await;
    wire.set_round_trip(100);
    let (in_flight, ()) = tokio::join!(db.collections(), async { db.link().close() });
    db.link().close();
    assert_eq!(failure(in_flight).code(), Code::Closed);
    assert_eq!(failure(insert_one(&collection, 1).await).code(), Code::Closed);
    assert_eq!(failure(insert_numbers(&collection, [], 0).await).code(), Code::Closed);
    sleep(TIMEOUT).await;
    assert_eq!((wire.attempts(), wire.is_connected()), (1, false));
    assert_eq!(*statuses.lock().unwrap(), [Status::Connected, Status::Closed]);
}

#[tokio::test(start_paused = true)]
async fn the_socket_closes_with_the_last_handle() {
    let Watched { wire, db, .. } = watched().await;
    let collection = numbers(&db).await;
    drop(db);
    insert_one(&collection, 1).await.unwrap();
    drop(collection);
    sleep(1).await;
    assert!(!wire.is_connected());
}

#[tokio::test(start_paused = true)]
async fn calls_past_the_limit_queue_and_giving_up_a_place_loses_none() {
    let Watched { pair, wire, db, .. } = watched().await;
    wire.set_round_trip(100);
    let calls = (0..2000).map(async |n| {
        let patience = Duration::from_millis(if n % 3 == 0 { 150 } else { 1000 });
        (n, tokio::time::timeout(patience, db.collections()).await)
    });
    for (n, outcome) in join_all(calls).await {
        assert!(outcome.map_or(n % 3 == 0, |names| names.is_ok()), "call {n}");
    }
    assert_eq!(pair.service().load().failures.get("RATE_LIMITED"), None);
}

#[tokio::test(start_paused = true)]
async fn a_consumer_that_stops_holds_up_no_other_call() {
    let Watched { pair, wire, db, .. } = watched().await;
    let collection = numbers(&db).await;
    insert_numbers(&collection, 0..120, 100_000).await.unwrap();
    let stopped = open_scan(&collection).await;
    sleep(10).await;
    let ((), millis) = timed(assert_holds(&db, 0..120)).await;
    assert_eq!(millis, 0);

    drop(stopped);
    sleep(10).await;
    assert_eq!((pair.service().load().running, wire.attempts()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn frames_of_a_cancelled_call_are_dropped() {
    let Watched { wire, db, .. } = watched().await;
    let collection = numbers(&db).await;
    insert_numbers(&collection, 0..30, 100_000).await.unwrap();
    wire.set_round_trip(100);
    let call = open_scan(&collection).await;
    sleep(70).await;
    drop(call);
    assert_holds(&db, 0..30).await;
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_breaks_the_rules_ends_the_connection_for_good() {
    type Breach = fn(&Wire, u64);
    let breaches: [(&str, Breach); 8] = [
        ("malformed", |wire, _| wire.inject_bytes(&[1, 200, 3])),
        ("larger", |wire, _| wire.inject_bytes(&vec![0; limits::FRAME_BYTES + 1])),
        ("greeting", |wire, _| wire.inject(0, &Reply::Staged { copied: 0 })),
        ("never made", |wire, scan| wire.inject(scan + 1, &Reply::Done)),
        ("outside any query", |wire, scan| wire.inject(scan, &Reply::Labels(Labels::default()))),
        ("outside any query", |wire, scan| {
            wire.inject(scan - 1, &Reply::Labels(Labels::default()))
        }),
        ("window", |wire, scan| (0..9).for_each(|_| wire.inject(scan, &rows_frame(1 << 20)))),
        ("window", |wire, scan| (0..140_000).for_each(|_| wire.inject(scan, &rows_frame(0)))),
    ];
    for (cause, breach) in breaches {
        let Watched { wire, db, statuses, .. } = watched().await;
        let collection = numbers(&db).await;
        wire.record();
        let mut call = open_scan(&collection).await;
        sleep(1).await;
        breach(&wire, wire.requests()[0].0);

        for error in [failure(call.next().await), failure(db.collections().await)] {
            assert_eq!(error.code(), Code::Integrity);
            assert!(error.message().contains(cause), "{error}");
        }
        sleep(TIMEOUT).await;
        assert_eq!((wire.attempts(), wire.is_connected()), (1, false));
        assert_eq!(*statuses.lock().unwrap(), [Status::Connected, Status::Closed]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_rate_limit_is_waited_out_briefly_and_then_reported() {
    let session = session::Options { rate: std::num::NonZeroU32::new(10), ..Default::default() };
    let db = Pair::with(Setup { session, ..Setup::default() }).connect().await;
    let collection = numbers(&db).await;
    for n in 0..50 {
        insert_one(&collection, n).await.unwrap();
    }
    let (outcomes, millis) = timed(join_all((0..200).map(|_| db.collections()))).await;
    let codes: Vec<_> = outcomes.into_iter().filter_map(|outcome| outcome.err()).collect();
    assert!(codes.len() > 100 && codes.iter().all(|error| error.code() == Code::RateLimited));
    assert!(millis < 4000);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_hangs_up_with_a_reason_is_reconnected_to() {
    let Watched { wire, db, .. } = watched().await;
    let collection = numbers(&db).await;
    wire.record();
    let _open = open_scan(&collection).await;
    sleep(1).await;
    // Opening a call under an id that is in use makes the server close the connection.
    let (id, scan) = wire.requests().remove(0);
    wire.inject_request(id, &scan);
    insert_one(&collection, 1).await.unwrap();

    assert!(wire.replies().iter().any(|reply| matches!(reply, (0, Reply::Failed(_)))));
    assert_eq!(wire.attempts(), 2);
    assert_holds(&db, [1]).await;
}
