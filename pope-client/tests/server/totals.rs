//! Conditions, sorting by any field and totals, in Rust's idiom. The Node suite has their model tests.

use crate::support::{Server, ns, numbers};
use pope_client::{Aggregate, Bounds, Code, Condition, Order, Value, row};

#[tokio::test]
async fn conditions_order_and_totals_agree_with_arithmetic() {
    let server = Server::start(&[]);
    let collection = numbers(&server.connect().await).await;
    let notes = [Some("Even"), Some("odd"), None];
    let rows = (0..30).map(|n| row! { "n" => n as u32, "note" => notes[n % 3] });
    collection.insert_many(rows).await.unwrap();

    let some = collection.query("n", Bounds::new().gte(3)).and("n", Bounds::new().lt(12));
    let even = some.clone().and("note", Condition::new().contains("EV").ignore_case());
    assert_eq!(ns(even.to_vec().await.unwrap()), [3, 6, 9]);
    assert_eq!(
        (even.sum("n").await.unwrap(), even.mean("n").await.unwrap()),
        (18.into(), Some(6.0))
    );
    let sorted = some.clone().order_by("note", Order::Descending).order_by("n", Order::Ascending);
    assert_eq!(ns(sorted.to_vec().await.unwrap()), [4, 7, 10, 3, 6, 9, 5, 8, 11]);

    let aggregate = Aggregate::new().by("note").count("rows").max("most", "n");
    let groups = some.aggregate(&aggregate).await.unwrap();
    assert_eq!(groups[0].values(), ["Even".into(), 3.into(), 9.into()]);
    assert_eq!(
        (groups.len(), &groups[2]["note"], &groups[2]["most"]),
        (3, &Value::Null, &11.into())
    );

    let misfit = some.and("n", Condition::new().contains("1"));
    assert_eq!(misfit.count().await.unwrap_err().code(), Code::InvalidValue);
}
