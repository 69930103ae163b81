//! Which rows an aggregate takes together.

use super::column::push_key_part;
use super::field::Grain;
use super::{Column, Date, Type, Value, scalar};
use crate::Result;

const DAY: i64 = 86_400_000;

/// A period of the calendar, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Unit {
    Year,
    Quarter,
    Month,
    /// From Monday to Sunday, as in ISO 8601.
    Week,
    Day,
    Hour,
    Minute,
    Second,
}

/// Which values of a field make one group.
#[derive(Clone, Debug)]
pub enum Bucket {
    Value,
    Period(Unit),
    /// From one multiple of this up to the next.
    Width(Value<'static>),
}

/// A [`Bucket`] that has been checked against its field.
pub(crate) struct Grouping {
    pub column: Column,
    rounding: Rounding,
}

enum Rounding {
    None,
    Period(Unit),
    Grain(Grain),
}

impl Grouping {
    pub fn new(column: Column, bucket: &Bucket) -> Result<Self> {
        let column = column.ordered()?;
        let rounding = match (bucket, column.kind()) {
            (Bucket::Value, _) => Ok(Rounding::None),
            (Bucket::Period(Unit::Hour | Unit::Minute | Unit::Second), Type::Date) => {
                Err("is a date, so its unit is at least a day")
            }
            (&Bucket::Period(unit), Type::Date | Type::Timestamp) => Ok(Rounding::Period(unit)),
            (Bucket::Period(_), _) => Err("is no date or timestamp, so it has no unit"),
            (Bucket::Width(width), kind @ (Type::Number | Type::BigInt | Type::Decimal { .. })) => {
                let grain = Grain::of_granularity(kind, width).map(Rounding::Grain);
                grain.map_err(|_| "needs a width above 0 that the field could hold")
            }
            (Bucket::Width(_), _) => Err("is no number, bigint or decimal, so it has no width"),
        };
        Ok(Self { rounding: rounding.map_err(|why| column.invalid(why))?, column })
    }

    /// Appends the part of a group's key that comes from this field.
    #[inline]
    pub fn push_key(&self, row: &[u8], key: &mut Vec<u8>) {
        if let Rounding::None = self.rounding {
            return push_key_part(key, self.column.comparable(row, &mut [0; 8]), false);
        }
        let start = self.start(row).map(|ordinal| (ordinal ^ i64::MIN).to_be_bytes());
        push_key_part(key, start.as_ref().map(|word| &word[..]), false);
    }

    /// The value that names a row's group: its own, or the first of its period or width.
    pub fn value(&self, row: &[u8]) -> Value<'static> {
        if let Rounding::None = self.rounding {
            return self.column.value(row).into_owned();
        }
        self.start(row).map_or(Value::Null, |start| scalar::value(self.column.kind(), start))
    }

    fn start(&self, row: &[u8]) -> Option<i64> {
        let (ordinal, kind) = (self.column.ordinal(row)?, self.column.kind());
        let start = match self.rounding {
            Rounding::Period(unit) if kind == Type::Date => unit.start(ordinal * DAY) / DAY,
            Rounding::Period(unit) => unit.start(ordinal),
            Rounding::Grain(Grain::Steps(steps)) => {
                ordinal.saturating_sub(ordinal.rem_euclid(steps))
            }
            Rounding::Grain(Grain::Width(width)) => {
                scalar::of_float(multiple_below(scalar::to_float(ordinal), width))
            }
            Rounding::None | Rounding::Grain(Grain::Prefix(_)) => ordinal,
        };
        Some(start.max(*scalar::span(kind).start()))
    }
}

/// The last multiple of a width that is not above a number, taking the width as the decimal that it
/// is written as. In plain floating point, 0.3 would fall short of three times 0.1.
fn multiple_below(number: f64, width: f64) -> f64 {
    let mut scale = 1.0;
    while scale < 1e15 && (width * scale).round() / scale != width {
        scale *= 10.0;
    }
    let (whole, times) = ((width * scale).round(), (number / width).floor());
    if whole / scale != width || (times * whole).abs() > 1e15 {
        return times * width;
    }
    let multiple = |times: f64| times * whole / scale;
    let above = f64::from(multiple(times + 1.0) <= number);
    multiple(times + above - f64::from(multiple(times) > number))
}

impl Unit {
    /// The first millisecond of the period that holds this one.
    fn start(self, millis: i64) -> i64 {
        let day = millis.div_euclid(DAY);
        let multiple = |step: i64| millis - millis.rem_euclid(step);
        let months = |months| DAY * i64::from(Date::from_days(day as i32).first_of(months).days());
        match self {
            Self::Year => months(12),
            Self::Quarter => months(3),
            Self::Month => months(1),
            // Day 0 was a Thursday.
            Self::Week => DAY * (day - (day + 3).rem_euclid(7)),
            Self::Day => multiple(DAY),
            Self::Hour => multiple(3_600_000),
            Self::Minute => multiple(60_000),
            Self::Second => multiple(1000),
        }
    }
}
