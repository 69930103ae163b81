//! The query builder, against plain vectors.

use crate::support::{Server, n, ns, numbers};
use pope_client::{Bounds, Code, Collection, Database, Order, Query, Value, row};

/// Each number below 1,000, twice.
async fn filled() -> (Server, Database, Collection) {
    let server = Server::start(&[]);
    let db = server.connect().await;
    let collection = numbers(&db).await;
    collection.insert_many((0..2000).map(|n| row! { "n" => n / 2 })).await.unwrap();
    (server, db, collection)
}

fn twice(numbers: impl IntoIterator<Item = u32>) -> Vec<u32> {
    numbers.into_iter().flat_map(|n| [n, n]).collect()
}

async fn all(query: Query) -> Vec<u32> {
    ns(query.to_vec().await.unwrap())
}

#[tokio::test]
async fn order_filter_and_limit_agree_with_a_vector_in_every_way_of_running() {
    let (_server, _, collection) = filled().await;
    let range = collection.query("n", Bounds::new().gt(99).lte(899));
    for order in [Order::Ascending, Order::Descending] {
        for every in [1, 97, 1000] {
            for limit in [None, Some(0), Some(5), Some(5000)] {
                let mut model = twice((100..900).filter(|n| n % every == 0));
                let mut query = range.clone().order(order);
                if order == Order::Descending {
                    model.reverse();
                }
                if every > 1 {
                    query = query.filter(move |row| n(row).is_multiple_of(every));
                }
                if let Some(limit) = limit {
                    model.truncate(limit);
                    query = query.limit(limit as u64);
                }
                assert_eq!(query.count().await.unwrap(), model.len() as u64);
                assert_eq!(query.first().await.unwrap().as_ref().map(n), model.first().copied());
                assert_eq!(all(query).await, model);
            }
        }
    }
    let both = range.filter(|row| n(row) > 500).filter(|row| n(row) < 502);
    assert_eq!(all(both).await, [501, 501]);
}

#[tokio::test]
async fn pages_give_each_row_once_and_only_the_last_has_no_next() {
    let (_server, _, collection) = filled().await;
    let (range, small) = (collection.query("n", Bounds::new().lt(21)), |row: &_| n(row) < 21);
    let queries = [
        range.clone().order(Order::Descending),
        range.clone().order(Order::Any),
        range,
        collection.query("n", Bounds::new()).filter(small),
        collection.scan().filter(small),
    ];
    for query in queries {
        let (mut seen, mut after) = (Vec::new(), None);
        for pages_left in (0..6).rev() {
            let page = query.page(7, after.as_deref()).await.unwrap();
            assert_eq!((page.rows.len(), page.next.is_some()), (7, pages_left > 0));
            seen.extend(ns(page.rows));
            after = page.next;
        }
        seen.sort_unstable();
        assert_eq!(seen, twice(0..21));
    }
}

#[tokio::test]
async fn statistics_are_exact() {
    let (_server, _, collection) = filled().await;
    assert_eq!(collection.leakage("n").await.unwrap().incomparable_fraction, 1.0);
    assert_eq!(collection.count().await.unwrap(), 2000);
    assert_eq!(collection.min("n").await.unwrap(), Some(0.into()));
    assert_eq!(collection.max("n").await.unwrap(), Some(999.into()));
    assert_eq!(collection.quantile("n", 0.25).await.unwrap(), Some(249.into()));
    assert_eq!(collection.histogram("n", [-5.0, 9.5, 990.0]).await.unwrap(), [20, 1960]);
    assert!(collection.leakage("n").await.unwrap().incomparable_fraction < 0.5);
    let stored = collection.peek(2).await.unwrap();
    assert_eq!((stored.len(), stored[1].position, stored[1].labels[0].len()), (2, 1, 32));
}

#[tokio::test]
async fn deletes_and_updates_change_exactly_the_selected_rows() {
    let (_server, _, collection) = filled().await;
    let query = |bounds| collection.query("n", bounds);
    assert_eq!(query(Bounds::new()).order(Order::Descending).limit(4).delete().await.unwrap(), 4);
    assert_eq!(collection.scan().filter(|row| n(row) % 2 == 1).delete().await.unwrap(), 998);
    assert_eq!(query(Bounds::new().lt(4)).update(row! { "note" => "low" }).await.unwrap(), 4);
    // The new values fall inside the range, and must not be updated again.
    assert_eq!(
        query(Bounds::new()).update_with(|row| row! { "n" => n(row) + 1 }).await.unwrap(),
        998
    );

    assert_eq!(all(query(Bounds::new())).await, twice((1..998).step_by(2)));
    let noted = query(Bounds::new()).filter(|row| row["note"] == Value::from("low"));
    assert_eq!(all(noted).await, [1, 1, 3, 3]);
}

#[tokio::test]
async fn a_wrong_query_or_patch_fails_before_anything_is_sent() {
    let (_server, db, collection) = filled().await;
    let (every, before) = (collection.query("n", Bounds::new()), db.stats());
    let errors = [
        collection.query("m", Bounds::new()).delete().await.unwrap_err(),
        collection.query("note", Bounds::new()).count().await.unwrap_err(),
        collection.query("n", Bounds::new().gt(1).gte(2)).delete().await.unwrap_err(),
        collection.query("n", Bounds::new().lt(None::<f64>)).delete().await.unwrap_err(),
        collection.query("n", Bounds::new().lt(f64::NAN)).stream().try_next().await.unwrap_err(),
        collection.scan().order(Order::Ascending).to_vec().await.unwrap_err(),
        collection.scan().order(Order::Ascending).delete().await.unwrap_err(),
        every.page(0, None).await.unwrap_err(),
        every.page(1, Some("forged")).await.unwrap_err(),
        every.update(row! { "m" => 1 }).await.unwrap_err(),
        every.update(row! { "n" => "one" }).await.unwrap_err(),
        every.update(row! { "n" => Value::Null }).await.unwrap_err(),
    ];
    assert_eq!(errors.map(|error| error.code()), [Code::InvalidValue; 12]);
    assert_eq!(db.stats(), before);
}

#[tokio::test]
async fn abandoned_streams_do_not_use_up_the_connection() {
    let (_server, _, collection) = filled().await;
    for _ in 0..300 {
        let mut rows = collection.query("n", Bounds::new().gte(990)).stream();
        assert_eq!(rows.try_next().await.unwrap().as_ref().map(n), Some(990));
    }
}
