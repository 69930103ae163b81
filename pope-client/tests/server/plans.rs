//! The table of query plans that the JavaScript client runs too, in `tests/node/plans.test.mjs`.

use crate::support::{Server, n, ns, numbers};
use pope_client::{Bounds, Collection, Order, Query, Result, Value, row};
use serde_json::{Value as Json, json};

fn query(collection: &Collection, case: &Json) -> Query {
    let bound = |name: &str| case["where"][name].as_f64().map(Value::from);
    let [gt, gte, lt, lte] = ["gt", "gte", "lt", "lte"].map(bound);
    let mut query = match case["where"] {
        Json::Null => collection.scan(),
        _ => collection.query("n", Bounds { gt, gte, lt, lte, ..Bounds::new() }),
    };
    for step in case["steps"].as_array().into_iter().flatten() {
        let number = step[1].as_u64().unwrap_or(0);
        query = match (step[0].as_str().unwrap(), step[1].as_str()) {
            ("order", Some("asc")) => query.order(Order::Ascending),
            ("order", Some("desc")) => query.order(Order::Descending),
            ("order", Some("any")) => query.order(Order::Any),
            ("limit", _) => query.limit(number),
            ("filter", _) => query.filter(move |row| u64::from(n(row)).is_multiple_of(number)),
            _ => panic!("unknown step {step}"),
        };
    }
    query
}

async fn run(query: Query, case: &Json) -> Result<Json> {
    let given = case["n"].as_f64();
    Ok(match case["run"].as_str().unwrap() {
        "rows" => {
            let mut rows = ns(query.to_vec().await?);
            if case["sorted"] == true {
                rows.sort_unstable();
            }
            json!(rows)
        }
        "first" => json!(Vec::from_iter(query.first().await?.as_ref().map(n))),
        "count" => json!(query.count().await?),
        "delete" => json!(query.delete().await?),
        "set" => json!(query.update(row! { "n" => given }).await?),
        "add" => {
            let add = |row: &_| row! { "n" => f64::from(n(row)) + given.unwrap() };
            json!(query.update_with(add).await?)
        }
        "pages" => {
            let (mut pages, mut after) = (Vec::new(), None);
            while pages.is_empty() || after.is_some() {
                let size = case["size"].as_u64().unwrap() as usize;
                let page = query.page(size, after.as_deref()).await?;
                pages.push(ns(page.rows));
                after = page.next;
            }
            json!(pages)
        }
        other => panic!("unknown run {other}"),
    })
}

#[tokio::test]
async fn every_plan_gives_what_the_table_says() {
    let table: Json =
        serde_json::from_str(include_str!("../../../tests/support/plans.json")).unwrap();
    let server = Server::start(&[]);
    let db = server.connect().await;
    let before: Vec<u32> = (0..20).map(|index| index / 2).collect();
    for case in table["cases"].as_array().unwrap() {
        let field = |name: &str| case["rust"].get(name).unwrap_or(&case[name]).clone();
        let collection = numbers(&db).await;
        collection.insert_many(before.iter().map(|&n| row! { "n" => n })).await.unwrap();
        let (gives, fails) = match run(query(&collection, case), case).await {
            Ok(result) => (result, Json::Null),
            Err(error) => (Json::Null, json!(error.code().as_str())),
        };
        assert_eq!((gives, fails), (field("gives"), field("fails")), "{}", case["name"]);
        let left = ns(collection.query("n", Bounds::new()).to_vec().await.unwrap());
        assert_eq!(&json!(left), case.get("leaves").unwrap_or(&json!(before)), "{}", case["name"]);
        db.drop_collection("numbers").await.unwrap();
    }
}
