//! A rekey that changes the master key too.

use crate::support::*;
use pope_core::Code;
use pope_core::cipher::{Header, Key, Passphrase, Secret, Subject, SystemRandom};
use pope_core::client::{Collection, Options, RekeyOptions};
use pope_core::protocol::{CollectionInfo, Epoch, Rekey, Reply, Request};
use pope_core::schema::PlainRows;
use std::time::Duration;

fn to(key: &Secret) -> RekeyOptions {
    RekeyOptions { key: Some(key.clone()), ..Default::default() }
}

fn new_key() -> Secret {
    Key::generate().unwrap().into()
}

async fn open_with(wire: &Wire, key: &Secret) -> pope_core::Result<Collection> {
    let db = wire.connect(Options::default()).await.unwrap();
    db.collection("numbers", None, Some(key.clone())).await
}

async fn count(collection: &Collection) -> u64 {
    collection.scan().count(QUIET).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn afterwards_only_the_new_key_or_passphrase_opens_the_collection() {
    for next in [new_key(), Passphrase::new("correct horse").unwrap().into()] {
        let pair = Pair::new(1);
        let ((_, _, collection), (_, _, revoked)) =
            (numbers_client(&pair).await, numbers_client(&pair).await);
        insert_numbers(&collection, 0..20, 0).await.unwrap();
        assert_eq!(collection.rekey(to(&next), QUIET).await.unwrap().rows, 20);
        insert_one(&collection, 20).await.unwrap();
        assert_eq!(count(&open_with(&pair.wire(), &next).await.unwrap()).await, 21);
        assert_eq!(failure(insert_one(&revoked, 21).await).code(), Code::WrongKey);
        let old = pair.key.clone().into();
        assert_eq!(failure(open_with(&pair.wire(), &old).await).code(), Code::WrongKey);
    }
}

/// Whether a server that goes back to any header it was sent can make a holder of the new key write
/// a row that the old key opens.
async fn a_rollback_undoes(in_one_step: bool) -> bool {
    let (pair, next) = (Pair::new(2), new_key());
    let (wire, _, collection) = numbers_client(&pair).await;
    let (revoked, info) = (collection.opened(), info_of(&collection).await);
    wire.record();
    if in_one_step {
        collection.rekey(to(&next), QUIET).await.unwrap();
    } else {
        collection.change_key(next.clone()).await.unwrap();
        collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    }
    let sent = wire.requests().into_iter().filter_map(|(_, sent)| match sent {
        Request::ChangeHeader { new, .. } => Some(Epoch { header: new, ..info.current.clone() }),
        Request::Rekey { epoch, step: Rekey::Begin { settings, header, .. }, .. } => {
            Some(Epoch { number: epoch, settings, header })
        }
        _ => None,
    });
    let (mut opened, mut undone) = (0, false);
    for current in sent.chain([info.current.clone()]) {
        let (wire, past) = (pair.wire(), CollectionInfo { current, ..info.clone() });
        wire.on_reply(move |_, reply| {
            if let Reply::Collection(info) = reply {
                *info = past.clone();
            }
            Verdict::Pass
        });
        let Ok(victim) = open_with(&wire, &next).await else { continue };
        opened += 1;
        let rows = numbered(&schema(&victim), [1], 0);
        let batch = victim.opened().sealer.seal(&rows, &[0], &SystemRandom).unwrap();
        undone |=
            revoked.opener.open_row(batch.parse(32).unwrap()[0], &mut PlainRows::new()).is_ok();
    }
    assert!(opened > 0);
    undone
}

#[tokio::test(start_paused = true)]
async fn no_rollback_undoes_it_though_one_undoes_a_change_of_key_and_then_a_rekey() {
    assert!(!a_rollback_undoes(true).await);
    assert!(a_rollback_undoes(false).await);
}

#[tokio::test(start_paused = true)]
async fn stopped_at_any_moment_it_is_finished_by_a_rerun_on_the_same_handle() {
    for half_trips in 0.. {
        let (pair, next) = (Pair::new(3), new_key());
        let (wire, _, collection) = numbers_client(&pair).await;
        insert_numbers(&collection, 0..300, 10_000).await.unwrap();
        wire.set_round_trip(20);
        let patience = Duration::from_millis(half_trips * 10 + 5);
        if tokio::time::timeout(patience, collection.rekey(to(&next), QUIET)).await.is_ok() {
            return assert!(half_trips > 10);
        }
        sleep(100).await;
        assert_eq!(collection.rekey(to(&next), QUIET).await.unwrap().rows, 300);
        let fresh = open_with(&pair.wire(), &next).await.unwrap();
        assert_eq!((count(&fresh).await, fresh.opened().target.epoch), (300, 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_of_key_is_not_mistaken_for_it_and_neither_is_a_plain_rekey_that_is_pending() {
    let (pair, next) = (Pair::new(4), new_key());
    let ((_, _, stale), (wire, _, other)) =
        (numbers_client(&pair).await, numbers_client(&pair).await);
    let before = header_of(&pair, &other).await;
    other.change_key(next.clone()).await.unwrap();
    wire.set_round_trip(20);
    let pending = other.rekey(RekeyOptions::default(), QUIET);
    tokio::time::timeout(Duration::from_millis(45), pending).await.unwrap_err();

    stale.rekey(to(&next), QUIET).await.unwrap();
    let info = info_of(&stale).await;
    assert_eq!(info.current.number, 3);
    assert!(Header::open(&next, "numbers", &info.id, &info.current).unwrap().shuts_out(&before));
}

#[tokio::test(start_paused = true)]
async fn writes_on_the_same_handle_go_on_while_the_acknowledgement_is_lost() {
    let (pair, next) = (Pair::new(5), new_key());
    let (wire, _, collection) = numbers_client(&pair).await;
    let mut lost = false;
    wire.on_reply(move |_, reply| match reply {
        Reply::Collection(info) if info.current.number == 2 && !lost => {
            lost = true;
            Verdict::Drop
        }
        _ => Verdict::Pass,
    });
    let (rekeyed, ()) = tokio::join!(collection.rekey(to(&next), QUIET), async {
        sleep(100).await;
        insert_one(&collection, 1).await.unwrap();
        wire.cut();
    });
    rekeyed.unwrap();
    assert_eq!(count(&open_with(&pair.wire(), &next).await.unwrap()).await, 1);
}

#[tokio::test(start_paused = true)]
async fn the_revoked_holder_cannot_open_or_unshuffle_a_later_insert_with_an_id() {
    let pair = Pair::new(6);
    let (wire, _, collection) = numbers_client(&pair).await;
    let revoked = header_of(&pair, &collection).await;
    for (id, after_revocation) in [("before", false), ("after", true)] {
        if after_revocation {
            collection.rekey(to(&new_key()), QUIET).await.unwrap();
        }
        wire.record();
        insert_rows(&collection, numbered(&schema(&collection), 0..100, 0), Some(id))
            .await
            .unwrap();
        let [_, window, batch] = &sent_writes(&wire)[..] else { panic!("not three writes") };
        let (resume, opened) = (revoked.first_resume(id), collection.opened());
        let mut rows = PlainRows::new();
        for row in batch.rows.parse(32).unwrap() {
            opened.opener.open_row(row, &mut rows).unwrap();
        }
        let subject = Subject::Window { number: 0, last: true };
        let known = [
            resume.open_note(subject, window.memo.as_ref().unwrap()).is_some(),
            rows == numbered(&opened.schema, resume.shuffle(0, 100).finish(), 0),
            batch.id == resume.write_id(0, 1 << 32),
        ];
        assert_eq!(known, [!after_revocation; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_insert_outlives_15_revocations_and_then_conflicts_without_storing_a_row_twice() {
    let (_, _, collection) = numbers_client(&Pair::new(7)).await;
    let insert = |id| insert_rows(&collection, numbered(&schema(&collection), 0..5, 0), Some(id));
    insert("first").await.unwrap();
    for revocation in 0..17 {
        collection.rekey(to(&new_key()), QUIET).await.unwrap();
        let expected = (revocation == 16).then_some(Code::Conflict);
        assert_eq!(insert("second").await.err().map(|error| error.code()), expected);
    }
    insert("first").await.unwrap();
    assert_eq!(count(&collection).await, 10);
}
