//! What a query asks for depends on its rows' padded sizes, and not on their contents.

use crate::support::model::read;
use crate::support::*;
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::protocol::{Goal, Request, Take};
use pope_core::schema::{Bounds, Field, PlainRows, Type, Value};

/// The segments and passes of an ordered read of 600 rows, each with a note of this length.
async fn searches(index: Field, extra: Field, note_bytes: usize) -> Vec<Option<Take>> {
    let wire = Pair::new(1).wire();
    let db = wire.connect(Options { sort_memory: 9000, ..Options::default() }).await.unwrap();
    let fields = [index, Field::new("id", Type::Number), Field::new("note", Type::Text), extra];
    let collection = db.collection("rows", Some(&definition(fields, Some(4))), None).await.unwrap();
    let (schema, mut rows, note) = (schema(&collection), PlainRows::new(), "x".repeat(note_bytes));
    for n in 0..600 {
        schema.encode_row(&[n.into(), n.into(), Value::from(&note)], &mut rows).unwrap();
    }
    insert_rows(&collection, rows, None).await.unwrap();
    wire.record();
    let mut cursor = collection.select("n", &Bounds::new()).unwrap().cursor(Order::Ascending, None);
    assert_eq!(read(cursor.as_mut().unwrap(), None).await.unwrap().0.len(), 600);
    let take = |(_, sent)| match sent {
        Request::Search(search) => match search.goal {
            Goal::Range { take, .. } => Some(take),
            _ => None,
        },
        _ => None,
    };
    wire.requests().into_iter().filter_map(take).collect()
}

#[tokio::test(start_paused = true)]
async fn segments_and_passes_are_the_same_within_a_size_class() {
    let n = || Field::new("n", Type::Number);
    let extra = |kind| Field::new("extra", kind).nullable();
    for index in [n().indexed(), n().granularity(1000)] {
        // Rows of 33 and of 48 bytes, under two schemas, and then the control: 49 bytes.
        let short = searches(index.clone(), extra(Type::Boolean), 14).await;
        assert!(short.len() > 10);
        assert_eq!(searches(index.clone(), extra(Type::Text), 29).await, short);
        assert_ne!(searches(index, extra(Type::Text), 30).await, short);
    }
}
