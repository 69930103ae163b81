//! Creating, opening, listing and dropping collections, and changing their keys.

use crate::support::*;
use futures_util::future::join_all;
use pope_core::Code;
use pope_core::cipher::{Key, Passphrase};
use pope_core::client::{Options, RekeyOptions};
use pope_core::protocol::{Reply, Request};
use pope_core::schema::{Field, Type};

#[tokio::test(start_paused = true)]
async fn a_wrong_key_fails_at_open_and_writes_nothing() {
    let pair = Pair::new(1);
    insert_one(&numbers(&pair.connect().await).await, 7).await.unwrap();
    let (wire, wrong) = (pair.wire(), Key::generate().unwrap());
    let db = wire.connect(Options::default()).await.unwrap();
    wire.record();

    for definition in [None, Some(definition(numbered_fields(), None))] {
        let opened = db.collection("numbers", definition.as_ref(), Some(wrong.clone().into()));
        let error = failure(opened.await);
        assert_eq!(error.code(), Code::WrongKey);
        assert!(!error.message().contains(&**wrong.export()));
    }
    assert!(wire.requests().iter().all(|(_, request)| matches!(request, Request::Open { .. })));
    assert_holds(&db, [7]).await;
}

#[tokio::test(start_paused = true)]
async fn a_definition_must_match_the_stored_one_in_all_but_order() {
    let db = Pair::new(2).connect().await;
    db.collection("c", Some(&definition(numbered_fields(), Some(8))), None).await.unwrap();
    let open = async |fields: Vec<Field>, fanout| {
        db.collection("c", Some(&definition(fields, fanout)), None).await
    };

    let reversed = open(numbered_fields().into_iter().rev().collect(), None).await.unwrap();
    assert_eq!(reversed.opened().schema.fields(), numbered_fields());
    assert_eq!(reversed.opened().settings.fanout, 8);
    let other = vec![Field::new("n", Type::BigInt).indexed(), Field::new("note", Type::Text)];
    assert_eq!(failure(open(other, None).await).code(), Code::SchemaMismatch);
    assert_eq!(failure(open(numbered_fields(), Some(9)).await).code(), Code::SchemaMismatch);
    assert_eq!(failure(open(numbered_fields(), Some(3)).await).code(), Code::InvalidValue);
}

#[tokio::test(start_paused = true)]
async fn racing_creators_end_up_with_one_collection() {
    let pair = Pair::new(3);
    let mut clients = Vec::new();
    for _ in 0..4 {
        let wire = pair.wire();
        wire.set_round_trip(20);
        clients.push((wire.connect(Options::default()).await.unwrap(), wire));
    }
    join_all((0..).zip(&clients).map(|(n, (db, wire))| async move {
        wire.record();
        insert_one(&numbers(db).await, n).await.unwrap();
        assert!(wire.requests().iter().any(|(_, sent)| matches!(sent, Request::Create { .. })));
    }))
    .await;
    assert_holds(&clients[0].0, 0..4).await;
}

#[tokio::test(start_paused = true)]
async fn a_bad_name_is_refused_before_anything_is_sent() {
    let db = Pair::new(4).connect().await;
    let before = db.link().stats();
    for name in ["", "a b", "é", &"x".repeat(129)] {
        assert_eq!(failure(db.collection(name, None, None).await).code(), Code::InvalidValue);
        assert_eq!(failure(db.drop_collection(name).await).code(), Code::InvalidValue);
    }
    assert_eq!(db.link().stats(), before);
}

#[tokio::test(start_paused = true)]
async fn listing_goes_on_past_one_reply() {
    let wire = Pair::new(5).wire();
    let db = wire.connect(Options::default()).await.unwrap();
    for name in ["b", "a/1", "c", "a", "D"] {
        db.collection(name, Some(&definition(numbered_fields(), None)), None).await.unwrap();
    }
    wire.on_reply(|_, reply| {
        if let Reply::Names { names, more } = reply {
            *more = names.len() > 2;
            names.truncate(2);
        }
        Verdict::Pass
    });
    assert_eq!(db.collections().await.unwrap(), ["D", "a", "a/1", "b", "c"]);
}

#[tokio::test(start_paused = true)]
async fn a_list_that_does_not_advance_or_holds_no_names_is_a_breach() {
    for names in [vec![], vec!["a"], vec!["\u{1b}[2J"]] {
        let wire = Pair::new(6).wire();
        let db = wire.connect(Options::default()).await.unwrap();
        wire.on_reply(move |_, reply| {
            *reply =
                Reply::Names { names: names.iter().map(|&name| name.into()).collect(), more: true };
            Verdict::Pass
        });
        assert_eq!(failure(db.collections().await).code(), Code::Integrity);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_does_not_follow_its_name_to_a_new_collection() {
    let db = Pair::new(7).connect().await;
    let old = numbers(&db).await;
    db.drop_collection("numbers").await.unwrap();
    assert_eq!(failure(db.collection("numbers", None, None).await).code(), Code::NotFound);
    assert_eq!(failure(db.drop_collection("numbers").await).code(), Code::NotFound);

    numbers(&db).await;
    assert_eq!(failure(insert_one(&old, 1).await).code(), Code::NotFound);
    assert_eq!(failure(old.reopen(&old.opened()).await).code(), Code::NotFound);
    assert_holds(&db, []).await;
}

#[tokio::test(start_paused = true)]
async fn a_repeated_drop_spares_a_successor_of_the_same_name() {
    let pair = Pair::new(8);
    let (wire, other) = (pair.wire(), pair.connect().await);
    let db = wire.connect(Options::default()).await.unwrap();
    numbers(&db).await;
    cut_at_reply(&wire, |reply| matches!(reply, Reply::Done));

    let (dropped, ()) = tokio::join!(db.drop_collection("numbers"), async {
        sleep(1).await;
        insert_one(&numbers(&other).await, 1).await.unwrap();
    });
    dropped.unwrap();
    assert_eq!(wire.attempts(), 2);
    assert_holds(&db, [1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_header_of_an_older_epoch_is_a_breach() {
    let wire = Pair::new(9).wire();
    let db = wire.connect(Options::default()).await.unwrap();
    wire.record();
    let collection = numbers(&db).await;
    let (_, first) = wire.replies().pop().unwrap();
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    wire.on_reply(move |_, reply| {
        *reply = first.clone();
        Verdict::Pass
    });
    assert_eq!(failure(collection.reopen(&collection.opened()).await).code(), Code::Integrity);
    assert_eq!(collection.opened().target.epoch, 2);
}

#[tokio::test(start_paused = true)]
async fn changing_the_key_takes_one_round_and_locks_the_old_one_out() {
    let pair = Pair::new(10);
    let db = pair.connect().await;
    let collection = numbers(&db).await;
    insert_one(&collection, 1).await.unwrap();

    let (rounds, phrase) =
        (db.link().stats().rounds, Passphrase::new("four plain words here").unwrap());
    collection.change_key(phrase.clone().into()).await.unwrap();
    assert_eq!(db.link().stats().rounds, rounds + 1);
    assert_eq!(failure(db.collection("numbers", None, None).await).code(), Code::WrongKey);

    insert_one(&collection, 2).await.unwrap();
    let reopened = db.collection("numbers", None, Some(phrase.into())).await.unwrap();
    reopened.change_key(pair.key.clone().into()).await.unwrap();
    assert_holds(&db, [1, 2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_key_change_whose_acknowledgement_was_lost_can_be_repeated() {
    let wire = Pair::new(11).wire();
    let db = wire.connect(Options::default()).await.unwrap();
    let (collection, next) = (numbers(&db).await, Key::generate().unwrap());
    wire.on_reply(|_, _| Verdict::Drop);
    assert_eq!(failure(collection.change_key(next.clone().into()).await).code(), Code::Timeout);

    wire.on_reply(|_, _| Verdict::Pass);
    collection.change_key(next.clone().into()).await.unwrap();
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    db.collection("numbers", None, Some(next.into())).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_key_change_follows_another_clients_rekey_but_not_its_key_change() {
    let db = Pair::new(12).connect().await;
    let (first, second) = (numbers(&db).await, numbers(&db).await);
    let (next, other) = (Key::generate().unwrap(), Key::generate().unwrap());
    second.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    first.change_key(next.clone().into()).await.unwrap();

    assert_eq!(failure(second.change_key(other.into()).await).code(), Code::WrongKey);
    db.collection("numbers", None, Some(next.into())).await.unwrap();
}
