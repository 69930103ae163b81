//! What every store must do. To test another store, call [`run`] with an empty one.

use crate::support::Random;
use futures_util::future::join_all;
use pope_core::Result;
use pope_core::protocol::{Bytes, Mark};
use pope_core::store::{
    Append, Appended, Changes, Checkpoint, CollectionKey, Extent, Lane, LeaseQueue, LeaseStep,
    Leases, MemoryStore, Page, RECEIPT_BYTES, Receipt, Removal, Store, TreeId,
};
use std::sync::Arc;

/// The mark that every collection holds.
pub const ANY: Mark = Mark { step: 0, branch: 0 };

pub async fn run(store: Arc<dyn Store>) -> Result<()> {
    the_catalog_keeps_versions_and_never_reuses_a_key(&*store).await?;
    an_append_is_repeated_stale_or_done(&*store).await?;
    of_appends_checked_against_one_count_of_rows_one_is_done(&*store).await?;
    concurrent_appends_fill_the_log_once_each(&store).await?;
    pages_are_found_by_position_and_swapped_exactly(&*store).await?;
    a_tree_moves_only_from_its_version(&*store).await?;
    the_trees_of_an_index_are_kept_and_removed_apart(&*store).await?;
    pruning_and_removal_take_only_what_they_name(&*store).await?;
    each_change_gives_a_mark_that_only_its_collection_holds(&*store).await?;
    deletes_are_recorded_with_their_replacements_until_they_expire(&store).await?;
    crate::inbox::conforms(&store).await?;
    for seed in 0..3 {
        random_calls_agree_with_the_model(&*store, seed).await?;
    }
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_memory_store_conforms() -> Result<()> {
    servers_queue_in_order_of_arrival(&MemoryStore::shared()).await?;
    run(Arc::new(MemoryStore::shared())).await
}

pub fn page(first: u64, count: u32, rows: impl Into<Bytes>) -> Page {
    Page { first, count, labels: format!("labels of {count}").into(), rows: rows.into() }
}

pub fn append(collection: CollectionKey, id: u64, rows: Vec<Page>) -> Append {
    let receipt = Receipt { outcome: id.to_string().into(), expires: Some(1000) };
    let id = u128::from(id).to_be_bytes();
    Append {
        collection,
        known: ANY,
        removal_expires: 1000,
        version: 1,
        if_deletes: None,
        if_rows: None,
        epoch: 1,
        rows,
        deletes: vec![],
        id,
        receipt,
        forget: vec![],
        inbox: None,
    }
}

pub fn lane(collection: CollectionKey, number: u32) -> Lane {
    Lane { collection, number }
}

fn done(rows: u64, deletes: u64) -> Appended {
    Appended::Done { head: Extent { rows, deletes }, mark: ANY }
}

/// An outcome without its mark, which is random.
fn unmarked(appended: Appended) -> Appended {
    match appended {
        Appended::Done { head, .. } => done(head.rows, head.deletes),
        other => other,
    }
}

async fn each_change_gives_a_mark_that_only_its_collection_holds(store: &dyn Store) -> Result<()> {
    let created = store.create("marks", Bytes::new()).await?;
    let (key, mut marks) = (created.key, vec![created.mark]);
    let write = |id, known| Append { known, ..append(key, id, vec![page(0, 3, "")]) };
    for id in 0..3 {
        let Appended::Done { mark, .. } = store.append(write(id, marks[id as usize])).await? else {
            panic!("the mark was refused")
        };
        marks.push(mark);
    }
    assert!(store.swap_entry(key, 1, None, Bytes::new(), marks[3]).await?);
    let last = store.entry("marks").await?.unwrap().mark;
    marks.push(last);
    assert!(marks.iter().map(|mark| mark.step).eq([1, 4, 7, 10, 11]));
    // One writer's changes are one branch, so the history does not grow with each.
    assert!(marks[1..].iter().all(|mark| mark.branch == last.branch));
    for mark in marks {
        assert_eq!(store.latest(key, mark).await?.map(|latest| latest.mark), Some(last));
    }

    let tree = TreeId::clear(key, 1, 0);
    let old = store.list_pages(lane(key, 1), 0, 1).await?;
    for known in [Mark { step: 12, ..last }, Mark { branch: !last.branch, ..last }] {
        assert_eq!(store.latest(key, known).await?, None);
        assert_eq!(store.append(Append { version: 2, ..write(9, known) }).await?, Appended::Stale);
        assert!(!store.swap_entry(key, 2, None, Bytes::new(), known).await?);
        assert!(!store.swap_pages(lane(key, 1), &old, vec![page(0, 3, "")], known).await?);
        assert!(!store.swap_tree(tree, 0, Changes { known, ..Changes::default() }).await?);
        store.prune(key, 9, &[], 0, known).await?;
        assert_eq!(store.lane_end(lane(key, 1)).await?, 9);
    }
    assert!(
        store.swap_tree(tree, 0, Changes { known: last, skip: 40, ..Changes::default() }).await?
    );
    assert_eq!(store.tree_version(tree).await?, 41);
    Ok(())
}

async fn deletes_are_recorded_with_their_replacements_until_they_expire(
    store: &Arc<dyn Store>,
) -> Result<()> {
    let key = store.create("removals", Bytes::new()).await?.key;
    let insert = |id| append(key, id, vec![page(0, 5, "")]);
    let delete = Append { deletes: vec![page(0, 2, "")], ..append(key, 9, vec![]) };
    store.append(delete).await?;
    // Among inserts, with which it may share a commit.
    let update = Append { deletes: vec![page(0, 5, "")], removal_expires: 2000, ..insert(2) };
    let writes = [insert(0), insert(1), update, insert(3)];
    let Appended::Done { head, .. } =
        join_all(writes.map(|it| store.append(it))).await.remove(2)?
    else {
        panic!("the update was refused")
    };
    let deleted = Removal { deletes: 0..2, replaced_by: None, expires: 1000 };
    let replaced = [Removal { deletes: 2..7, replaced_by: Some(head.rows - 5), expires: 2000 }];
    assert_eq!(store.removals(key, 1, 1).await?, [deleted]);
    assert_eq!(store.removals(key, 2, 9).await?, replaced);
    store.prune(key, 0, &[], 1001, ANY).await?;
    assert_eq!(store.removals(key, 0, 9).await?, replaced);
    store.remove(key).await?;
    assert_eq!(store.removals(key, 0, 9).await?, []);
    Ok(())
}

async fn the_catalog_keeps_versions_and_never_reuses_a_key(store: &dyn Store) -> Result<()> {
    for name in ["a_", "a/b", "Z", "a-", "a.b"] {
        store.create(name, "record".into()).await?;
    }
    assert_eq!(store.names("", usize::MAX).await?, ["Z", "a-", "a.b", "a/b", "a_"]);
    assert_eq!(store.names("a-", 2).await?, ["a.b", "a/b"]);

    let first = store.create("z", "first".into()).await?;
    assert_eq!((first.version, first.head), (1, Extent::default()));
    assert_eq!(store.create("z", "second".into()).await?, first);
    assert!(!store.swap_entry(first.key, 2, None, "no".into(), ANY).await?);
    assert!(!store.swap_entry(first.key, 1, Some(1), "no".into(), ANY).await?);
    assert!(store.swap_entry(first.key, 1, Some(0), "next".into(), ANY).await?);
    assert_eq!(
        store.entry("z").await?.map(|entry| (entry.version, entry.record)),
        Some((2, "next".into()))
    );

    store.remove(first.key).await?;
    store.remove(first.key).await?;
    assert_eq!(store.entry("z").await?, None);
    assert!(!store.swap_entry(first.key, 2, None, "no".into(), ANY).await?);
    assert_ne!(store.create("z", Bytes::new()).await?.key, first.key);
    Ok(())
}

async fn of_appends_checked_against_one_count_of_rows_one_is_done(store: &dyn Store) -> Result<()> {
    let key = store.create("if_rows", Bytes::new()).await?.key;
    let write = |id, if_rows| Append { if_rows, ..append(key, id, vec![page(0, 2, "a")]) };
    let racing = (1..=8).map(|id| store.append(write(id, Some(0))));
    let mut outcomes = futures_util::future::try_join_all(racing).await?;
    outcomes.retain(|outcome| *outcome != Appended::Stale);
    assert_eq!(Vec::from_iter(outcomes.into_iter().map(unmarked)), [done(2, 0)]);
    // One that shares a commit with an earlier append must see that one's rows.
    let (plain, checked) =
        tokio::join!(store.append(write(9, None)), store.append(write(10, Some(2))));
    assert_eq!([plain?, checked?].map(unmarked), [done(4, 0), Appended::Stale]);
    assert_eq!(unmarked(store.append(write(10, Some(4))).await?), done(6, 0));
    assert!(matches!(store.append(write(10, Some(4))).await?, Appended::Repeated { .. }));

    let (map, clear) = (TreeId::of_keys(key, 1), store.count_clear_trees().await?);
    let changes = Changes { nodes: vec![(0, "manifest".into())], ..Changes::default() };
    assert!(store.swap_tree(map, 0, changes).await?);
    assert_eq!((store.trees(key).await?, store.count_clear_trees().await?), (vec![map], clear));
    Ok(())
}

async fn an_append_is_repeated_stale_or_done(store: &dyn Store) -> Result<()> {
    let key = store.create("append", Bytes::new()).await?.key;
    let write = |id| append(key, id, vec![page(0, 2, "a"), page(2, 3, "b")]);
    assert_eq!(unmarked(store.append(write(1)).await?), done(5, 0));
    let update = |id| Append { if_deletes: Some(0), deletes: vec![page(0, 4, "")], ..write(id) };
    assert_eq!(unmarked(store.append(update(2)).await?), done(10, 4));
    assert_eq!(unmarked(store.append(update(3)).await?), Appended::Stale);
    assert_eq!(unmarked(store.append(Append { version: 2, ..write(3) }).await?), Appended::Stale);
    let head = Extent { rows: 10, deletes: 4 };
    assert_eq!(
        unmarked(store.append(Append { version: 2, ..update(2) }).await?),
        Appended::Repeated { outcome: "2".into(), head }
    );
    assert_eq!(store.entry("append").await?.unwrap().head, head);
    assert_eq!(store.pages_at(lane(key, 1), &[9], 1).await?, [page(7, 3, "b")]);
    assert_eq!(store.lane_end(lane(key, Lane::DELETES)).await?, 4);

    let lasting = Append {
        receipt: Receipt { outcome: "memo".into(), expires: None },
        ..append(key, 3, vec![])
    };
    let before = store.receipt_bytes(key).await?;
    assert_eq!(unmarked(store.append(lasting.clone()).await?), done(10, 4));
    assert_eq!(store.receipt_bytes(key).await?, before + RECEIPT_BYTES + 4);
    store
        .append(Append { forget: vec![write(1).id, lasting.id], ..append(key, 4, vec![]) })
        .await?;
    assert_eq!(unmarked(store.append(write(1)).await?), done(15, 4));
    store.prune(key, 0, &[], 1000, ANY).await?;
    assert!(matches!(unmarked(store.append(write(1)).await?), Appended::Repeated { .. }));
    store.prune(key, 0, &[], 1001, ANY).await?;
    assert_eq!(unmarked(store.append(write(1)).await?), done(20, 4));
    assert!(matches!(unmarked(store.append(lasting).await?), Appended::Repeated { .. }));
    Ok(())
}

async fn concurrent_appends_fill_the_log_once_each(store: &Arc<dyn Store>) -> Result<()> {
    let key = store.create("concurrent", Bytes::new()).await?.key;
    let writers = (0..128).map(|n| {
        let (store, id) = (store.clone(), n / 2);
        tokio::spawn(async move {
            (id, store.append(append(key, id, vec![page(0, 3, id.to_string())])).await)
        })
    });
    let mut ends = Vec::new();
    for outcome in join_all(writers).await {
        let (id, appended) = outcome.unwrap();
        match appended? {
            Appended::Done { head, .. } => {
                let found = store.pages_at(lane(key, 1), &[head.rows - 1], 1).await?;
                assert_eq!(found, [page(head.rows - 3, 3, id.to_string())]);
                ends.push(head.rows);
            }
            Appended::Repeated { outcome, .. } => assert_eq!(outcome, id.to_string()),
            Appended::Stale | Appended::InboxRefused => panic!("nothing changed the entry"),
        }
    }
    ends.sort_unstable();
    assert!(ends.into_iter().eq((1..=64).map(|n| 3 * n)));
    Ok(())
}

async fn pages_are_found_by_position_and_swapped_exactly(store: &dyn Store) -> Result<()> {
    let key = store.create("pages", Bytes::new()).await?.key;
    let pages = [page(0, 4, "a"), page(4, 1, vec![7; 1 << 20]), page(5, 5, ""), page(10, 2, "d")];
    let (log, infos) = (lane(key, 1), pages.each_ref().map(Page::info));
    store.append(append(key, 1, pages.to_vec())).await?;
    store.archive(log, 12).await?;
    assert!(store.pages_at(log, &[0, 3, 4, 9, 11, 12, u64::MAX], usize::MAX).await? == pages);
    let some = store.pages_at(log, &[4, 5, 10], 0).await?;
    assert!(!some.is_empty() && pages[1..].starts_with(&some));
    assert_eq!(store.labels_in(log, 3..5).await?, [page(0, 4, ""), page(4, 1, "")]);
    assert_eq!(store.labels_in(log, 11..u64::MAX).await?, [page(10, 2, "")]);
    assert_eq!(store.labels_in(log, 2..2).await?, []);
    assert_eq!(store.list_pages(log, 4, 2).await?, infos[1..3]);
    assert_eq!((store.lane_end(log).await?, store.lane_end(lane(key, 2)).await?), (12, 0));

    let merged = || vec![page(4, 6, "merged")];
    for wrong in
        [&infos[1..2], &infos[..3], &infos[1..], &[], &[page(4, 1, "other").info(), infos[2]]]
    {
        assert!(!store.swap_pages(log, wrong, merged(), ANY).await?);
    }
    assert!(store.swap_pages(log, &infos[1..3], merged(), ANY).await?);
    assert_eq!(
        store.list_pages(log, 0, usize::MAX).await?,
        [infos[0], merged()[0].info(), infos[3]]
    );
    assert!(store.swap_pages(lane(key, 2), &[], vec![page(0, 7, "staged")], ANY).await?);
    assert_eq!(
        (store.lane_end(lane(key, 2)).await?, store.entry("pages").await?.unwrap().head.rows),
        (7, 12)
    );
    Ok(())
}

async fn a_tree_moves_only_from_its_version(store: &dyn Store) -> Result<()> {
    let tree = TreeId::clear(store.create("tree", Bytes::new()).await?.key, 1, 0);
    let (top, item) = (u64::MAX >> 1, |id: u64, text: &'static str| (id, Bytes::from(text)));
    assert_eq!(store.read_tree(tree).await?, Checkpoint::default());
    let first = Changes {
        nodes: vec![item(top, "top"), item(0, "root"), item(1, "")],
        buffers: vec![item(1, "x"), item(top, "y")],
        ..Changes::default()
    };
    let racers = join_all((0..4).map(|_| store.swap_tree(tree, 0, first.clone()))).await;
    assert_eq!(racers.into_iter().filter(|won| *won.as_ref().unwrap()).count(), 1);

    let second = Changes {
        nodes: vec![item(0, "new")],
        dead_nodes: vec![1],
        dead_buffers: vec![1],
        ..Changes::default()
    };
    assert!(!store.swap_tree(tree, 2, second.clone()).await?);
    assert!(store.swap_tree(tree, 1, second).await?);
    assert_eq!(
        store.read_tree(tree).await?,
        Checkpoint { version: 2, nodes: vec![item(0, "new"), item(top, "top")] }
    );
    assert_eq!(
        store.read_buffers(tree, &[top, 1, top]).await?,
        [Some("y".into()), None, Some("y".into())]
    );
    assert_eq!(
        store.read_nodes(tree, &[top, 1, 0]).await?,
        Checkpoint { version: 2, nodes: vec![item(top, "top"), item(0, "new")] }
    );
    assert_eq!(store.read_nodes(tree, &[]).await?, Checkpoint { version: 2, nodes: Vec::new() });
    assert_eq!(store.read_nodes(TreeId { index: 1, ..tree }, &[0]).await?, Checkpoint::default());
    assert_eq!(store.tree_version(TreeId { index: 1, ..tree }).await?, 0);

    assert!(
        store
            .swap_tree(
                tree,
                2,
                Changes { clear: true, nodes: vec![item(5, "alone")], ..Changes::default() }
            )
            .await?
    );
    assert_eq!(
        store.read_tree(tree).await?,
        Checkpoint { version: 3, nodes: vec![item(5, "alone")] }
    );
    assert_eq!(store.read_buffers(tree, &[top]).await?, [None]);
    Ok(())
}

async fn the_trees_of_an_index_are_kept_and_removed_apart(store: &dyn Store) -> Result<()> {
    let (key, before) =
        (store.create("trees", Bytes::new()).await?.key, store.count_clear_trees().await?);
    let clear = TreeId::clear(key, 1, 15);
    let trees = [0, 1, (1 << TreeId::NAME_BITS) - 1].map(|name| TreeId { name, ..clear });
    for tree in trees {
        let item = |id| (id, Bytes::from(tree.name.to_string()));
        let (nodes, buffers) = (vec![item(0)], vec![item(9), item(tree.name)]);
        assert!(store.swap_tree(tree, 0, Changes { nodes, buffers, ..Changes::default() }).await?);
    }
    assert_eq!(store.trees(key).await?, trees);
    assert_eq!(store.buffer_ids(trees[1]).await?, [1, 9]);
    assert_eq!(store.count_clear_trees().await?, before + 1);

    assert!(!store.remove_tree(clear, 2).await?);
    assert!(store.remove_tree(clear, 1).await?);
    assert_eq!(store.trees(key).await?, trees[1..]);
    assert_eq!(store.count_clear_trees().await?, before);
    assert!(!store.swap_tree(clear, 1, Changes::default()).await?);
    assert!(store.swap_tree(clear, 0, Changes::default()).await?);
    assert_eq!(store.read_tree(clear).await?, Checkpoint { version: 1, nodes: Vec::new() });
    assert_eq!(store.read_buffers(clear, &[9]).await?, [None]);
    assert_eq!(store.read_buffers(trees[1], &[9]).await?, [Some("1".into())]);

    // A change that races a removal must not come back as a whole tree.
    for _ in 0..20 {
        let version = store.tree_version(clear).await?;
        if version == 0 {
            assert!(store.swap_tree(clear, 0, Changes::default()).await?);
            continue;
        }
        let (removed, swapped) = tokio::join!(
            store.remove_tree(clear, version),
            store.swap_tree(clear, version, Changes::default())
        );
        assert_ne!(removed?, swapped?);
    }
    store.remove(key).await?;
    assert_eq!(store.trees(key).await?, []);
    Ok(())
}

async fn pruning_and_removal_take_only_what_they_name(store: &dyn Store) -> Result<()> {
    let [key, other] = [
        store.create("pruned", Bytes::new()).await?.key,
        store.create("other", Bytes::new()).await?.key,
    ];
    let tree = |collection, epoch| TreeId::clear(collection, u32::max(epoch, 1), 0);
    for (collection, epoch) in (0..5).flat_map(|epoch| [(key, epoch), (other, epoch)]) {
        store.swap_pages(lane(collection, epoch), &[], vec![page(0, 1, "row")], ANY).await?;
        store.swap_tree(tree(collection, epoch), 0, Changes::default()).await?;
    }
    let left = async |collection| {
        let mut found = Vec::new();
        for epoch in 0..5 {
            found.push((
                store.lane_end(lane(collection, epoch)).await?,
                store.tree_version(tree(collection, epoch)).await?,
            ));
        }
        Result::<_>::Ok(found)
    };
    store.prune(key, 4, &[2], 0, ANY).await?;
    assert_eq!(left(key).await?, [(1, 0), (0, 0), (1, 1), (0, 0), (1, 1)]);
    store.remove(key).await?;
    assert_eq!(
        unmarked(store.append(append(key, 1, vec![page(0, 1, "")])).await?),
        Appended::Stale
    );
    assert!(!store.swap_pages(lane(key, 1), &[], vec![page(0, 1, "")], ANY).await?);
    assert!(!store.swap_tree(tree(key, 1), 0, Changes::default()).await?);
    assert_eq!(left(key).await?, [(0, 0); 5]);
    store.reclaim().await?;
    assert_eq!(left(other).await?, [(1, 1); 5]);
    // Its lanes run past its head, which a store that is opened again may take for damage.
    store.remove(other).await
}

pub async fn servers_queue_in_order_of_arrival(store: &(impl Store + Leases)) -> Result<()> {
    use LeaseStep::{Join, Look, Remove};
    let collection = store.create("line", Bytes::new()).await?.key;
    let (tree, big) = (TreeId::clear(collection, 1, 0), u64::MAX);
    for (step, servers, moves) in [
        (Look, vec![], 0),
        (Join(big), vec![big], 1),
        (Join(2), vec![big, 2], 1),
        (Join(1), vec![big, 2, 1], 1),
        (Join(2), vec![big, 2, 1], 1),
        (Join(big), vec![big, 2, 1], 2),
        (Remove(big), vec![2, 1], 3),
        (Remove(1), vec![2], 4),
        (Look, vec![2], 4),
        (Remove(2), vec![], 5),
        (Join(1), vec![1], 6),
    ] {
        assert_eq!(store.queue(tree, step).await?, LeaseQueue { servers, moves }, "{step:?}");
    }
    assert_eq!(store.queue(TreeId { index: 1, ..tree }, Look).await?, LeaseQueue::default());
    Ok(())
}

async fn random_calls_agree_with_the_model(store: &dyn Store, seed: u64) -> Result<()> {
    let (model, name) = (MemoryStore::new(), format!("random{seed}"));
    let mut traces = Vec::new();
    for store in [store, &model] {
        let (mut random, mut trace) = (Random(seed), Vec::new());
        for step in 0..400 {
            trace.push(random_call(store, &name, step, &mut random).await?);
        }
        traces.push(trace);
    }
    for (step, (found, expected)) in traces[0].iter().zip(&traces[1]).enumerate() {
        assert_eq!(found, expected, "seed {seed}, step {step}");
    }
    Ok(())
}

/// Makes one call, and describes its result.
async fn random_call(
    store: &dyn Store,
    name: &str,
    step: u64,
    random: &mut Random,
) -> Result<String> {
    let entry = store.create(name, Bytes::new()).await?;
    let (key, text) = (entry.key, Bytes::from(step.to_string()));
    let (log, tree) = (lane(key, 1), TreeId::clear(key, 1, random.below(2) as u8));
    let (from, few) = (random.below(entry.head.rows + 2), random.below(6));
    let show = |result: &dyn std::fmt::Debug| format!("{result:?} at {:?}", entry.head);
    Ok(match random.below(100) {
        0..5 => show(&store.archive(log, from).await?),
        5..30 => {
            let write = append(key, random.below(80), vec![page(0, few as u32 + 1, text)]);
            let forget = vec![u128::from(random.below(80)).to_be_bytes()];
            show(&unmarked(store.append(Append { forget, ..write }).await?))
        }
        30..40 => {
            show(&store.pages_at(log, &[from, from + few, from + 3 * few], usize::MAX).await?)
        }
        40..50 => show(&store.labels_in(log, from..from + 2 * few).await?),
        50..65 => {
            let old = store.list_pages(log, from, few as usize).await?;
            let Some((first, last)) = old.first().zip(old.last()) else { return Ok(show(&old)) };
            let new = vec![page(first.first, (last.end() - first.first) as u32, text)];
            show(&(
                store.swap_pages(log, &old[random.below(5) as usize / 4..], new, ANY).await?,
                old,
            ))
        }
        65..85 => {
            let version = store.tree_version(tree).await? + u64::from(few == 0);
            let (nodes, buffers) = (vec![(few, text.clone())], vec![(step, text)]);
            let (dead_nodes, dead_buffers) =
                (vec![(few + 1) % 6], vec![random.below(step + 1).wrapping_sub(1) >> 1]);
            let changes = Changes {
                clear: random.below(20) == 0,
                nodes,
                dead_nodes,
                buffers,
                dead_buffers,
                ..Changes::default()
            };
            show(&store.swap_tree(tree, version, changes).await?)
        }
        85..97 => show(&(
            store.read_tree(tree).await?,
            store.read_nodes(tree, &[5, few, 0]).await?,
            store.receipt_bytes(key).await?,
            store.read_buffers(tree, &Vec::from_iter(0..step)).await?,
        )),
        97 => show(&store.prune(key, 1, &[], 2000, ANY).await?),
        98 => show(&store.reclaim().await?),
        _ => show(&store.remove(key).await?),
    })
}
