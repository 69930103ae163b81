//! PostgreSQL as a store. `npm run test:cluster` starts the services and runs these, once with a
//! bucket and once without.

use crate::conformance::{self, ANY, append, lane, page};
use futures_util::future::{join_all, try_join_all};
use pope_core::Result;
use pope_core::protocol::Bytes;
use pope_core::store::{Appended, Changes, Lane, Page, Store, TreeId};
use pope_server::store::Bucket;
use pope_server::store::postgres::{Access, PostgresStore, Settings};
use std::env::var;
use std::sync::Arc;
use std::time::Duration;

/// One more server on the test's own database. Any merged page moves to an object.
async fn open(database: &str, access: Access) -> Result<Arc<PostgresStore>> {
    let url = var("POPE_TEST_POSTGRES").expect("the URL of a database") + "_" + database;
    let deadline = Duration::from_secs(30);
    let bucket =
        var("POPE_SEGMENTS").ok().map(|url| Bucket::new(&url, false, deadline)).transpose()?;
    let settings = Settings { url: &url, connections: 4, deadline, bucket, tail_bytes: 1 };
    PostgresStore::open(settings, access).await.map(Arc::new)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: npm run test:cluster"]
async fn the_store_conforms() -> Result<()> {
    let store = open("conformance", Access::Create).await?;
    conformance::run(store.clone()).await?;
    conformance::servers_queue_in_order_of_arrival(&*store).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: npm run test:cluster"]
async fn servers_that_start_together_apply_each_write_once_in_commit_order() -> Result<()> {
    let servers = try_join_all((0..4).map(|_| open("race", Access::Create))).await?;
    let created =
        try_join_all(servers.iter().map(|store| store.create("race", Bytes::new()))).await?;
    let key = created[0].key;
    assert!(created.iter().all(|entry| entry.key == key));
    let write = async |store: &Arc<PostgresStore>| {
        let mut done = 0;
        for id in 0..100 {
            let appended =
                store.append(append(key, id, vec![page(0, 1, id.to_string())])).await.unwrap();
            done += u64::from(matches!(appended, Appended::Done { .. }));
            // Whatever head a server sees, there is no gap below it.
            let head = store.entry("race").await.unwrap().unwrap().head.rows;
            let pages = store.list_pages(lane(key, 1), 0, head as usize).await.unwrap();
            assert!(head > id && pages.iter().map(|page| page.first).eq(0..head));
        }
        done
    };
    assert_eq!(join_all(servers.iter().map(write)).await.into_iter().sum::<u64>(), 100);
    let pages = servers[0].pages_at(lane(key, 1), &Vec::from_iter(0..200), usize::MAX).await?;
    assert!(pages.into_iter().eq((0..100).map(|id| page(id, 1, id.to_string()))));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: npm run test:cluster"]
async fn a_checkpoint_of_several_statements_is_all_or_nothing() -> Result<()> {
    let store = open("large", Access::Create).await?;
    let tree = TreeId::clear(store.create("large", Bytes::new()).await?.key, 1, 0);
    let changes = |byte: u8| Changes {
        nodes: vec![(0, vec![byte].into())],
        buffers: (0..600).map(|id| (id, vec![byte; 32 << 10].into())).collect(),
        ..Changes::default()
    };
    let won = try_join_all([0, 1].map(|byte| store.swap_tree(tree, 0, changes(byte)))).await?;
    assert_ne!(won[0], won[1]);
    let Changes { nodes, buffers, .. } = changes(won[1].into());
    let saved = store.read_tree(tree).await?;
    assert_eq!((saved.version, saved.nodes), (1, nodes));
    let read = store.read_buffers(tree, &Vec::from_iter(0..600)).await?;
    assert!(read.into_iter().eq(buffers.into_iter().map(|(_, data)| Some(data))));
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL: npm run test:cluster"]
async fn readers_and_snapshots_keep_their_pages_while_others_rewrite_them() -> Result<()> {
    let (writer, reader) =
        (open("moves", Access::Create).await?, open("moves", Access::Create).await?);
    let log: Lane = lane(writer.create("moves", Bytes::new()).await?.key, 1);
    let pages: Vec<Page> = (0..8).map(|first| page(first, 1, vec![first as u8; 1000])).collect();
    writer.append(append(log.collection, 0, pages.clone())).await?;
    writer.archive(log, 9).await?;
    let rewrite = async |round: usize| {
        let (old, new) = (writer.list_pages(log, 0, 1).await?, page(0, 1, vec![0; round]));
        assert!(writer.swap_pages(log, &old, vec![new], ANY).await?);
        writer.archive(log, 9).await?;
        writer.reclaim().await
    };

    let snapshot = open("moves", Access::Snapshot).await?;
    rewrite(0).await?;
    assert!(snapshot.pages_at(log, &Vec::from_iter(0..8), usize::MAX).await? == pages);
    drop(snapshot);

    let rewrites = async {
        for round in 1..30 {
            rewrite(round).await.unwrap();
        }
    };
    let reads = async {
        loop {
            assert!(reader.pages_at(log, &[3], 1).await.unwrap() == pages[3..4]);
            assert_eq!(reader.labels_in(log, 5..6).await.unwrap(), [page(5, 1, "")]);
        }
    };
    tokio::select! {
        () = rewrites => Ok(()),
        never = reads => never,
    }
}
