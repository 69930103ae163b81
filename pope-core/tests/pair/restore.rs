//! A store that goes back in time under running servers, and then catches up again.

use crate::frames::{Raw, two_servers};
use crate::support::model::{Modelled, Range, uniform};
use crate::support::{Pair, QUIET, buffer_pages, failure, only_tree};
use pope_core::client::query::Order;
use pope_core::protocol::{Positions, Reply, Request, V2};
use pope_core::store::{Changes, MemoryStore, Store, format};
use pope_core::{Code, Retry};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

async fn through(server: &Pair, model: &Modelled) -> Modelled {
    model.through(&server.connect().await).await
}

async fn insert(model: &mut Modelled, random: &mut StdRng, rows: usize) {
    model.insert(uniform(random, rows).into_iter().map(|level| vec![Some(level)])).await;
}

async fn ask(model: &Modelled, random: &mut StdRng) {
    let from = random.random_range(0..950);
    let range = Range::of(from, from + 50);
    model.query(0, range, Order::Ascending, None).await;
    let count = model.select(0, range).count(QUIET).await.unwrap();
    assert_eq!(count, model.levels(0, range).len() as u64);
}

#[tokio::test(start_paused = true)]
async fn answers_stay_exact_through_restores_among_every_kind_of_work() {
    for seed in 0..6 {
        let (store, servers) = two_servers();
        let random = &mut StdRng::seed_from_u64(seed);
        let mut model =
            Modelled::numbers(&servers[0].connect().await, 4, uniform(random, 200)).await;
        let mut backups = vec![(store.back_up(), model.clone())];
        for _ in 0..80 {
            let server = &servers[random.random_range(0..2)];
            model = through(server, &model).await;
            match random.random_range(0..16) {
                0 => backups.push((store.back_up(), model.clone())),
                1 | 2 => {
                    let (backup, then) = &backups[random.random_range(0..backups.len())];
                    store.restore(backup);
                    model = then.clone();
                }
                3..7 => insert(&mut model, random, 50).await,
                7 | 8 => {
                    let from = random.random_range(0..990);
                    let hits =
                        model.query(0, Range::of(from, 1000), Order::Ascending, Some(5)).await;
                    model.delete(&hits).await;
                }
                9 => server.engine().compact("model", true).await.unwrap(),
                10 => server.engine().checkpoint().await.unwrap(),
                11 => drop(model.collection.rekey(Default::default(), QUIET).await.unwrap()),
                _ => ask(&model, random).await,
            }
        }
        for server in &servers {
            let model = through(server, &model).await;
            ask(&model, random).await;
            model.check_trees(server).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_slept_while_the_head_caught_up_saves_and_serves_nothing_stale() {
    let (store, [sleeper, other]) = two_servers();
    let random = &mut StdRng::seed_from_u64(0);
    let mut lost = Modelled::numbers(&sleeper.connect().await, 8, uniform(random, 1000)).await;
    let (backup, mut model) = (store.back_up(), through(&other, &lost).await);
    insert(&mut lost, random, 1000).await;
    ask(&lost, random).await;
    store.restore(&backup);
    insert(&mut model, random, 1000).await;
    sleeper.engine().checkpoint().await.unwrap();
    assert_eq!(store.trees(1).await.unwrap(), []);
    let model = Modelled { collection: lost.collection, ..model };
    ask(&model, random).await;
    model.check_trees(&sleeper).await;
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_of_the_lost_history_is_refused_by_any_server_and_an_earlier_one_holds() {
    let (store, [first, second]) = two_servers();
    let raw = Raw::connect(&first, V2).await;
    raw.write(&["kept"], &[]).await;
    let (kept, backup) = (raw.now().await, store.back_up());
    raw.write(&["lost"], &[]).await;
    let lost = raw.now().await;
    store.restore(&backup);
    Raw::connect(&second, V2).await.write(&["new"], &[]).await;
    for raw in [raw, Raw::connect(&second, V2).await] {
        let error = failure(raw.scan(Some(lost)).await);
        assert_eq!((error.code(), error.retry()), (Code::Conflict, Retry::No));
        let (target, positions) = (raw.target.clone(), Positions::new(&[1]));
        let error = failure(raw.call(Request::Successors { target, since: lost, positions }).await);
        assert_eq!(error.code(), Code::Conflict);
        assert_eq!(raw.scan(Some(kept)).await.unwrap(), (kept, vec!["kept".into()]));
        assert_eq!(raw.scan(None).await.unwrap().1, ["kept", "new"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_catalog_version_that_recurs_is_not_taken_for_the_lost_one() {
    let (store, [first, second]) = two_servers();
    let clients = [Raw::connect(&first, V2).await, Raw::connect(&second, V2).await];
    let backup = store.back_up();
    for (raw, new) in clients.iter().zip(["lost", "new"]) {
        store.restore(&backup);
        let (target, old, new) = (raw.target.clone(), "header".into(), new.into());
        raw.call(Request::ChangeHeader { target, old, new }).await.unwrap();
    }
    let open = Request::Open { name: clients[0].target.name.clone() };
    let Reply::Collection(info) = clients[0].call(open).await.unwrap() else { panic!() };
    assert_eq!(info.current.header, "new");
}

#[tokio::test(start_paused = true)]
async fn an_insert_does_not_land_in_a_collection_that_has_taken_the_lost_ones_key() {
    let (store, [first, second]) = two_servers();
    let empty = store.back_up();
    let raw = Raw::connect(&first, V2).await;
    raw.now().await;
    store.restore(&empty);
    let model = Modelled::numbers(&second.connect().await, 4, []).await;
    assert_eq!(failure(raw.call(raw.writing(&["stray"], &[])).await).code(), Code::NotFound);
    model.check_trees(&second).await;
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Sealed,
    Clear,
    /// As format 1 stored it.
    Unmarked,
}

/// A store whose tree was built from 1,000 rows that its log has since lost to 1,000 others.
async fn tree_that_outlived_its_log(form: Form) -> (Pair, Modelled) {
    let (pair, random) = (Pair::new(0), &mut StdRng::seed_from_u64(0));
    let db = if form == Form::Sealed { pair.connect().await } else { pair.connect_keyless().await };
    let mut lost = Modelled::numbers(&db, 8, uniform(random, 100)).await;
    let (backup, model) = (pair.setup.store.back_up(), lost.clone());
    insert(&mut lost, random, 1000).await;
    ask(&lost, random).await;
    pair.engine().checkpoint().await.unwrap();
    let tree = only_tree(&pair, "model").await;
    let later = MemoryStore::new();
    later.restore(&pair.setup.store.back_up());

    pair.setup.store.restore(&backup);
    pair.restart();
    let mut model = through(&pair, &model).await;
    insert(&mut model, random, 1000).await;
    let mut nodes = later.read_tree(tree).await.unwrap().nodes;
    if form == Form::Unmarked {
        // The mark is a step of two bytes and a branch of eight.
        let root = format::unwrap(0, &nodes[0].1, "root").unwrap();
        nodes[0].1 = format::wrap(0, &[&root[..root.len() - 10]]);
    }
    let buffers = buffer_pages(&later, tree).await;
    let changes = Changes { nodes, buffers, ..Changes::default() };
    assert!(pair.setup.store.swap_tree(tree, 0, changes).await.unwrap());
    (pair, model)
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_that_outlived_its_log_fails_check_and_is_rebuilt_by_a_query() {
    for form in [Form::Sealed, Form::Clear] {
        let (pair, model) = tree_that_outlived_its_log(form).await;
        let error = failure(pair.engine().check("model").await);
        assert!(error.message().contains("rows that the log has lost"), "{error}");
        ask(&model, &mut StdRng::seed_from_u64(1)).await;
        assert_eq!(pair.engine().metrics().trees_rebuilt, 1);
        pair.engine().checkpoint().await.unwrap();
        pair.restart();
        model.check_trees(&pair).await;
    }
}

#[tokio::test(start_paused = true)]
async fn check_compares_the_labels_of_a_tree_that_has_no_mark_with_the_log() {
    let (pair, model) = tree_that_outlived_its_log(Form::Unmarked).await;
    let error = failure(pair.engine().check("model").await);
    assert!(error.message().contains("labels are not those of the log"), "{error}");
    pair.engine().reindex("model").await.unwrap();
    model.check_trees(&pair).await;
}
