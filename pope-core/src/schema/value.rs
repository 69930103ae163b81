//! The value of one field.

use super::Date;
use std::borrow::Cow;
use std::time::{SystemTime, UNIX_EPOCH};

/// A value to store, a bound, or a value that was read.
///
/// Reading gives the variant of the field's type. Writing also takes `Text` for a decimal, a date
/// or a timestamp, and `Number` for a decimal or a bigint, where nothing is lost. Integers of up to
/// 32 bits convert to `Number`, and wider ones to `BigInt`.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value<'a> {
    /// No value, in a nullable field.
    #[default]
    Null,
    /// Any number but NaN.
    Number(f64),
    /// A signed 64-bit integer. A bound may be larger.
    BigInt(i128),
    /// Decimal digits, such as `-1.50` or `1e-7`.
    Decimal(Cow<'a, str>),
    /// Text, ordered by code point.
    Text(Cow<'a, str>),
    /// A day, in no time zone.
    Date(Date),
    /// Milliseconds since 1970 began in UTC.
    Timestamp(i64),
    /// True or false.
    Bool(bool),
    /// Any bytes.
    Bytes(Cow<'a, [u8]>),
    /// The text of one JSON value.
    Json(Cow<'a, str>),
}

impl Value<'_> {
    /// The same value, borrowing nothing.
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Number(number) => Value::Number(number),
            Self::BigInt(integer) => Value::BigInt(integer),
            Self::Decimal(text) => Value::Decimal(text.into_owned().into()),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Date(date) => Value::Date(date),
            Self::Timestamp(millis) => Value::Timestamp(millis),
            Self::Bool(truth) => Value::Bool(truth),
            Self::Bytes(bytes) => Value::Bytes(bytes.into_owned().into()),
            Self::Json(text) => Value::Json(text.into_owned().into()),
        }
    }

    /// The same value, borrowed from this one.
    pub fn as_ref(&self) -> Value<'_> {
        match self {
            Self::Decimal(text) => Value::Decimal(Cow::Borrowed(text)),
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
            Self::Json(text) => Value::Json(Cow::Borrowed(text)),
            scalar => scalar.clone(),
        }
    }

    /// Whether this is `Null`.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// The content of a `Number`.
    pub fn as_f64(&self) -> Option<f64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }

    /// The content of a `BigInt` that fits, as every stored one does.
    pub fn as_i64(&self) -> Option<i64> {
        if let Self::BigInt(integer) = self { i64::try_from(*integer).ok() } else { None }
    }

    /// The content of a `Text`, a `Decimal` or a `Json`.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Text(text) | Self::Decimal(text) | Self::Json(text) => Some(text),
            _ => None,
        }
    }

    /// The content of a `Date`.
    pub fn as_date(&self) -> Option<Date> {
        if let Self::Date(date) = self { Some(*date) } else { None }
    }

    /// The milliseconds of a `Timestamp`.
    pub fn as_timestamp(&self) -> Option<i64> {
        if let Self::Timestamp(millis) = self { Some(*millis) } else { None }
    }

    /// The content of a `Bool`.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(truth) = self { Some(*truth) } else { None }
    }

    /// The content of a `Bytes`.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }
}

macro_rules! conversions {
    ($($variant:ident: $($source:ty),+;)*) => {$($(
        impl<'a> From<$source> for Value<'a> {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)*};
}

conversions! {
    Number: f64, f32, i8, i16, i32, u8, u16, u32;
    BigInt: i64, u64, i128;
    Text: &'a str, &'a String, String, Cow<'a, str>;
    Date: Date;
    Bool: bool;
    Bytes: &'a [u8], &'a Vec<u8>, Vec<u8>;
}

impl<'a, const N: usize> From<&'a [u8; N]> for Value<'a> {
    fn from(bytes: &'a [u8; N]) -> Self {
        Self::Bytes(Cow::Borrowed(bytes))
    }
}

impl<'a> From<&'a Value<'_>> for Value<'a> {
    fn from(value: &'a Value<'_>) -> Self {
        value.as_ref()
    }
}

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl From<SystemTime> for Value<'_> {
    /// The millisecond that the time lies in.
    fn from(time: SystemTime) -> Self {
        let millis = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_millis() as i128,
            Err(before) => -(before.duration().as_nanos().div_ceil(1_000_000) as i128),
        };
        Self::Timestamp(millis.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }
}
