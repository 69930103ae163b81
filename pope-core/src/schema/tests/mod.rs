mod cases;
mod definitions;
mod order;
mod parsing;
mod rows;

use super::*;
use std::fmt::Debug;

/// A schema of one field named `v`.
fn single(field: Field) -> Schema {
    Schema::new(vec![field]).unwrap()
}

fn field(kind: Type) -> Field {
    Field::new("v", kind)
}

fn encode(schema: &Schema, value: &Value<'_>) -> Result<Vec<u8>> {
    let mut rows = PlainRows::new();
    schema.encode_row(&[value.as_ref()], &mut rows)?;
    Ok(rows.get(0).to_vec())
}

/// What comes back after storing a value in a field of this type.
fn stored<'a>(kind: Type, value: impl Into<Value<'a>>) -> Result<Value<'static>> {
    let schema = single(field(kind));
    let row = encode(&schema, &value.into())?;
    Ok(schema.decode_row(&row)?.remove(0).into_owned())
}

fn key_of(index: &Index, row: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    index.key(row, &mut key);
    key
}

#[track_caller]
pub(crate) fn assert_fails<T: Debug>(result: Result<T>, code: Code, words: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.code(), code, "{error}");
    assert!(error.message().contains(words), "{error}");
}

#[track_caller]
fn assert_invalid<T: Debug>(result: Result<T>, words: &str) {
    assert_fails(result, Code::InvalidValue, words);
}
