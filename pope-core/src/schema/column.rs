//! Reading one field of plaintext rows, whether or not it has an index.

use super::field::Grain;
use super::rows::ordinal_in;
use super::{Index, Schema, Type, Value, invalid, scalar};
use crate::{Error, Result};

/// One field of a schema. It reads that schema's rows, and those of any schema that extends it.
#[derive(Clone, Debug)]
pub struct Column(pub(super) Index);

impl Schema {
    pub(crate) fn column(&self, name: &str) -> Result<Column> {
        let position = self.field_position(name)?;
        let (before, field) = (&self.fields[..position], &self.fields[position]);
        Ok(Column(Index::new(0, before, field, Grain::Steps(1))))
    }
}

impl Column {
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn kind(&self) -> Type {
        self.0.kind
    }

    /// Refuses a field whose values cannot be compared.
    pub fn ordered(self) -> Result<Self> {
        match self.kind() {
            Type::Bytes | Type::Json => Err(self.invalid("is bytes or json, which have no order")),
            _ => Ok(self),
        }
    }

    /// The ordinal of a value that is not text, unless it is null.
    #[inline]
    pub fn ordinal(&self, row: &[u8]) -> Option<i64> {
        self.0.body(row).map(|body| ordinal_in(self.kind(), body))
    }

    pub fn value<'a>(&self, row: &'a [u8]) -> Value<'a> {
        self.0.value_of(row)
    }

    /// The bytes of a value, unless it is null. Two values are in the order of their bytes.
    #[inline]
    pub fn comparable<'a>(&self, row: &'a [u8], word: &'a mut [u8; 8]) -> Option<&'a [u8]> {
        if self.kind() == Type::Text {
            return self.0.body(row);
        }
        *word = (self.ordinal(row)? ^ i64::MIN).to_be_bytes();
        Some(word)
    }

    /// The value that [`Self::comparable`] gave these bytes for.
    pub fn value_of_comparable(&self, bytes: &[u8]) -> Value<'static> {
        match (self.kind(), bytes.first_chunk()) {
            (Type::Text, _) | (_, None) => String::from_utf8_lossy(bytes).into_owned().into(),
            (kind, Some(&word)) => scalar::value(kind, i64::from_be_bytes(word) ^ i64::MIN),
        }
    }

    pub fn invalid(&self, why: &str) -> Error {
        invalid(self.name(), why)
    }
}

/// Appends one part of a key that sorts by several values in turn, with nulls last in either direction.
#[inline]
pub(crate) fn push_key_part(key: &mut Vec<u8>, comparable: Option<&[u8]>, descending: bool) {
    key.push(comparable.is_none().into());
    let start = key.len();
    // A zero is escaped, so that the two zeros at the end sort before anything that goes on.
    for part in comparable.iter().flat_map(|bytes| bytes.split_inclusive(|&byte| byte == 0)) {
        key.extend_from_slice(part);
        key.extend(part.ends_with(&[0]).then_some(0xff));
    }
    key.extend_from_slice(&[0, 0]);
    if descending {
        key[start..].iter_mut().for_each(|byte| *byte = !*byte);
    }
}
