//! What the SQLite store promises beyond the trait.

use crate::conformance::{self, ANY, append, lane, page};
use crate::support::{Random, any_file_holds, eventually, files};
use futures_util::FutureExt;
use futures_util::future::join_all;
use pope_core::protocol::Bytes;
use pope_core::store::{Appended, Changes, Page, Store, TreeId};
use pope_core::{Code, Result};
use pope_server::store::SqliteStore;
use std::collections::BTreeSet;
use std::sync::Arc;
use tempfile::TempDir;

async fn open() -> Result<(TempDir, SqliteStore, u64)> {
    let folder = TempDir::new().unwrap();
    let store = SqliteStore::open(folder.path())?;
    let key = store.create("c", "<record>".into()).await?.key;
    Ok((folder, store, key))
}

fn size(folder: &TempDir, name: &str) -> u64 {
    folder.path().join(name).metadata().unwrap().len()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sqlite_store_conforms() -> Result<()> {
    let folder = TempDir::new().unwrap();
    conformance::run(Arc::new(SqliteStore::open(folder.path())?)).await?;
    SqliteStore::open(folder.path())?.verify().await
}

#[tokio::test]
async fn a_failing_append_leaves_nothing_and_does_not_fail_its_group() -> Result<()> {
    let (_folder, store, key) = open().await?;
    // SQLite cannot store the second page's position, so the append fails after writing the first.
    let pages = |id| [page(0, 1, "good"), page(if id % 10 == 5 { 1 << 63 } else { 1 }, 1, "next")];
    let outcomes =
        join_all((0..100).map(|id| store.append(append(key, id, pages(id).into())))).await;
    for (id, outcome) in outcomes.into_iter().enumerate() {
        let outcome = outcome.map(|appended| matches!(appended, Appended::Done { .. }));
        assert_eq!(
            outcome.map_err(|error| error.code()),
            if id % 10 == 5 { Err(Code::Storage) } else { Ok(true) }
        );
    }
    assert!(store.list_pages(lane(key, 1), 0, 999).await?.iter().map(|page| page.first).eq(0..180));
    Ok(())
}

#[tokio::test]
async fn reclaim_leaves_no_replaced_byte_in_any_file() -> Result<()> {
    let (folder, store, key) = open().await?;
    let (mut random, log) = (Random(3), lane(key, 1));
    let tree = TreeId::clear(key, 1, 0);
    // Mixed sizes make SQLite move records between its pages, which is what can leave copies.
    let mut marked = |mark: u64| {
        let most = [20, 300, 1000, 5000][mark as usize % 4];
        Bytes::from(format!("[{mark:06}]").repeat(2 + random.below(most) as usize))
    };
    let pages: Vec<Page> = (0..600).map(|n| page(n, 1, marked(n))).collect();
    store.append(append(key, 0, pages.clone())).await?;
    let buffers = (600..1200).map(|n| (n, marked(n))).collect();
    store.swap_tree(tree, 0, Changes { buffers, ..Changes::default() }).await?;
    let mut live: BTreeSet<u64> = (0..1200).collect();
    for (step, n) in (0..400).map(|step| (step, step * 277 % 600)) {
        assert!(
            store
                .swap_pages(
                    log,
                    &[pages[n as usize].info()],
                    vec![page(n, 1, marked(n + 2001))],
                    ANY
                )
                .await?
        );
        store
            .swap_tree(
                tree,
                step + 1,
                Changes { dead_buffers: vec![n + 600], ..Changes::default() },
            )
            .await?;
        live.retain(|mark| ![n, n + 600].contains(mark));
        live.insert(n + 2001);
    }
    store.swap_entry(key, 1, None, "another".into(), ANY).await?;
    store.reclaim().await?;

    let all = files(folder.path()).into_values().flatten().collect::<Vec<u8>>();
    let marks = all.windows(8).filter(|window| window[0] == b'[' && window[7] == b']');
    let found: BTreeSet<u64> =
        marks.filter_map(|mark| str::from_utf8(&mark[1..7]).ok()?.parse().ok()).collect();
    assert_eq!(Vec::from_iter(found.symmetric_difference(&live)), [&0; 0]);
    assert!(!any_file_holds(folder.path(), b"<record>"));

    store.remove(key).await?;
    store.reclaim().await?;
    assert!(size(&folder, "pope.db") < 200_000 && size(&folder, "pope.db-wal") == 0);
    Ok(())
}

#[tokio::test]
async fn the_wal_stays_bounded_under_steady_writes_and_empties_when_they_stop() -> Result<()> {
    let (folder, store, key) = open().await?;
    let (mut random, mut payload) = (Random(4), 0);
    for id in 0..1000 {
        let pages: Vec<_> =
            (0..4).map(|n| page(n, 1, vec![1; 30_000 + random.below(5000) as usize])).collect();
        payload += pages.iter().map(|page| page.info().bytes).sum::<u64>();
        store.append(append(key, id, pages)).await?;
        assert!(size(&folder, "pope.db-wal") < 100 << 20);
    }
    eventually("the WAL is empty", || size(&folder, "pope.db-wal") == 0);
    assert!(
        size(&folder, "pope.db") < payload * 11 / 10,
        "{} for {payload}",
        size(&folder, "pope.db")
    );
    Ok(())
}

/// A checkpoint of 4 MB that replaces the records of the one before.
fn large_checkpoint(number: u64) -> Changes {
    let ids = |number: u64| number * 1000..number * 1000 + 200;
    let record = |id| (id, Bytes::from(format!("<checkpoint {number}>").repeat(700)));
    Changes {
        nodes: ids(number).chain([0]).map(record).collect(),
        buffers: ids(number).map(record).collect(),
        dead_nodes: ids(number - 1).collect(),
        dead_buffers: ids(number - 1).collect(),
        ..Changes::default()
    }
}

async fn has_only(store: &SqliteStore, tree: TreeId, number: u64) -> Result<bool> {
    let Changes { mut nodes, buffers, .. } = large_checkpoint(number);
    nodes.sort();
    let (ids, pages): (Vec<_>, Vec<_>) = buffers.into_iter().map(|(id, it)| (id, Some(it))).unzip();
    Ok(store.read_tree(tree).await?.nodes == nodes
        && store.buffer_ids(tree).await? == ids
        && store.read_buffers(tree, &ids).await? == pages)
}

#[tokio::test]
async fn appends_pass_a_large_checkpoint_which_is_still_all_or_nothing() -> Result<()> {
    let (folder, mut store, key) = open().await?;
    let tree = TreeId::clear(key, 1, 0);
    assert!(store.swap_tree(tree, 0, large_checkpoint(1)).await?);
    // An append is committed while the first pages are there and the checkpoint is not.
    let cut_short = async |store: &SqliteStore, id| {
        let mut swap = store.swap_tree(tree, 1, large_checkpoint(2));
        while store.read_buffers(tree, &[2000]).await?[0].is_none() {
            assert!((&mut swap).now_or_never().is_none());
        }
        store.append(append(key, id, vec![page(0, 1, "row")])).await?;
        assert_eq!(store.tree_version(tree).await?, 1);
        has_only(store, tree, 1).await
    };
    assert!(cut_short(&store, 1).await?);
    drop(store);
    store = SqliteStore::open(folder.path())?;
    assert!(has_only(&store, tree, 1).await? && any_file_holds(folder.path(), b"<checkpoint 2>"));
    store.reclaim().await?;
    assert!(!any_file_holds(folder.path(), b"<checkpoint 2>"));

    assert!(cut_short(&store, 2).await?);
    let racers = join_all((0..2).map(|_| store.swap_tree(tree, 1, large_checkpoint(2)))).await;
    assert_eq!(racers.into_iter().collect::<Result<Vec<_>>>()?, [true, false]);
    assert_eq!(store.read_buffers(tree, &[1000, 1199]).await?, [None, None]);
    store.reclaim().await?;
    assert!(has_only(&store, tree, 2).await? && !any_file_holds(folder.path(), b"<checkpoint 1>"));
    Ok(())
}
