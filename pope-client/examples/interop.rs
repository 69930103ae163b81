//! Shows that this client and the JavaScript one read each other's rows, for every field type.
//!
//! `interop write NAME` creates a collection with the rows below. `interop check NAME` opens one and
//! fails unless it has exactly those fields and rows, in the right order under every index. Both
//! read `POPE_URL`, `POPE_TOKEN` if there is one, and `POPE_KEY` or `POPE_PASSPHRASE`. With
//! `POPE_INDEX_CACHE`, every index is concealed and kept in that folder, and `check` also prints how
//! many labels it downloaded.

use pope_client::{
    Bounds, Collection, CollectionOptions, Field, FolderCache, Key, Options, Passphrase, Result,
    Type, Value, connect, row,
};
use std::env::{args, var};
use std::error::Error;

pub fn fields() -> Vec<Field> {
    vec![
        Field::new("number", Type::Number).indexed(),
        Field::new("bigint", Type::BigInt).indexed(),
        Field::new("decimal", Type::Decimal { scale: 2 }).indexed(),
        Field::new("date", Type::Date).indexed(),
        Field::new("timestamp", Type::Timestamp).indexed(),
        Field::new("text", Type::Text).indexed(),
        Field::new("boolean", Type::Boolean),
        Field::new("bytes", Type::Bytes),
        Field::new("json", Type::Json),
        Field::new("maybe", Type::Number).nullable().granularity(10),
    ]
}

/// They ascend in every indexed field.
pub fn rows() -> Result<[[(&'static str, Value<'static>); 10]; 3]> {
    Ok([
        row! {
            "number" => f64::NEG_INFINITY,
            "bigint" => i64::MIN,
            "decimal" => Value::Decimal("-0.05".into()),
            "date" => Value::Date("0050-01-01".parse()?),
            "timestamp" => Value::Timestamp(-1),
            "text" => "",
            "boolean" => false,
            "bytes" => b"",
            "json" => Value::Json("[]".into()),
            "maybe" => Value::Null,
        },
        row! {
            "number" => -1.1,
            "bigint" => 1i64 << 53,
            "decimal" => Value::Decimal("1.10".into()),
            "date" => Value::Date("1970-01-01".parse()?),
            "timestamp" => Value::Timestamp(0),
            "text" => "\u{FF3A}",
            "boolean" => true,
            "bytes" => &[0u8, 255],
            "json" => Value::Json(r#"{"a":[1,null,"é"]}"#.into()),
            "maybe" => 1,
        },
        row! {
            "number" => 1e300,
            "bigint" => (1i64 << 53) + 1,
            "decimal" => Value::Decimal("92233720368547758.07".into()),
            "date" => Value::Date("2024-02-29".parse()?),
            "timestamp" => Value::Timestamp(1_710_064_800_123),
            "text" => "\u{1D659}",
            "boolean" => true,
            "bytes" => &[1u8, 2, 3],
            "json" => Value::Json(r#""text""#.into()),
            "maybe" => 2,
        },
    ])
}

pub async fn check(collection: &Collection) -> Result<()> {
    let rows = rows()?;
    for (column, field) in fields().iter().enumerate().filter(|(_, field)| field.index.is_some()) {
        let present = rows.iter().filter(|row| !row[column].1.is_null());
        let found = collection.query(&field.name, Bounds::new()).to_vec().await?;
        assert_eq!(found.len(), present.clone().count(), "the rows by {}", field.name);
        for (found, row) in found.iter().zip(present) {
            assert!(
                row.iter().all(|(name, value)| found[*name] == *value),
                "{found:?} is not {row:?}"
            );
        }
        for row in &rows {
            let equal = collection.query(&field.name, Bounds::new().eq(&row[column].1));
            assert_eq!(equal.count().await?, 1, "the rows with {:?}", row[column]);
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    const USAGE: &str = "usage: interop write|check NAME";
    let [_, command, name] = &args().collect::<Vec<_>>()[..] else { return Err(USAGE.into()) };
    let mut options = match var("POPE_KEY") {
        Ok(key) => Options::new().key(Key::parse(&key)?),
        Err(_) => Options::new().key(Passphrase::new(&var("POPE_PASSPHRASE")?)?),
    };
    if let Ok(token) = var("POPE_TOKEN") {
        options = options.token(token);
    }
    let (mut definition, cache) =
        (CollectionOptions::new().fields(fields()), var("POPE_INDEX_CACHE"));
    if let Ok(folder) = &cache {
        options = options.index_cache(FolderCache::new(folder));
        for field in fields().into_iter().filter(|field| field.index.is_some()) {
            definition = definition.conceal(field.name);
        }
    }
    let db = connect(&var("POPE_URL")?, options).await?;
    let collection = db.collection_with(name, definition).await?;
    match command.as_str() {
        "write" => println!("wrote {} rows", collection.insert_many(rows()?).await?),
        "check" => check(&collection).await.map(|()| println!("ok"))?,
        _ => return Err(USAGE.into()),
    }
    if cache.is_ok() && command == "check" {
        println!("{} labels", db.stats().labels);
    }
    Ok(())
}
