//! Compaction, damage, failing stores, and trees that a faulty client has spoilt.

use crate::support::model::{Hit, Modelled, Range, every_index, read, uniform};
use crate::support::{Pair, QUIET, Setup, Verdict, failure, insert_one, numbers, only_tree, sleep};
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::{Bytes, Request, Snapshot};
use pope_core::store::{Changes, Lane, Page, Store};
use pope_core::{Code, engine};
use rand::SeedableRng;
use rand::rngs::StdRng;

async fn lane(pair: &Pair, name: &str, number: u32) -> Lane {
    Lane { collection: pair.setup.store.entry(name).await.unwrap().unwrap().key, number }
}

async fn pages(pair: &Pair, lane: Lane) -> Vec<Page> {
    let store = &pair.setup.store;
    let firsts: Vec<u64> = store
        .list_pages(lane, 0, usize::MAX)
        .await
        .unwrap()
        .iter()
        .map(|page| page.first)
        .collect();
    store.pages_at(lane, &firsts, usize::MAX).await.unwrap()
}

async fn is_stored(pair: &Pair, epoch: u32, sealed: &[u8]) -> bool {
    let pages = pages(pair, lane(pair, "model", epoch).await).await;
    pages.iter().any(|page| page.rows.windows(sealed.len()).any(|bytes| bytes == sealed))
}

async fn thousand(pair: &Pair) -> Modelled {
    Modelled::numbers(&pair.connect().await, 8, uniform(&mut StdRng::seed_from_u64(0), 1000)).await
}

#[tokio::test(start_paused = true)]
async fn compaction_merges_single_row_pages() {
    let pair = Pair::new(0);
    let collection = numbers(&pair.connect().await).await;
    for n in 0..1000 {
        insert_one(&collection, n).await.unwrap();
        if n % 300 == 0 {
            pair.engine().compact("numbers", false).await.unwrap();
        }
    }
    pair.engine().compact("numbers", false).await.unwrap();
    assert!(pages(&pair, lane(&pair, "numbers", 1).await).await.len() <= 5);
    assert_eq!(pair.engine().check("numbers").await.unwrap().rows, 1000);
}

#[tokio::test(start_paused = true)]
async fn compaction_erases_a_deleted_row_once_its_grace_and_its_readers_are_over() {
    let pair = Pair::new(0);
    let mut model = thousand(&pair).await;
    let sealed = model.collection.peek(1).await.unwrap().remove(0).sealed;
    let mut cursor = model.collection.scan().cursor(Order::Any, None).unwrap();
    let hits = read(&mut cursor, Some(1)).await.unwrap().0;
    model.delete(&hits).await;
    pair.engine().compact("model", true).await.unwrap();
    assert!(is_stored(&pair, 1, &sealed).await, "a running query needs it");
    drop(cursor);
    sleep(1000).await;
    pair.engine().compact("model", false).await.unwrap();
    assert!(is_stored(&pair, 1, &sealed).await, "it is within its grace");
    sleep(300_000).await;
    pair.engine().compact("model", false).await.unwrap();
    assert!(!is_stored(&pair, 1, &sealed).await);
    model.query(0, Range::of(0, 999), Order::Ascending, None).await;
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn compaction_removes_a_replaced_epoch_with_its_tree() {
    let pair = Pair::new(0);
    let model = thousand(&pair).await;
    model.query(0, Range::of(5, 9), Order::Any, None).await;
    pair.engine().checkpoint().await.unwrap();
    let tree = only_tree(&pair, "model").await;
    model.collection.rekey(Default::default(), QUIET).await.unwrap();
    sleep(10).await;
    pair.engine().compact("model", true).await.unwrap();
    let old = lane(&pair, "model", 1).await;
    assert!(pages(&pair, old).await.is_empty());
    assert_eq!(pair.setup.store.tree_version(tree).await.unwrap(), 0);
    assert_eq!(model.collection.leakage("number").await.unwrap().pivots, 0);
    model.query(0, Range::of(5, 9), Order::Any, None).await;
}

fn damage(bytes: &Bytes) -> Bytes {
    let mut damaged = bytes.to_vec();
    damaged[bytes.len() / 2] ^= 4;
    damaged.into()
}

#[tokio::test(start_paused = true)]
async fn a_damaged_log_page_is_an_error_and_never_an_answer() {
    for in_labels in [true, false] {
        let pair = Pair::new(0);
        let model = thousand(&pair).await;
        let lane = lane(&pair, "model", 1).await;
        let mut page = pages(&pair, lane).await.remove(1);
        let part = if in_labels { &mut page.labels } else { &mut page.rows };
        *part = damage(part);
        assert!(
            pair.setup
                .store
                .swap_pages(lane, &[page.info()], vec![page], Default::default())
                .await
                .unwrap()
        );
        pair.restart();
        let mut cursor = model.select(0, Range::of(1, 999)).cursor(Order::Ascending, None).unwrap();
        assert_eq!(failure(read(&mut cursor, None).await).code(), Code::Storage);
        assert!(failure(pair.engine().check("model").await).message().contains("log page"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_damaged_checkpoint_is_an_error_that_reindex_mends() {
    let pair = Pair::new(0);
    let model = thousand(&pair).await;
    model.query(0, Range::of(5, 9), Order::Any, None).await;
    pair.engine().checkpoint().await.unwrap();
    let (store, tree) = (&pair.setup.store, only_tree(&pair, "model").await);
    let checkpoint = store.read_tree(tree).await.unwrap();
    let (id, node) = checkpoint.nodes.last().unwrap();
    let changes = Changes { nodes: vec![(*id, damage(node))], ..Changes::default() };
    assert!(store.swap_tree(tree, checkpoint.version, changes).await.unwrap());
    pair.restart();
    let error = failure(model.select(0, Range::of(5, 9)).count(QUIET).await);
    assert!(error.code() == Code::Storage && error.message().contains("reindex"), "{error}");
    pair.engine().reindex("model").await.unwrap();
    model.query(0, Range::of(5, 9), Order::Any, None).await;
}

#[tokio::test(start_paused = true)]
async fn reindex_mends_a_tree_that_a_faulty_client_answered_wrongly() {
    let pair = Pair::new(0);
    let model = thousand(&pair).await;
    let wire = pair.wire();
    let faulty = model.through(&wire.connect(Options::default()).await.unwrap()).await;
    wire.on_request(|_, request| {
        if let Request::Routes(routes) = request {
            routes.slots = vec![0; routes.slots.len()].into();
        }
        Verdict::Pass
    });
    let range = Range::of(900, 950);
    let wrong = faulty.select(0, range).count(QUIET).await;
    assert!(wrong.is_err() || wrong.unwrap() != model.levels(0, range).len() as u64);
    pair.engine().reindex("model").await.unwrap();
    model.query(0, range, Order::Ascending, None).await;
    model.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn a_malformed_answer_fails_its_query_and_leaves_the_tree_sound() {
    let spoilers: [fn(&mut pope_core::protocol::Routes); 5] = [
        |routes| routes.orders = vec![0; routes.orders.len()].into(),
        |routes| routes.endpoints = vec![0, 0].into(),
        |routes| routes.slots = vec![99; routes.slots.len()].into(),
        |routes| routes.slots.truncate(500),
        |routes| routes.slots = [&routes.slots[..], &[0]].concat().into(),
    ];
    for spoil in spoilers {
        let pair = Pair::new(0);
        let model = thousand(&pair).await;
        let wire = pair.wire();
        let faulty = model.through(&wire.connect(Options::default()).await.unwrap()).await;
        wire.on_request(move |_, request| {
            if let Request::Routes(routes) = request {
                spoil(routes);
            }
            Verdict::Pass
        });
        assert_eq!(
            failure(faulty.select(0, Range::of(5, 9)).count(QUIET).await).code(),
            Code::Integrity
        );
        model.check_trees(&pair).await;
        model.query(0, Range::of(5, 9), Order::Ascending, None).await;
    }
}

/// Each turn lets one more call to the store succeed, until a whole turn runs without a failure.
#[tokio::test(start_paused = true)]
async fn a_store_that_fails_at_any_call_gives_storage_and_loses_nothing() {
    for countdown in 0.. {
        let engine = engine::Options { cache_bytes: 8 << 10, ..Default::default() };
        let pair = Pair::with(Setup { engine, ..Setup::default() });
        let mut model =
            Modelled::create(&pair.connect().await, every_index()[..2].to_vec(), 4).await;
        model
            .insert(
                uniform(&mut StdRng::seed_from_u64(0), 200)
                    .into_iter()
                    .map(|level| vec![Some(level); 2]),
            )
            .await;
        let hits = model.query(0, Range::of(100, 300), Order::Any, None).await;
        model.delete(&hits).await;

        pair.setup.store.fail_after(countdown, u64::MAX);
        let outcome = async {
            let (count, expected) = (
                model.select(1, Range::of(50, 600)).count(QUIET).await?,
                model.levels(1, Range::of(50, 600)),
            );
            assert_eq!(count, expected.len() as u64);
            pair.engine().compact("model", true).await?;
            model.collection.quantile("number", 0.5, QUIET).await?;
            model.collection.rekey(Default::default(), QUIET).await?;
            pair.engine().checkpoint().await
        };
        let outcome = outcome.await;
        pair.setup.store.fail_after(0, 0);
        if countdown % 2 == 0 {
            pair.restart();
        }
        model.query(1, Range::of(20, 900), Order::Descending, None).await;
        model.check_trees(&pair).await;
        match outcome {
            Ok(()) => return assert!(countdown > 20),
            Err(error) => assert_eq!(error.code(), Code::Storage, "{countdown}: {error}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_cannot_keep_a_deleted_row_for_ever() {
    let pair = Pair::new(0);
    let mut model = thousand(&pair).await;
    let sealed = model.collection.peek(1).await.unwrap().remove(0).sealed;
    model.delete(&[Hit { id: 0, position: 0 }]).await;
    let (target, snapshot) = (model.collection.opened().target.clone(), Some(Snapshot::default()));
    let scan = Request::Scan { target, snapshot, from: 0, limit: None };
    for half_hours in 0..14 {
        assert!(is_stored(&pair, 1, &sealed).await, "{half_hours}");
        let mut call = model.collection.link().call(scan.clone()).await.unwrap();
        call.next().await.unwrap();
        pair.engine().compact("model", false).await.unwrap();
        sleep(1_800_000).await;
    }
    assert!(!is_stored(&pair, 1, &sealed).await);
}
