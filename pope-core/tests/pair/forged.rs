//! Stored records that are wrong under a checksum that fits, as a faulty server could write them.

use crate::support::{
    Pair, QUIET, buffer_pages, definition, insert_numbers, numbered_fields, numbers,
};
use pope_core::client::Collection;
use pope_core::client::query::Order;
use pope_core::protocol::{Bytes, Epoch, Rekey, Reply, Request, varint};
use pope_core::schema::Bounds;
use pope_core::store::{Changes, Store, TreeId, format};
use pope_core::{Code, Result};
use std::cell::Cell;
use std::sync::Once;

const NAME: &str = "numbers";
const EXTREMES: [u64; 5] = [0, 3, 1 << 40, u64::MAX - 1, u64::MAX];

/// A collection with deletes, a saved tree of several leaves, and rows that are in no leaf yet.
/// The tree is in clear, since a sealed one cannot be forged.
async fn refined() -> (Pair, TreeId) {
    let (pair, fields) = (Pair::new(0), definition(numbered_fields(), Some(4)));
    let db = pair.connect_keyless().await;
    let collection = db.collection(NAME, Some(&fields), None).await.unwrap();
    insert_numbers(&collection, 0..24, 0).await.unwrap();
    delete(&collection, 1).await.unwrap();
    collection.quantile("n", 0.5, QUIET).await.unwrap();
    insert_numbers(&collection, 0..4, 0).await.unwrap();
    collection.leakage("n").await.unwrap();
    pair.engine().checkpoint().await.unwrap();
    let key = pair.setup.store.entry(NAME).await.unwrap().unwrap().key;
    (pair, TreeId::clear(key, 1, 0))
}

async fn delete(collection: &Collection, position: u64) -> Result<u64> {
    let mut writer = collection.deleter();
    writer.delete(vec![position], QUIET).await?;
    writer.finish(QUIET).await
}

/// The record with the varint at `at` replaced, where a negative `at` counts from the end.
fn forge(id: u64, stored: &Bytes, at: isize, number: u64) -> Bytes {
    let body = format::unwrap(id, stored, "record").unwrap();
    let (before, mut after) = body.split_at(at.rem_euclid(body.len() as isize) as usize);
    let mut forged = Vec::new();
    varint::put(&mut forged, number);
    varint::take(&mut after);
    format::wrap(id, &[before, &forged, after])
}

/// Restarts the server and makes every kind of call. Any may fail, but none may panic or hang.
async fn use_everything(pair: &Pair) {
    pair.restart();
    let panics = panics_here();
    let _ = pair.engine().check(NAME).await;
    // A client ends its connection at the first lie, so each call has its own.
    for call in 0..8 {
        // The later ones have the tree key, and so take the tree over.
        let db = if call == 0 { pair.connect_keyless().await } else { pair.connect().await };
        let outcome = async {
            let collection = db.collection(NAME, None, None).await?;
            let range = collection.select("n", &Bounds::new().gte(3).lt(20))?;
            match call {
                0 => range.count(QUIET).await.map(drop),
                1 => collection.leakage("n").await.map(drop),
                2 => insert_numbers(&collection, 0..8, 0).await.map(drop),
                3 => delete(&collection, 7).await.map(drop),
                4 => range.cursor(Order::Descending, None)?.next(Some(1), QUIET).await.map(drop),
                5 => collection.quantile("n", 0.9, QUIET).await.map(drop),
                6 => pair.engine().compact(NAME, true).await,
                _ => fence_writes(&collection).await,
            }
        };
        assert!(!outcome.await.is_err_and(|error| error.code() == Code::Timeout));
    }
    let _ = pair.engine().checkpoint().await;
    assert_eq!(panics_here(), panics);
}

/// Begins or resumes a rekey, and tries to commit it with nothing copied.
async fn fence_writes(collection: &Collection) -> Result<()> {
    let (link, target) = (collection.link(), &collection.opened().target);
    let Reply::Collection(info) = link.request(Request::Open { name: NAME.into() }).await? else {
        panic!("not a collection")
    };
    let Epoch { settings, header, .. } = info.current;
    let epoch = info.pending.map_or(info.next_epoch, |pending| pending.number);
    let begin = Rekey::Begin { old: header.clone(), settings, header };
    for step in [begin, Rekey::Commit { fence: true }] {
        link.request(Request::Rekey { target: target.clone(), epoch, step }).await?;
    }
    Ok(())
}

/// The panics on this thread since the first call, with those that the runtime caught in a task.
fn panics_here() -> u32 {
    thread_local!(static PANICS: Cell<u32> = const { Cell::new(0) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    PANICS.get()
}

#[tokio::test(start_paused = true)]
async fn no_number_in_a_catalog_entry_crashes_the_server() {
    // The id and the sealed header are opaque; the numbers lie after each.
    for at in (16..24).chain(-8..0) {
        for (number, rekeying) in EXTREMES.into_iter().flat_map(|n| [(n, false), (n, true)]) {
            let (pair, tree) = refined().await;
            if rekeying {
                fence_writes(&numbers(&pair.connect().await).await).await.unwrap();
            }
            let store = &pair.setup.store;
            let entry = store.entry(NAME).await.unwrap().unwrap();
            let record = forge(0, &entry.record, at, number);
            assert!(
                store
                    .swap_entry(tree.collection, entry.version, None, record, entry.mark)
                    .await
                    .unwrap()
            );
            use_everything(&pair).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_number_in_an_index_crashes_the_server_and_reindex_mends_each() {
    for at in -40..40 {
        for (number, in_buffers) in EXTREMES.into_iter().flat_map(|n| [(n, false), (n, true)]) {
            if in_buffers && !(0..8).contains(&at) {
                continue;
            }
            let (pair, tree) = refined().await;
            forge_tree(&pair, tree, in_buffers, |id, stored| forge(id, stored, at, number)).await;
            use_everything(&pair).await;
            pair.engine().reindex(NAME).await.unwrap();
            assert_eq!(pair.engine().check(NAME).await.unwrap().rows, 34, "{number} at {at}");
        }
    }
}

/// Changes every buffer page of a tree, or else its root.
async fn forge_tree(
    pair: &Pair,
    tree: TreeId,
    in_buffers: bool,
    change: impl Fn(u64, &Bytes) -> Bytes,
) {
    let store = &pair.setup.store;
    let (checkpoint, mut changes) = (store.read_tree(tree).await.unwrap(), Changes::default());
    if in_buffers {
        let pages = buffer_pages(store, tree).await;
        changes.buffers.extend(pages.iter().map(|(id, page)| (*id, change(*id, page))));
    } else {
        changes.nodes.push((0, change(0, &checkpoint.nodes[0].1)));
    }
    assert!(store.swap_tree(tree, checkpoint.version, changes).await.unwrap());
}
