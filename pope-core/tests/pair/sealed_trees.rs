//! Sealed trees: what their records show, whose they are, and how they replace clear ones.

use crate::support::model::{Modelled, Range, uniform};
use crate::support::{Pair, QUIET, Setup, Verdict, buffer_pages, failure, only_tree, sleep};
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::{Bytes, Positions, Reply, Request, TreeKey};
use pope_core::store::{Changes, MemoryStore, Store, TreeId, format};
use pope_core::{Code, engine};
use rand::SeedableRng;
use rand::rngs::StdRng;
use std::sync::Arc;

const ROWS: usize = 1500;
const MINUTE: u64 = 60_000;

/// A collection that has had no query, through a client that sends tree keys and one that does not.
async fn clients(pair: &Pair) -> (Modelled, Modelled) {
    let levels = uniform(&mut StdRng::seed_from_u64(0), ROWS);
    let keyed = Modelled::numbers(&pair.connect().await, 8, levels).await;
    let keyless = keyed.through(&pair.connect_keyless().await).await;
    (keyed, keyless)
}

/// A client whose tree key is made of this byte.
async fn stranger(pair: &Pair, model: &Modelled, byte: u8) -> Modelled {
    let wire = pair.wire();
    wire.on_request(move |_, request| {
        if let Request::Search(search) = request {
            search.tree.key = Some(TreeKey::new(&[byte; 32]));
        }
        Verdict::Pass
    });
    model.through(&wire.connect(Options::default()).await.unwrap()).await
}

async fn refine(pair: &Pair, model: &Modelled, from: i64) {
    for level in (from..990).step_by(200) {
        model.query(0, Range::of(level, level + 9), Order::Ascending, None).await;
    }
    // A query does not wait for its last answer to be applied.
    sleep(1).await;
    pair.engine().checkpoint().await.unwrap();
}

async fn pivots(model: &Modelled) -> u64 {
    model.collection.leakage("number").await.unwrap().pivots
}

async fn trees(pair: &Pair) -> Vec<TreeId> {
    pair.setup.store.trees(1).await.unwrap()
}

async fn clear_trees(pair: &Pair) -> u64 {
    pair.setup.store.count_clear_trees().await.unwrap()
}

/// A tree's node records and its buffer pages.
async fn records(store: &MemoryStore, tree: TreeId) -> [Vec<(u64, Bytes)>; 2] {
    [store.read_tree(tree).await.unwrap().nodes, buffer_pages(store, tree).await]
}

async fn change(store: &MemoryStore, tree: TreeId, changes: Changes) {
    assert!(store.swap_tree(tree, store.tree_version(tree).await.unwrap(), changes).await.unwrap());
}

/// How many of the rows' labels, and how many of the leaves' lists of positions, a tree's records show.
async fn shown(pair: &Pair, model: &Modelled, lists: &[Bytes]) -> [usize; 2] {
    let records = records(&pair.setup.store, only_tree(pair, "model").await).await.concat();
    let stored = records.iter().map(|(_, record)| &record[..]).collect::<Vec<_>>().concat();
    let pieces: std::collections::HashSet<&[u8]> = stored.windows(8).collect();
    let rows = model.collection.peek(ROWS as u64).await.unwrap();
    [
        rows.iter().filter(|row| pieces.contains(&row.labels[0][..8])).count(),
        lists.iter().filter(|list| pieces.contains(&list[..8])).count(),
    ]
}

#[tokio::test(start_paused = true)]
async fn a_key_takes_the_clear_tree_over_and_then_no_record_shows_a_label_or_a_position() {
    let pair = Pair::new(0);
    let (keyed, keyless) = clients(&pair).await;
    refine(&pair, &keyless, 0).await;
    let (mut lists, mut gap, mut leaf) = (Vec::new(), None, Vec::new());
    let mut visit = |_, placed: engine::Placed<'_>| {
        let here = Some(placed.up_to.map(<[u8]>::to_vec));
        if std::mem::replace(&mut gap, here.clone()) != here {
            lists.push(Positions::new(&std::mem::take(&mut leaf)).0);
        }
        leaf.push(placed.position);
    };
    pair.engine().inspect("model", &[], &mut visit).await.unwrap();
    lists.retain(|list| list.len() >= 8);
    assert!(lists.len() > 20);
    assert_eq!(shown(&pair, &keyed, &lists).await, [ROWS, lists.len()], "the control");
    assert_eq!(clear_trees(&pair).await, 1);

    // Some of the refinement has not been saved yet.
    keyless.query(0, Range::of(90, 95), Order::Any, None).await;
    let before = keyless.collection.leakage("number").await.unwrap();
    assert_eq!(keyed.collection.leakage("number").await.unwrap(), before);
    assert_eq!(shown(&pair, &keyed, &lists).await, [0, 0]);
    assert_eq!((clear_trees(&pair).await, pair.engine().metrics().pivots_discarded), (0, 0));
    pair.restart();
    assert_eq!(keyed.collection.leakage("number").await.unwrap(), before);
    keyed.check_trees(&pair).await;
}

/// Each turn lets one more call to the store succeed, until the takeover gets through.
#[tokio::test(start_paused = true)]
async fn a_takeover_that_is_cut_short_anywhere_loses_no_refinement() {
    let pair = Pair::new(0);
    let (keyed, keyless) = clients(&pair).await;
    refine(&pair, &keyless, 0).await;
    let (before, backup) = (pivots(&keyless).await, pair.setup.store.back_up());
    for (countdown, crash) in (0..).flat_map(|countdown| [(countdown, false), (countdown, true)]) {
        pair.setup.store.restore(&backup);
        pair.restart();
        pair.setup.store.fail_after(countdown, u64::MAX);
        let outcome = keyed.collection.leakage("number").await;
        pair.setup.store.fail_after(0, 0);
        if crash {
            pair.restart();
        }
        pair.engine().check("model").await.unwrap();
        assert_eq!(pivots(&keyed).await, before, "{countdown}");
        keyed.check_trees(&pair).await;
        pair.restart();
        pair.engine().compact("model", true).await.unwrap();
        assert!(only_tree(&pair, "model").await.is_sealed());
        match outcome {
            Ok(_) => return assert!(countdown > 8),
            Err(error) => assert_eq!(error.code(), Code::Storage),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_keyless_query_that_is_under_way_at_the_takeover_is_answered() {
    for delay in [15, 35, 55, 75] {
        let pair = Pair::new(0);
        let (keyed, _) = clients(&pair).await;
        let wire = pair.wire().keyless();
        let slow = keyed.through(&wire.connect(Options::default()).await.unwrap()).await;
        wire.set_round_trip(20);
        let later = async {
            sleep(delay).await;
            keyed.query(0, Range::of(700, 720), Order::Ascending, None).await
        };
        tokio::join!(slow.query(0, Range::of(100, 120), Order::Ascending, None), later);
        keyed.check_trees(&pair).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_clear_tree_beside_a_sealed_one_lasts_only_while_it_is_used() {
    let pair = Pair::new(0);
    let (mut keyed, keyless) = clients(&pair).await;
    refine(&pair, &keyed, 0).await;
    refine(&pair, &keyless, 50).await;
    let mut doomed = keyed.query(0, Range::of(900, 990), Order::Any, None).await.into_iter();
    let sealed = pivots(&keyed).await;
    let mut pass = async |minutes, used| {
        for _ in 0..minutes {
            // Erasing a row is no use of the tree.
            keyed.delete(&[doomed.next().unwrap()]).await;
            sleep(MINUTE).await;
            pair.engine().compact("model", false).await.unwrap();
            if used {
                keyless.query(0, Range::of(50, 59), Order::Any, None).await;
            }
        }
        clear_trees(&pair).await
    };
    assert_eq!(pass(20, true).await, 1);
    assert_eq!(pass(14, false).await, 1);
    assert_eq!(pass(2, false).await, 0);
    assert_eq!(pivots(&keyed).await, sealed);
    refine(&pair, &keyless, 50).await;
}

#[tokio::test(start_paused = true)]
async fn a_clear_tree_that_is_alone_stays_and_upkeep_makes_none() {
    let pair = Pair::new(0);
    let (mut keyed, keyless) = clients(&pair).await;
    refine(&pair, &keyless, 0).await;
    pair.restart();
    pair.engine().compact("model", true).await.unwrap();
    assert_eq!(clear_trees(&pair).await, 1);

    let hits = keyed.query(0, Range::of(0, 100), Order::Any, None).await;
    keyed.delete(&hits).await;
    let report = pair.engine().check("model").await.unwrap();
    assert_eq!((report.pivots, report.sealed), (vec![0], vec![1]));
    pair.engine().compact("model", true).await.unwrap();
    pair.engine().checkpoint().await.unwrap();
    assert!(only_tree(&pair, "model").await.is_sealed());
}

#[tokio::test(start_paused = true)]
async fn made_up_keys_get_a_few_trees_of_their_own_and_leave_the_real_one_alone() {
    for store in [MemoryStore::new(), MemoryStore::shared()] {
        let pair = Pair::with(Setup { store: Arc::new(store), ..Setup::default() });
        let (keyed, _) = clients(&pair).await;
        refine(&pair, &keyed, 0).await;
        let (store, real) = (&pair.setup.store, only_tree(&pair, "model").await);
        let before = records(store, real).await;
        let mut unsaved = Vec::new();
        for byte in 0..24 {
            sleep(1).await;
            let stranger = stranger(&pair, &keyed, byte).await;
            stranger.query(0, Range::of(500, 505), Order::Ascending, None).await;
            unsaved.push(pair.engine().metrics().unsaved_bytes);
            if byte >= 12 {
                pair.engine().checkpoint().await.unwrap();
            }
            if byte >= 18 {
                pair.restart();
            }
            assert!(trees(&pair).await.len() <= 4);
        }
        assert!(unsaved.iter().all(|&bytes| bytes < 5 * unsaved[0]), "{unsaved:?}");
        assert_eq!(trees(&pair).await.len(), 4);
        assert_eq!(records(store, real).await, before);
        keyed.check_trees(&pair).await;

        pair.engine().reindex("model").await.unwrap();
        assert_eq!(trees(&pair).await, []);
        assert_eq!(pivots(&keyed).await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn the_real_key_is_served_even_if_made_up_ones_came_first() {
    let pair = Pair::new(0);
    let (keyed, _) = clients(&pair).await;
    for byte in 0..5 {
        refine(&pair, &stranger(&pair, &keyed, byte).await, 900).await;
        sleep(1).await;
    }
    refine(&pair, &keyed, 0).await;
    let before = pivots(&keyed).await;
    pair.restart();
    assert_eq!((pivots(&keyed).await, trees(&pair).await.len()), (before, 4));
}

#[tokio::test(start_paused = true)]
async fn a_server_can_refuse_keyless_queries() {
    let engine = engine::Options { require_tree_keys: true, ..Default::default() };
    let pair = Pair::with(Setup { engine, ..Setup::default() });
    let (keyed, keyless) = clients(&pair).await;
    let count = failure(keyless.select(0, Range::of(5, 9)).count(QUIET).await);
    for error in [count, failure(keyless.collection.leakage("number").await)] {
        assert_eq!(error.code(), Code::UnsupportedVersion);
        assert!(error.message().contains("no tree key; upgrade the client"), "{error}");
    }
    assert_eq!(keyless.collection.scan().count(QUIET).await.unwrap(), ROWS as u64);
    refine(&pair, &keyed, 0).await;
    assert!(only_tree(&pair, "model").await.is_sealed());
}

#[tokio::test(start_paused = true)]
async fn the_key_goes_only_to_a_server_of_version_2_and_is_never_printed() {
    let pair = Pair::new(0);
    let (model, _) = clients(&pair).await;
    let wire = pair.wire();
    let model = model.through(&wire.connect(Options::default()).await.unwrap()).await;
    for older in [false, true, false] {
        wire.on_request(move |_, request| {
            if let (Request::Hello { features, .. }, true) = (request, older) {
                *features = 0;
            }
            Verdict::Pass
        });
        // The query begins on one connection, and is sent again on the next.
        crate::support::cut_at_reply(&wire, |reply| !matches!(reply, Reply::Welcome { .. }));
        wire.record();
        model.query(0, Range::of(5, 90), Order::Any, None).await;
        pivots(&model).await;
        let requests = wire.requests();
        let after = requests.iter().skip_while(|(_, it)| !matches!(it, Request::Hello { .. }));
        let keys: Vec<_> = after
            .filter_map(|(_, request)| match request {
                Request::Search(search) => Some(search.tree.key.clone()),
                Request::Leakage { tree, .. } => Some(tree.key.clone()),
                _ => None,
            })
            .collect();
        let key = &model.collection.opened().tree_keys[0];
        assert_eq!(keys, vec![(!older).then(|| key.clone()); 2]);
        assert_eq!(format!("{key:?}"), "TreeKey(..)");
    }
}

#[tokio::test(start_paused = true)]
async fn rows_that_were_erased_while_the_tree_was_not_loaded_are_swept_by_its_next_query() {
    let pair = Pair::new(0);
    let (mut keyed, _) = clients(&pair).await;
    refine(&pair, &keyed, 0).await;
    let random = &mut StdRng::seed_from_u64(1);
    // The tree has the first of these as a range of the log, and has not heard of the second.
    keyed.insert(uniform(random, 300).into_iter().map(|level| vec![Some(level)])).await;
    let before = pivots(&keyed).await;
    pair.engine().checkpoint().await.unwrap();
    keyed.insert(uniform(random, 300).into_iter().map(|level| vec![Some(level)])).await;
    let mut scan = keyed.collection.scan().cursor(Order::Any, None).unwrap();
    let hits = crate::support::model::read(&mut scan, None).await.unwrap().0;
    drop(scan);
    keyed.delete(&hits.into_iter().step_by(3).collect::<Vec<_>>()).await;
    pair.restart();
    pair.engine().compact("model", true).await.unwrap();
    pair.engine().check("model").await.unwrap();
    assert_eq!(pivots(&keyed).await, before);
    refine(&pair, &keyed, 70).await;
    keyed.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn a_rekey_gives_each_index_a_new_tree_key() {
    let pair = Pair::new(0);
    let fields = crate::support::model::every_index()[..2].to_vec();
    let model = Modelled::create(&pair.connect().await, fields, 4).await;
    let old = model.collection.opened().tree_keys.clone();
    model.collection.rekey(Default::default(), QUIET).await.unwrap();
    let all = [old, model.collection.opened().tree_keys.clone()].concat();
    let distinct: std::collections::HashSet<_> = all.iter().map(TreeKey::expose).collect();
    assert_eq!(distinct.len(), 4);
}

/// Puts a record's body, changed, under a checksum that fits another id.
fn rewrap((from, stored): &(u64, Bytes), to: u64, flip: Option<usize>) -> (u64, Bytes) {
    let mut body = format::unwrap(*from, stored, "record").unwrap().to_vec();
    flip.into_iter().for_each(|at| body[at] ^= 1);
    (to, format::wrap(to, &[&body]))
}

#[tokio::test(start_paused = true)]
async fn a_record_that_is_altered_swapped_replayed_or_lost_is_an_error_and_never_an_answer() {
    let pair = Pair::new(0);
    let (mut keyed, _) = clients(&pair).await;
    refine(&pair, &keyed, 0).await;
    let (store, tree) = (&pair.setup.store, only_tree(&pair, "model").await);
    let [old_nodes, old_pages] = records(store, tree).await;
    keyed.insert((0..1000).step_by(5).map(|level| vec![Some(level)])).await;
    refine(&pair, &keyed, 0).await;
    let ([nodes, pages], backup) = (records(store, tree).await, store.back_up());

    let of_nodes = |nodes| Changes { nodes, ..Changes::default() };
    let of_pages = |buffers| Changes { buffers, ..Changes::default() };
    let swapped = |all: &[(u64, Bytes)]| {
        vec![rewrap(&all[1], all[2].0, None), rewrap(&all[2], all[1].0, None)]
    };
    let mut cases = vec![
        of_nodes(swapped(&nodes)),
        of_pages(swapped(&pages)),
        of_nodes(vec![rewrap(&nodes[1], nodes[1].0, Some(40))]),
        of_pages(vec![rewrap(&pages[0], pages[0].0, Some(40))]),
        of_pages(vec![rewrap(&nodes[1], pages[0].0, None)]),
        Changes { dead_nodes: vec![nodes[1].0], ..Changes::default() },
        Changes { dead_buffers: vec![pages[0].0], ..Changes::default() },
    ];
    // Every byte of the cover: the watermark, the mark, the age and the counts.
    cases.extend((0..22).map(|at| of_nodes(vec![rewrap(&nodes[0], 0, Some(at))])));
    // An earlier record in the place of a later one, with all the pages that it names.
    let gone = old_nodes.iter().filter(|old| !nodes.iter().any(|new| new.0 == old.0));
    let moved = gone.zip(&nodes[1..]).map(|(old, new)| rewrap(old, new.0, None));
    let replays: Vec<_> = moved.chain([old_nodes[0].clone()]).collect();
    assert!(replays.len() >= 3);
    let replay = |old| Changes { buffers: old_pages.clone(), ..of_nodes(vec![old]) };
    cases.extend(replays.into_iter().map(replay));

    for (case, changes) in cases.into_iter().enumerate() {
        store.restore(&backup);
        let lost = !changes.dead_nodes.is_empty() || !changes.dead_buffers.is_empty();
        change(store, tree, changes).await;
        pair.restart();
        assert!(!lost || pair.engine().check("model").await.is_err(), "{case}");
        let mut all = keyed.select(0, Range::of(0, 999)).cursor(Order::Any, None).unwrap();
        let error = failure(crate::support::model::read(&mut all, None).await);
        assert!(error.code() == Code::Storage && error.message().contains("reindex"), "{case}");
    }

    // A whole earlier checkpoint is a true tree, which catches up with the log.
    change(store, tree, Changes { clear: true, buffers: old_pages, ..of_nodes(old_nodes) }).await;
    pair.restart();
    refine(&pair, &keyed, 30).await;
    keyed.check_trees(&pair).await;
}

#[tokio::test(start_paused = true)]
async fn one_server_takes_over_what_another_has_refined_and_not_yet_saved() {
    let store = Arc::new(MemoryStore::shared());
    let [first, mut second] =
        [0, 1].map(|seed| Pair::with(Setup { seed, store: store.clone(), ..Setup::default() }));
    second.key = first.key.clone();
    let (_, keyless) = clients(&first).await;
    let keyed = keyless.through(&second.connect().await).await;
    keyless.query(0, Range::of(300, 310), Order::Any, None).await;
    let before = pivots(&keyless).await;
    assert_eq!((pivots(&keyed).await, clear_trees(&second).await), (before, 0));
    for from in [0, 40, 80] {
        tokio::join!(refine(&first, &keyless, from), refine(&second, &keyed, from + 20));
    }
    keyed.check_trees(&first).await;
    assert_eq!(first.engine().check("model").await.unwrap().sealed, [1]);
}
