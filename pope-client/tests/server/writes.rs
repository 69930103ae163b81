//! Inserts of every size, through a real socket.

use crate::support::{Server, n, ns, numbers};
use futures_util::future::join_all;
use pope_client::{Bounds, Code, Field, InsertOptions, Order, Type, Value, row};
use std::sync::Mutex;

#[tokio::test]
async fn one_bad_row_fails_only_its_own_insert_but_all_of_an_array() {
    let server = Server::start(&[]);
    let db = server.connect().await;
    let (collection, rounds) = (numbers(&db).await, db.stats().rounds);
    let values = [1.0, f64::NAN, 3.0];
    let outcomes = join_all(values.map(|n| collection.insert(row! { "n" => n }))).await;
    let codes: Vec<_> =
        outcomes.into_iter().map(|outcome| outcome.err().map(|error| error.code())).collect();
    assert_eq!(
        (codes, db.stats().rounds),
        (vec![None, Some(Code::InvalidValue), None], rounds + 1)
    );

    let rows = (0..300_000).map(f64::from).chain([f64::NAN]).map(|n| row! { "n" => n });
    let error = collection.insert_many(rows).await.unwrap_err();
    assert!(error.message().starts_with("row 300000: field \"n\""), "{error}");
    assert_eq!((error.stored(), collection.count().await.unwrap()), (Some(0), 2));

    let mut loader = collection.loader(InsertOptions::new()).unwrap();
    for value in values {
        assert_eq!(loader.push(row! { "n" => value }).await.is_err(), value.is_nan());
    }
    assert_eq!(loader.finish().await.unwrap(), 2);
}

#[tokio::test]
async fn rows_that_were_read_can_be_inserted_again() {
    let server = Server::start(&[]);
    let db = server.connect().await;
    let collection = numbers(&db).await;
    collection
        .insert_many([vec![("note", Value::from("a")), ("n", 1.into())], vec![("n", 2.into())]])
        .await
        .unwrap();
    let rows = collection.query("n", Bounds::new()).to_vec().await.unwrap();

    let copy = db.collection("copy", collection.fields().into_iter().rev()).await.unwrap();
    copy.insert_many(&rows).await.unwrap();
    assert_eq!(copy.query("n", Bounds::new()).to_vec().await.unwrap(), rows);
    assert_ne!(rows[0], rows[1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_17_mib_row_is_refused_and_a_200_mib_result_arrives_whole() {
    let server = Server::start(&[]);
    let fields = [Field::new("n", Type::Number).indexed(), Field::new("blob", Type::Bytes)];
    let blobs = server.connect().await.collection("blobs", fields).await.unwrap();
    let error = blobs.insert(row! { "n" => 0, "blob" => vec![0u8; 17 << 20] }).await.unwrap_err();
    assert_eq!(error.code(), Code::TooLarge);

    let blob = |n: u32| vec![n as u8; 1_000_000];
    blobs.insert_many((0..210).map(|n| row! { "n" => n, "blob" => blob(n) })).await.unwrap();
    let mut rows = blobs.query("n", Bounds::new()).order(Order::Descending).stream();
    for expected in (0..210).rev() {
        let row = rows.try_next().await.unwrap().unwrap();
        assert!(n(&row) == expected && row["blob"].as_bytes() == Some(&blob(expected)));
    }
    assert_eq!((rows.try_next().await.unwrap(), rows.try_next().await.unwrap()), (None, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bulk_insert_stores_each_row_once_though_the_server_is_killed_midway() {
    let server = Server::start(&[]);
    let collection = numbers(&server.connect().await).await;
    let state = std::sync::Arc::new(Mutex::new((server, 0)));
    let shared = state.clone();
    let sabotaged = collection.with_progress(move |progress| {
        let (server, kills) = &mut *shared.lock().unwrap();
        if *kills < 3 && progress.done > *kills * 5000 {
            *kills += 1;
            server.restart();
        }
    });
    let note = "x".repeat(1000);
    let rows = (0..30_000).map(|n| row! { "n" => n, "note" => &note });
    assert_eq!(sabotaged.insert_many(rows).await.unwrap(), 30_000);
    assert_eq!(state.lock().unwrap().1, 3);
    let stored = collection.query("n", Bounds::new()).to_vec().await.unwrap();
    assert!(ns(stored).into_iter().eq(0..30_000));
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_that_borrow_their_rows_can_run_in_a_task() {
    let server = Server::start(&[]);
    let collection = numbers(&server.connect().await).await;
    let task = tokio::spawn(async move {
        let people = [(1, String::from("Ada")), (2, String::from("Bo"))];
        collection
            .insert_many(people.iter().map(|(n, name)| row! { "n" => *n, "note" => name }))
            .await?;
        let everyone = collection.query("n", Bounds::new());
        collection.insert_many(&everyone.to_vec().await?).await?;
        everyone.update_with(|row| row! { "note" => format!("{}!", n(row)) }).await
    });
    assert_eq!(task.await.unwrap().unwrap(), 4);
}
