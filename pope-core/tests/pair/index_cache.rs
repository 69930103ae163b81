//! Local indexes that are kept between connections.

use crate::concealed::{concealed_numbers, count};
use crate::support::*;
use futures_util::future::BoxFuture;
use pope_core::Code;
use pope_core::client::query::{Order, Plan};
use pope_core::client::{Collection, IndexCache, Options, RekeyOptions};
use pope_core::protocol::Reply;
use pope_core::schema::Bounds;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const ROWS: u64 = 12_000;

#[derive(Default)]
struct Shelf {
    entries: Mutex<BTreeMap<String, Vec<u8>>>,
    written: Mutex<usize>,
}

impl IndexCache for Shelf {
    fn get(&self, name: String, _: usize) -> BoxFuture<'static, Option<Vec<u8>>> {
        Box::pin(std::future::ready(self.entries.lock().unwrap().get(&name).cloned()))
    }

    fn set(&self, name: String, bytes: Vec<u8>) -> BoxFuture<'static, bool> {
        *self.written.lock().unwrap() += bytes.len();
        self.entries.lock().unwrap().insert(name, bytes);
        Box::pin(async { true })
    }
}

impl Shelf {
    fn alter(&self, part: &str, alter: impl FnOnce(&mut Vec<u8>)) {
        let mut entries = self.entries.lock().unwrap();
        alter(entries.iter_mut().find(|(name, _)| name.ends_with(part)).unwrap().1);
    }
}

async fn filled(pair: &Pair) -> Collection {
    let collection = concealed_numbers(&pair.connect().await).await;
    insert_numbers(&collection, 0..ROWS as u32, 0).await.unwrap();
    collection
}

/// On a new connection: the rows below 100, and the labels that were downloaded to count them.
async fn visit(pair: &Pair, cache: Arc<dyn IndexCache>) -> (u64, u64) {
    let options = Options { index_cache: Some(cache), ..Options::default() };
    let collection = concealed_numbers(&pair.wire().connect(options).await.unwrap()).await;
    (count(&collection, 0, 100).await.unwrap(), collection.link().stats().labels)
}

async fn delete_below(collection: &Collection, bound: u32) {
    let doomed = collection.select("n", &Bounds::new().lt(bound)).unwrap();
    plans::delete(&Plan::new(doomed)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_new_connection_downloads_and_rewrites_only_what_has_changed() {
    let (pair, shelf) = (Pair::new(1), Arc::new(Shelf::default()));
    let owner = filled(&pair).await;
    assert_eq!(visit(&pair, shelf.clone()).await, (100, ROWS));
    let whole = std::mem::take(&mut *shelf.written.lock().unwrap());
    assert!(whole < 25 * ROWS as usize);
    assert_eq!(visit(&pair, shelf.clone()).await, (100, 0));
    assert_eq!(*shelf.written.lock().unwrap(), 0);

    for round in 1..4 {
        insert_numbers(&owner, 0..50, 0).await.unwrap();
        assert_eq!(visit(&pair, shelf.clone()).await.1, 50);
        delete_below(&owner, 10).await;
        for _ in 0..2 {
            assert_eq!(visit(&pair, shelf.clone()).await, (90 + 40 * round, 0));
        }
    }
    assert!(*shelf.written.lock().unwrap() < whole / 10);

    insert_numbers(&owner, 1000..4000, 0).await.unwrap();
    assert_eq!(visit(&pair, shelf.clone()).await, (210, 3000));
    assert_eq!(visit(&pair, shelf.clone()).await, (210, 0));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_or_foreign_entry_is_thrown_away() {
    let (pair, shelf) = (Pair::new(2), Arc::new(Shelf::default()));
    let owner = filled(&pair).await;
    visit(&pair, shelf.clone()).await;
    let foreign = Arc::new(Shelf::default());
    let other = Pair::new(3);
    filled(&other).await;
    visit(&other, foreign.clone()).await;

    type Damage<'a> = &'a dyn Fn(&mut Vec<u8>);
    let damages: [Damage<'_>; 7] = [
        &|bytes| bytes[3] ^= 1,
        &|bytes| bytes[270_000] ^= 1,
        &|bytes| bytes.truncate(16 + (256 << 10) + 16),
        &|bytes| bytes.truncate(16),
        &|bytes| bytes.clear(),
        &|bytes| bytes.push(0),
        &|bytes| foreign.alter("whole", |theirs| bytes.clone_from(theirs)),
    ];
    for damage in damages {
        shelf.alter("whole", damage);
        assert_eq!(visit(&pair, shelf.clone()).await, (100, ROWS));
    }

    insert_numbers(&owner, 0..5, 0).await.unwrap();
    visit(&pair, shelf.clone()).await;
    shelf.alter("changes", |bytes| bytes[20] ^= 1);
    assert_eq!(visit(&pair, shelf.clone()).await, (105, 5));

    owner.rekey(RekeyOptions::default(), QUIET).await.unwrap();
    assert_eq!(visit(&pair, shelf.clone()).await, (105, ROWS + 5));
    assert_eq!(shelf.entries.lock().unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn an_index_from_before_a_restore_is_thrown_away_though_the_counts_agree() {
    let (pair, shelf) = (Pair::new(5), Arc::new(Shelf::default()));
    let owner = filled(&pair).await;
    let backup = pair.setup.store.back_up();
    insert_numbers(&owner, 0..50, 0).await.unwrap();
    assert_eq!(visit(&pair, shelf.clone()).await.0, 150);
    assert_eq!(count(&owner, 0, 100).await.unwrap(), 150);

    pair.setup.store.restore(&backup);
    pair.restart();
    insert_numbers(&owner, 500..550, 0).await.unwrap();
    assert_eq!(visit(&pair, shelf.clone()).await, (100, ROWS + 50));
    assert_eq!(count(&owner, 0, 100).await.unwrap(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_cache_that_never_answers_delays_a_query_and_does_not_fail_it() {
    struct Stuck;
    impl IndexCache for Stuck {
        fn get(&self, _: String, _: usize) -> BoxFuture<'static, Option<Vec<u8>>> {
            Box::pin(std::future::pending())
        }

        fn set(&self, _: String, _: Vec<u8>) -> BoxFuture<'static, bool> {
            Box::pin(std::future::pending())
        }
    }
    let pair = Pair::new(4);
    filled(&pair).await;
    assert_eq!(visit(&pair, Arc::new(Stuck)).await, (100, ROWS));
}

#[tokio::test(start_paused = true)]
async fn a_cache_that_a_server_has_poisoned_is_emptied_when_the_lie_comes_out() {
    let (pair, shelf) = (Pair::new(6), Arc::new(Shelf::default()));
    filled(&pair).await;
    let options = || Options { index_cache: Some(shelf.clone()), ..Options::default() };
    let liar = pair.wire();
    let victim = concealed_numbers(&liar.connect(options()).await.unwrap()).await;
    liar.on_reply(|_, reply| {
        if let Reply::Rows(rows) = reply {
            rows.batch.labels =
                [&rows.batch.labels[32..], &rows.batch.labels[..32]].concat().into();
        }
        Verdict::Pass
    });
    count(&victim, 0, 100).await.unwrap();

    let first_row = async || {
        let collection = concealed_numbers(&pair.wire().connect(options()).await.unwrap()).await;
        let all = collection.select("n", &Bounds::new()).unwrap();
        all.cursor(Order::Ascending, None)?.next(Some(1), QUIET).await
    };
    assert_eq!(failure(first_row().await).code(), Code::Integrity);
    assert!(first_row().await.unwrap().is_some());
}
