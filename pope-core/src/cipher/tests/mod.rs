mod header;
mod labels;
mod rows;
mod secrets;

use super::*;
use crate::schema::tests::assert_fails;
use crate::schema::{Field, PlainRows, Schema, Type};
use crate::{Code, limits};
use std::sync::Arc;

const ID: [u8; 16] = [1; 16];
const RANDOM: &dyn Random = &SystemRandom;

/// Two indexes of one width, and a wider one.
fn header() -> Header {
    let fields = vec![
        Field::new("salary", Type::Number).indexed(),
        Field::new("bonus", Type::Number).nullable().indexed(),
        Field::new("name", Type::Text).nullable().indexed(),
    ];
    Header::new(Arc::new(Schema::new(fields).unwrap()), RANDOM).unwrap()
}

fn plain_rows(schema: &Schema, count: u32) -> PlainRows {
    let mut rows = PlainRows::new();
    for at in 0..count {
        let values = [at.into(), at.into(), "n".repeat(at as usize % 300).into()];
        schema.encode_row(&values, &mut rows).unwrap();
    }
    rows
}

/// Every copy of `bytes` with one bit changed.
fn flips(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len() * 8).map(|bit| {
        let mut flipped = bytes.to_vec();
        flipped[bit / 8] ^= 1 << (bit % 8);
        flipped
    })
}

#[test]
fn the_stored_formats_give_their_known_answers() {
    for vector in vectors::vectors().unwrap() {
        assert_eq!(vector.actual, vector.expected, "{}", vector.name);
    }
}
