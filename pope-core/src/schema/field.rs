//! The definition of one field.

use super::{Value, scalar};
use crate::{Error, Result};

/// The longest field name, such that the largest schema fits a header.
const NAME_BYTES: usize = 1000;
/// The most decimals at which 64 bits still hold a 1.
const SCALE: u8 = 18;
/// With its length byte and 64 more bits, this prefix fills a label of 32 bytes.
const DEFAULT_PREFIX_BYTES: usize = 23;
/// The prefix that fills the widest label.
const PREFIX_BYTES: u32 = 247;

/// What a field holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// A 64-bit float other than NaN.
    Number,
    /// A signed 64-bit integer.
    BigInt,
    /// An exact decimal that fits 64 bits when scaled.
    Decimal {
        /// The digits after the point, from 0 to 18.
        scale: u8,
    },
    /// A day of the years 0000 to 9999.
    Date,
    /// A millisecond that a JavaScript `Date` can hold.
    Timestamp,
    /// Unicode text.
    Text,
    /// True or false. It cannot be indexed.
    Boolean,
    /// Any bytes. They cannot be indexed.
    Bytes,
    /// Any JSON value. It cannot be indexed.
    Json,
}

impl Type {
    /// The type as JavaScript spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Number => "number",
            Self::BigInt => "bigint",
            Self::Decimal { .. } => "decimal",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
            Self::Text => "text",
            Self::Boolean => "boolean",
            Self::Bytes => "bytes",
            Self::Json => "json",
        }
    }

    /// The bytes that a value takes in a row, unless they vary.
    pub(super) fn size(self) -> Option<usize> {
        match self {
            Self::Number | Self::BigInt | Self::Decimal { .. } | Self::Timestamp => Some(8),
            Self::Date => Some(4),
            Self::Boolean => Some(1),
            Self::Text | Self::Bytes | Self::Json => None,
        }
    }

    /// The end of a message about a value of another type.
    pub(super) fn needs(self) -> &'static str {
        match self {
            Self::Number => "needs a number other than NaN",
            Self::BigInt => "needs a bigint or a safe integer",
            Self::Decimal { .. } => "needs a finite number, or a string of decimal digits",
            Self::Date => "needs a real date, written YYYY-MM-DD",
            Self::Timestamp => {
                "needs a valid Date, or an ISO 8601 time that ends in Z or an offset"
            }
            Self::Text => "needs a string",
            Self::Boolean => "needs true or false",
            Self::Bytes => "needs bytes",
            Self::Json => "needs a valid JSON value",
        }
    }
}

/// How much of a value its label holds. Answers are exact with each; a coarser label lets the
/// server learn less order, and makes the client fetch more rows at a range's ends.
#[derive(Clone, Debug, PartialEq)]
pub enum Indexing {
    /// The whole value, or the first 23 bytes of text.
    Default,
    /// This many bytes of text, from 1 to 247.
    PrefixBytes(u32),
    /// The value rounded down to a multiple of this: days for a date, milliseconds for a timestamp.
    Granularity(Value<'static>),
}

/// One field of a schema.
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// From 1 to 1,000 bytes of any text.
    pub name: String,
    /// What it holds.
    pub kind: Type,
    /// Whether it may be null or missing.
    pub nullable: bool,
    /// Its index, if it can be queried by range.
    pub index: Option<Indexing>,
}

impl Field {
    /// A field that needs a value and has no index.
    pub fn new(name: impl Into<String>, kind: Type) -> Self {
        Self { name: name.into(), kind, nullable: false, index: None }
    }

    /// Lets it be null or missing.
    pub fn nullable(self) -> Self {
        Self { nullable: true, ..self }
    }

    /// Indexes it by [`Indexing::Default`].
    pub fn indexed(self) -> Self {
        Self { index: Some(Indexing::Default), ..self }
    }

    /// Indexes it by [`Indexing::PrefixBytes`].
    pub fn prefix_bytes(self, bytes: u32) -> Self {
        Self { index: Some(Indexing::PrefixBytes(bytes)), ..self }
    }

    /// Indexes it by [`Indexing::Granularity`].
    pub fn granularity<'a>(self, step: impl Into<Value<'a>>) -> Self {
        Self { index: Some(Indexing::Granularity(step.into().into_owned())), ..self }
    }

    pub(super) fn check(&self) -> Result<()> {
        if !(1..=NAME_BYTES).contains(&self.name.len()) {
            return Err(self.invalid("needs a name of 1 to 1,000 bytes"));
        }
        match self.kind {
            Type::Decimal { scale } if scale > SCALE => {
                Err(self.invalid("needs a scale from 0 to 18"))
            }
            _ => Ok(()),
        }
    }

    /// The index's setting in the form that labels use.
    pub(super) fn grain(&self) -> Result<Option<Grain>> {
        let Some(index) = &self.index else { return Ok(None) };
        let grain = match (self.kind, index) {
            (Type::Boolean | Type::Bytes | Type::Json, _) => {
                Err("cannot be indexed, because boolean, bytes and json have no order")
            }
            (Type::Text, Indexing::Default) => Ok(Grain::Prefix(DEFAULT_PREFIX_BYTES)),
            (Type::Text, &Indexing::PrefixBytes(bytes @ 1..=PREFIX_BYTES)) => {
                Ok(Grain::Prefix(bytes as usize))
            }
            (Type::Text, Indexing::PrefixBytes(_)) => Err("needs prefixBytes from 1 to 247"),
            (Type::Text, _) => Err("is text, so its index takes prefixBytes and no granularity"),
            (_, Indexing::PrefixBytes(_)) => {
                Err("is not text, so its index takes a granularity and no prefixBytes")
            }
            (_, Indexing::Default) => Ok(Grain::Steps(1)),
            (kind, Indexing::Granularity(step)) => Grain::of_granularity(kind, step),
        };
        grain.map(Some).map_err(|why| self.invalid(why))
    }

    /// The type, for a message.
    pub(super) fn describe(&self) -> String {
        let nullable = if self.nullable { "nullable " } else { "" };
        match self.kind {
            Type::Decimal { scale } => format!("{nullable}decimal of scale {scale}"),
            kind => format!("{nullable}{}", kind.name()),
        }
    }

    pub(crate) fn invalid(&self, why: &str) -> Error {
        super::invalid(&self.name, why)
    }
}

/// Which values share a label.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Grain {
    /// This many consecutive ordinals.
    Steps(i64),
    /// The numbers whose quotient by this rounds down to the same integer.
    Width(f64),
    /// Text that is longer than this many bytes and agrees in them.
    Prefix(usize),
}

impl Grain {
    pub(super) fn of_granularity(kind: Type, step: &Value<'_>) -> Result<Self, &'static str> {
        let (unit, why) = match kind {
            Type::Number => {
                let width = step.as_f64().filter(|width| width.is_finite() && *width > 0.0);
                return width.map(Self::Width).ok_or("needs a finite granularity above 0");
            }
            Type::Decimal { .. } => (kind, "needs a granularity above 0 that fits its scale"),
            _ => (Type::BigInt, "needs a whole granularity above 0"),
        };
        scalar::ordinal(unit, step).ok().filter(|&steps| steps > 0).map(Self::Steps).ok_or(why)
    }

    /// The one way in which a schema reports this setting.
    pub(super) fn indexing(self, kind: Type) -> Indexing {
        Indexing::Granularity(match (self, kind) {
            (Self::Prefix(bytes), _) => return Indexing::PrefixBytes(bytes as u32),
            (Self::Width(width), _) => Value::Number(width),
            (Self::Steps(steps), Type::Decimal { .. }) => scalar::value(kind, steps),
            (Self::Steps(steps), Type::Date | Type::Timestamp) if steps <= scalar::SAFE => {
                Value::Number(steps as f64)
            }
            (Self::Steps(steps), _) => Value::BigInt(steps.into()),
        })
    }
}
