//! A server that lies to a follower.

use super::{between, is_search, sent};
use crate::support::live::{Observer, everything};
use crate::support::*;
use pope_core::protocol::{Batch, Delta, Positions, Reply, Request};
use pope_core::{Code, Retry};

/// It gets the honest answer to an insert at position 2, and an earlier answer's row.
type Lie = fn(&mut Delta, &Batch);

const LIES: [(&str, Lie); 11] = [
    ("an altered row", |delta, _| {
        let mut rows = delta.batch.rows.to_vec();
        rows[30] ^= 1;
        delta.batch.rows = rows.into();
    }),
    ("another row's labels", |delta, old| delta.batch.labels = old.labels.clone()),
    ("a row that it has sent before", |delta, old| delta.batch = old.clone()),
    ("a position with no row", |delta, _| delta.batch = Batch::default()),
    ("a row from before the place", |delta, _| delta.inserted = Positions::new(&[1])),
    ("a row beyond the place", |delta, _| delta.inserted = Positions::new(&[3])),
    ("a delete that it does not count", |delta, _| delta.deleted = Positions::new(&[0])),
    ("a delete of a row to come", |delta, _| {
        (delta.deleted, delta.to.deletes) = (Positions::new(&[2]), 1);
    }),
    ("an earlier place", |delta, _| {
        (*delta, delta.to.rows) = (Delta { to: delta.to, ..Delta::default() }, 1);
    }),
    ("more to come, and no progress", |delta, _| {
        (*delta, delta.to.rows) = (Delta { to: delta.to, more: true, ..Delta::default() }, 2);
    }),
    ("a place with no mark", |delta, _| delta.to.mark = None),
];

#[tokio::test(start_paused = true)]
async fn each_lie_ends_the_connection_and_reaches_no_result() {
    for ((name, lie), watches) in LIES.iter().flat_map(|lie| [(*lie, true), (*lie, false)]) {
        let pair = Pair::new(1);
        let ((wire, db, followed), (writing, _, writer)) =
            (numbers_client(&pair).await, numbers_client(&pair).await);
        writing.record();
        for n in 0..2 {
            insert_one(&writer, n).await.unwrap();
        }
        let old = sent_writes(&writing).remove(0).rows;
        let watch = watches.then(|| Observer::watch(&between(&followed, 0..9), |_| true));
        let mut changes = followed.changes(pope_core::client::query::After::Start).await.unwrap();
        assert_eq!(changes.next().await.unwrap().inserted.len(), 2);
        sleep(100).await;
        wire.on_reply(move |_, reply| {
            if let Reply::Delta(delta) = reply {
                lie(delta, &old);
            }
            Verdict::Pass
        });
        insert_one(&writer, 2).await.unwrap();
        sleep(100).await;
        match watch {
            Some(watch) => {
                let end = (watch.ending(), watch.states());
                assert_eq!(end, (Some(Code::Integrity), vec![vec![0, 1]]), "{name}");
            }
            None => assert_eq!(failure(changes.next().await).code(), Code::Integrity, "{name}"),
        }
        assert_eq!(failure(db.link().check_open()).code(), Code::Integrity, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_compares_no_labels_for_the_server() {
    let (wire, _db, collection) = numbers_client(&Pair::new(2)).await;
    insert_numbers(&collection, 0..100, 4).await.unwrap();
    wire.record();
    between(&collection, 5..9)
        .start(pope_core::client::query::Purpose::Count)
        .unwrap()
        .next(QUIET)
        .await
        .unwrap();
    let step = wire.replies().into_iter().find(|(_, reply)| matches!(reply, Reply::Step(_)));
    let watch = Observer::watch(&everything(&collection), |_| true);
    sleep(100).await;
    let (id, _) = wire.requests().pop().unwrap();
    wire.record();
    wire.inject(id, &step.unwrap().1);
    sleep(100).await;
    assert_eq!(watch.ending(), Some(Code::Integrity));
    assert!(
        !wire
            .requests()
            .iter()
            .any(|(_, request)| matches!(request, Request::Routes(_) | Request::Accept(_)))
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_that_keeps_failing_the_query_gets_a_bounded_number_of_descents() {
    let (wire, _db, collection) = numbers_client(&Pair::new(3)).await;
    insert_numbers(&collection, 0..100, 4).await.unwrap();
    wire.on_reply(|_, reply| {
        if let Reply::Rows(_) | Reply::Ahead(_) = reply {
            *reply = Reply::Failed((&Code::Conflict.error("no").with_retry(Retry::No)).into());
        }
        Verdict::Pass
    });
    wire.record();
    let watch = Observer::watch(&between(&collection, 5..9), |_| true);
    sleep(600_000).await;
    assert_eq!((watch.ending(), sent(&wire, is_search)), (Some(Code::Conflict), 4));
}
