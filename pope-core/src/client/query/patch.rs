//! The new values that an update gives a row.

use crate::Result;
use crate::schema::{PlainRows, Schema, Value};

/// A value for each field that changes, in the schema's order. Fields past its end do not change.
#[derive(Clone, Default)]
pub struct Patch<'a>(pub Vec<Option<Value<'a>>>);

impl<'a> Patch<'a> {
    pub fn named(
        schema: &Schema,
        values: impl IntoIterator<Item = (impl AsRef<str>, Value<'a>)>,
    ) -> Result<Self> {
        let mut patch = vec![None; schema.fields().len()];
        for (name, value) in values {
            let position = schema.field_position(name.as_ref())?;
            if patch[position].replace(value).is_some() {
                return Err(schema.fields()[position].invalid("is given twice"));
            }
        }
        Ok(Self(patch))
    }

    pub fn into_owned(self) -> Patch<'static> {
        Patch(self.0.into_iter().map(|value| value.map(Value::into_owned)).collect())
    }

    /// Refuses a patch that would fit no row.
    pub(super) fn check(&self, schema: &Schema) -> Result<()> {
        let (mut fields, mut values) = (Vec::new(), Vec::new());
        for (field, value) in schema.fields().iter().zip(&self.0) {
            if let Some(value) = value {
                fields.push(field.clone());
                values.push(value.as_ref());
            }
        }
        if fields.is_empty() {
            return Ok(());
        }
        Schema::new(fields)?.encode_row(&values, &mut PlainRows::new())
    }

    /// Appends a patched row of `old`, as a row of `new`, which may have further fields.
    pub(super) fn apply(
        &self,
        old: &Schema,
        row: &[u8],
        new: &Schema,
        rows: &mut PlainRows,
    ) -> Result<()> {
        let mut values = old.decode_row(row)?;
        values.resize(values.len().max(self.0.len()), Value::Null);
        for (value, changed) in values.iter_mut().zip(&self.0) {
            if let Some(changed) = changed {
                *value = changed.as_ref();
            }
        }
        new.encode_row(&values, rows)
    }
}
