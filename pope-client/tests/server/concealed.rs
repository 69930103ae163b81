//! Concealed indexes and their folder. `tests/node/interop.test.mjs` shares both with JavaScript.

use crate::support::{Server, ns, numbers};
use pope_client::{Bounds, Code, CollectionOptions, FolderCache, RekeyOptions, connect, row};
use std::fs;
use std::path::Path;
use tempfile::TempDir;

/// A range on a new connection, and the labels that it downloaded.
async fn visit(server: &Server, folder: &Path) -> (Vec<u32>, u64) {
    let options = server.options().index_cache(FolderCache::new(folder));
    let db = connect(&server.url, options).await.unwrap();
    let collection = db.open("numbers").await.unwrap();
    let rows = collection.query("n", Bounds::new().gte(10).lt(14)).to_vec().await.unwrap();
    assert_eq!(collection.leakage("n").await.unwrap().fetched_rows, Some(rows.len() as u64));
    (ns(rows), db.stats().labels)
}

#[tokio::test]
async fn a_folder_keeps_a_concealed_index_unless_it_is_damaged_or_cannot_be_written() {
    let (server, temporary) = (Server::start(&[]), TempDir::new().unwrap());
    let folder = temporary.path().join("not/made/yet");
    let collection = numbers(&server.connect().await).await;
    collection.insert_many((0..1000).map(|n| row! { "n" => n })).await.unwrap();
    collection.rekey(RekeyOptions::new().conceal("n")).await.unwrap();
    assert_eq!(visit(&server, &folder).await, (vec![10, 11, 12, 13], 1000));
    assert_eq!(visit(&server, &folder).await, (vec![10, 11, 12, 13], 0));

    collection.query("n", Bounds::new().eq(11)).delete().await.unwrap();
    collection.insert(row! { "n" => 13 }).await.unwrap();
    let changed = vec![10, 12, 13, 13];
    assert_eq!(visit(&server, &folder).await, (changed.clone(), 1));
    assert_eq!(visit(&server, &folder).await, (changed.clone(), 0));

    let files: Vec<_> = fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 2, "the whole copy and the changes, and no draft");
    files.iter().for_each(|file| fs::write(file, [7; 300]).unwrap());
    assert_eq!(visit(&server, &folder).await, (changed.clone(), 1000));
    assert_eq!(visit(&server, &files[0]).await, (changed, 1000));
}

#[tokio::test]
async fn a_definition_must_conceal_what_the_collection_does() {
    let server = Server::start(&[]);
    let db = server.connect().await;
    let fields = numbers(&db).await.fields();
    let concealing = CollectionOptions::new().fields(fields.clone()).conceal("n");
    let hidden = db.collection_with("hidden", concealing.clone()).await.unwrap();
    assert_eq!(hidden.concealed(), ["n"]);
    for refused in
        [db.collection_with("numbers", concealing).await, db.collection("hidden", fields).await]
    {
        assert_eq!(refused.unwrap_err().code(), Code::SchemaMismatch);
    }
}
