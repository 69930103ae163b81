//! Migrations: cut at every frame, beside other calls, and as the server and older clients meet them.

use crate::support::*;
use futures_util::future::{BoxFuture, join};
use pope_core::client::query::{Patch, Plan, Purpose};
use pope_core::client::{Collection, Convert, Migrated, Migration, RekeyOptions};
use pope_core::protocol::{Rekey, Reply, Request};
use pope_core::schema::{Bounds, Field, PlainRows, Schema, Type, Value};
use pope_core::{Code, Result};
use std::sync::Arc;
use std::time::Duration;

/// Enough for a migration of several steps.
const ROWS: u32 = 250;
const NOTE_BYTES: usize = 10_000;

/// Doubles each number, so a row that is converted twice, or not at all, shows.
const DOUBLE: Convert<'static> = &double;

fn double(
    old: &Arc<Schema>,
    new: &Arc<Schema>,
    rows: PlainRows,
) -> BoxFuture<'static, Result<PlainRows>> {
    let mut converted = PlainRows::new();
    for row in rows.iter() {
        let mut values = old.decode_row(row).unwrap();
        values[0] = Value::from(values[0].as_f64().unwrap() * 2.0);
        new.encode_row(&values, &mut converted).unwrap();
    }
    Box::pin(async { Ok(converted) })
}

fn renamed_fields() -> Vec<Field> {
    vec![Field::new("twice", Type::Number).indexed(), Field::new("remark", Type::Text)]
}

async fn migrate(
    collection: &Collection,
    fields: Vec<Field>,
    convert: Option<Convert<'static>>,
) -> Result<Migrated> {
    let schema = definition(fields, None).schema;
    collection
        .migrate(
            Migration { schema, drops_key: false, convert, id: None, skip_damaged: false },
            QUIET,
        )
        .await
}

fn doubled(rows: u32) -> impl Iterator<Item = u32> {
    (0..rows).map(|n| 2 * n)
}

#[tokio::test(start_paused = true)]
async fn a_migration_that_is_dropped_at_any_moment_is_all_or_nothing_and_runs_again_once() {
    let mut outcomes = Vec::new();
    for millis in (0..).step_by(10) {
        let pair = Pair::new(millis);
        let (wire, db, collection) = numbers_client(&pair).await;
        insert_numbers(&collection, 0..ROWS, NOTE_BYTES).await.unwrap();
        wire.set_round_trip(10);
        let first = migrate(&collection, renamed_fields(), Some(DOUBLE));
        if tokio::time::timeout(Duration::from_millis(millis + 1), first).await.is_ok() {
            break;
        }
        sleep(20).await;
        pair.restart();
        let stored = db.collection("numbers", None, None).await.unwrap();
        let took_effect = schema(&stored).position("twice").is_some();
        assert_holds(&db, (0..ROWS).map(|n| if took_effect { 2 * n } else { n })).await;

        // From the handle that began it, or from another run of the program.
        let handle = if millis % 20 == 0 { &collection } else { &stored };
        let again = migrate(handle, renamed_fields(), Some(DOUBLE)).await.unwrap();
        assert_eq!((again.applied, again.rekeyed.rows), (!took_effect, ROWS.into()));
        assert_holds(&db, doubled(ROWS)).await;
        outcomes.push(took_effect);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
}

#[tokio::test(start_paused = true)]
async fn of_two_clients_that_make_the_same_migration_only_one_converts_the_rows() {
    for delay in (0..70).step_by(7) {
        let pair = Pair::new(delay);
        let (one, two) = (numbers_client(&pair).await, numbers_client(&pair).await);
        insert_numbers(&one.2, 0..20, 4).await.unwrap();
        [&one.0, &two.0].iter().for_each(|wire| wire.set_round_trip(10));
        let late = async {
            sleep(delay).await;
            migrate(&two.2, numbered_fields(), Some(DOUBLE)).await
        };
        let (early, late) = join(migrate(&one.2, numbered_fields(), Some(DOUBLE)), late).await;
        assert!(early.is_ok() || late.is_ok());
        for error in [early, late].into_iter().filter_map(Result::err) {
            assert_eq!(error.code(), Code::Conflict);
        }
        assert_holds(&one.1, doubled(20)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_update_never_puts_back_what_it_read_before_a_migration() {
    let pair = Pair::new(1);
    let (_, db, collection) = numbers_client(&pair).await;
    insert_numbers(&collection, 0..10, 4).await.unwrap();
    let plan = Plan::new(collection.scan());
    let patch = Patch(vec![None, Some("changed".into())]);
    let mut update = plan.start(Purpose::Update(None)).unwrap();
    let offer = update.next(QUIET).await.unwrap().unwrap();
    (0..offer.room).for_each(|row| update.keep(row, Some(&patch)).unwrap());

    migrate(&numbers(&db).await, numbered_fields(), Some(DOUBLE)).await.unwrap();
    assert_eq!(failure(update.next(QUIET).await).code(), Code::Conflict);
    assert_holds(&db, doubled(10)).await;
    // The schema is the same, so the handle goes on.
    assert_eq!(
        plans::run(&plan, Purpose::Update(None), |_| Some(patch.clone())).await.unwrap().rows,
        10
    );
    assert_holds(&db, doubled(10)).await;
}

#[tokio::test(start_paused = true)]
async fn a_query_never_mixes_rows_from_before_and_after_a_migration() {
    let pair = Pair::new(2);
    let (wire, db, collection) = numbers_client(&pair).await;
    insert_numbers(&collection, 0..1000, NOTE_BYTES).await.unwrap();
    let mut rows = Plan::new(collection.scan()).start(Purpose::Rows).unwrap();
    rows.next(QUIET).await.unwrap().unwrap();
    migrate(&numbers(&db).await, numbered_fields(), Some(DOUBLE)).await.unwrap();
    // This server no longer has the old epoch.
    wire.on_request(|_, request| {
        if let Request::Scan { target, snapshot: snapshot @ Some(_), .. } = request
            && target.epoch == 1
        {
            *snapshot = None;
        }
        Verdict::Pass
    });
    wire.cut();
    let error = loop {
        match rows.next(QUIET).await {
            Ok(offer) => assert!(offer.is_some(), "the query went on in the new epoch"),
            Err(error) => break error,
        }
    };
    assert!(error.message().contains("a migration has changed the rows"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_client_of_version_1_can_neither_resume_a_migration_nor_follow_one() {
    let pair = Pair::new(3);
    let (wire, db, collection) = numbers_client(&pair).await;
    insert_numbers(&collection, 0..10, 4).await.unwrap();
    let fail: Convert<'static> = &|_, _, _| Box::pin(async { Err(Code::InvalidValue.error("no")) });
    failure(migrate(&collection, numbered_fields(), Some(fail)).await);

    let (target, info) = (collection.opened().target.clone(), info_of(&collection).await);
    let pending = info.pending.unwrap();
    let step = Rekey::Begin {
        old: info.current.header,
        settings: pending.settings,
        header: pending.header,
    };
    let resume = Request::Rekey { target: target.clone(), epoch: pending.number, step };
    assert!(failure(db.link().request(resume).await).message().contains("migration is unfinished"));
    // Today's rekey starts afresh, and does not pass for the migration.
    collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    let rekeyed = collection.opened().target.clone();

    let retry_for = async |target| {
        wire.record();
        let scan = Request::Scan { target, snapshot: None, from: 0, limit: None };
        failure(db.link().request(scan).await);
        let Some((_, Reply::Failed(failure))) = wire.replies().pop() else { panic!("no failure") };
        failure.retry
    };
    assert_eq!(retry_for(target).await, 2);
    assert!(migrate(&collection, numbered_fields(), Some(DOUBLE)).await.unwrap().applied);
    pair.restart();
    assert_eq!(retry_for(rekeyed).await, 4);
    assert_holds(&db, doubled(10)).await;
}

#[tokio::test(start_paused = true)]
async fn lifting_conceal_sends_only_a_header_and_makes_no_other_handle_reveal_order() {
    let pair = Pair::new(4);
    let (wire, other_wire) = (pair.wire(), pair.wire());
    let concealed = concealing(definition(numbered_fields(), None), ["n"]);
    let open = async |wire: &Wire| {
        let db = wire.connect(Default::default()).await.unwrap();
        db.collection("numbers", Some(&concealed), None).await.unwrap()
    };
    let (collection, other) = (open(&wire).await, open(&other_wire).await);
    insert_numbers(&collection, 0..100, 4).await.unwrap();
    wire.record();
    let lifted = migrate(&collection, numbered_fields(), None).await.unwrap();
    assert_eq!((lifted.applied, lifted.rekeyed.rows), (true, 100));
    assert!(!wire.requests().iter().any(|(_, sent)| matches!(sent, Request::Rekey { .. })));

    let count = async |collection: &Collection| {
        collection.select("n", &Bounds::new().lt(30))?.count(QUIET).await
    };
    let searched =
        |wire: &Wire| wire.requests().iter().any(|(_, sent)| matches!(sent, Request::Search(_)));
    assert_eq!(count(&lifted.collection).await.unwrap(), 30);
    assert!(searched(&wire));
    other_wire.record();
    assert_eq!(count(&other).await.unwrap(), 30);
    lifted.collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    assert_eq!(failure(count(&other).await).code(), Code::SchemaMismatch);
    assert!(!searched(&other_wire));
}

#[tokio::test(start_paused = true)]
async fn equal_values_keep_their_order_under_a_new_name_so_that_no_tie_shows() {
    let (_, _, collection) = numbers_client(&Pair::new(5)).await;
    insert_numbers(&collection, [7; 40], 4).await.unwrap();
    let order = async |collection: &Collection, field| {
        let plan = Plan::new(collection.select(field, &Bounds::new()).unwrap());
        let mut rows = plan.start(Purpose::Rows).unwrap();
        rows.next(QUIET).await.unwrap().unwrap().found.positions.clone()
    };
    let before = order(&collection, "n").await;
    let renamed = migrate(&collection, renamed_fields(), Some(DOUBLE)).await.unwrap().collection;
    assert!(before.len() == 40 && !before.is_sorted());
    assert_eq!(order(&renamed, "twice").await, before);
}

#[tokio::test(start_paused = true)]
async fn an_insert_whose_acknowledgement_is_lost_across_a_migration_says_whether_it_was_stored() {
    for reaches_server in [true, false] {
        let pair = Pair::new(0);
        let (wire, db, collection) = numbers_client(&pair).await;
        let fate = if reaches_server { Verdict::Pass } else { Verdict::Drop };
        wire.on_request(move |_, _| fate);
        wire.on_reply(|_, _| Verdict::Drop);
        let meanwhile = async {
            sleep(10).await;
            let other = numbers(&pair.connect().await).await;
            migrate(&other, renamed_fields(), Some(DOUBLE)).await.unwrap();
            wire.on_request(|_, _| Verdict::Pass);
            wire.on_reply(|_, _| Verdict::Pass);
            wire.cut();
        };
        let outcome = join(insert_one(&collection, 21), meanwhile).await.0;
        let expected = if reaches_server { Ok(()) } else { Err(Code::SchemaMismatch) };
        assert_eq!(outcome.map_err(|error| error.code()), expected);
        assert_holds(&db, reaches_server.then_some(42)).await;
    }
}
