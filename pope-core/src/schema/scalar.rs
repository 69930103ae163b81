//! The ordered types of fixed width, as ordinals.
//!
//! An ordinal is an `i64` that counts a type's values in order and without gaps: the integer, the
//! scaled decimal, the day, the millisecond, or a float's magnitude bits under its sign.

use super::decimal::{self, Digits};
use super::time::parse_timestamp;
use super::{Date, Type, Value};
use std::ops::RangeInclusive;

/// The largest integer that a float holds along with both its neighbours.
pub(super) const SAFE: i64 = (1 << 53) - 1;
/// 0000-01-01 to 9999-12-31.
const DAYS: RangeInclusive<i64> = -719_528..=2_932_896;
/// How far from 1970 a JavaScript `Date` reaches.
const MILLIS: i64 = 8_640_000_000_000_000;
/// Decimal text that stands for infinity, with the largest exponent that is told apart.
const ENDLESS: &str = "9e999999999999999";

/// Where a bound lies: at the ordinal `floor`, or else between it and the next.
#[derive(Clone, Copy)]
pub(super) struct Place {
    floor: i128,
    exact: bool,
}

impl Place {
    fn at(ordinal: i64) -> Self {
        Self { floor: ordinal.into(), exact: true }
    }

    /// The place of a number whose magnitude has been rounded down.
    pub fn signed(negative: bool, magnitude: u64, exact: bool) -> Self {
        let magnitude = i128::from(magnitude);
        Self { floor: if negative { -magnitude - i128::from(!exact) } else { magnitude }, exact }
    }

    /// The first ordinal that is above the bound, or with `or_equal` not below it.
    pub fn next(self, or_equal: bool) -> i128 {
        self.floor + i128::from(!(or_equal && self.exact))
    }
}

/// The ordinals of all of a type's values.
pub(super) fn span(kind: Type) -> RangeInclusive<i64> {
    match kind {
        Type::Number => of_float(f64::NEG_INFINITY)..=of_float(f64::INFINITY),
        Type::Date => DAYS,
        Type::Timestamp => -MILLIS..=MILLIS,
        _ => i64::MIN..=i64::MAX,
    }
}

#[inline]
pub(super) fn of_float(number: f64) -> i64 {
    let bits = number.to_bits() as i64;
    let sign = bits >> 63;
    ((bits & i64::MAX) ^ sign) - sign
}

#[inline]
pub(super) fn to_float(ordinal: i64) -> f64 {
    f64::from_bits(ordinal.unsigned_abs() | (ordinal & i64::MIN) as u64)
}

/// The value at an ordinal within the type's span.
pub(super) fn value(kind: Type, ordinal: i64) -> Value<'static> {
    match kind {
        Type::Number => Value::Number(to_float(ordinal)),
        Type::Decimal { scale } => Value::Decimal(decimal::format(ordinal.into(), scale).into()),
        Type::Date => Value::Date(Date::from_days(ordinal as i32)),
        Type::Timestamp => Value::Timestamp(ordinal),
        Type::Boolean => Value::Bool(ordinal == 1),
        _ => Value::BigInt(ordinal.into()),
    }
}

/// The ordinal of a value to store, or the end of a message that says why it does not fit.
pub(super) fn ordinal(kind: Type, value: &Value<'_>) -> Result<i64, &'static str> {
    // A bound may be any sort of number. A stored value has to be of a sort that its type names.
    let accepted = match (kind, value) {
        (Type::BigInt, &Value::Number(n)) => n.abs() <= SAFE as f64 && n == n.trunc(),
        (Type::Number | Type::BigInt, Value::Decimal(_)) => false,
        (Type::Number | Type::Decimal { .. }, Value::BigInt(_)) => false,
        _ => true,
    };
    let place = place(kind, value).filter(|_| accepted).ok_or(kind.needs())?;
    let ordinal = i64::try_from(place.floor).ok().filter(|floor| span(kind).contains(floor));
    match (ordinal, kind) {
        (Some(ordinal), _) if place.exact => Ok(ordinal),
        (Some(_), Type::Timestamp) => Err("holds whole milliseconds; round the time first"),
        (Some(_), _) => Err("has more decimals than its scale; round it first"),
        (None, Type::Date) => Err("holds only the years 0000 to 9999"),
        (None, Type::Timestamp) => Err("holds only times within 100,000,000 days of 1970"),
        (None, Type::Decimal { .. }) => Err("is too large: a scaled decimal must fit 64 bits"),
        (None, _) => Err("is too large: a bigint must fit 64 signed bits"),
    }
}

/// Where a bound lies by its mathematical value, if it can be compared with the type at all.
pub(super) fn place(kind: Type, bound: &Value<'_>) -> Option<Place> {
    match (kind, bound) {
        (_, Value::Number(number)) if number.is_nan() => None,
        (Type::Number, &Value::Number(number)) => Some(Place::at(of_float(number))),
        (Type::Number, _) => Digits::parse(&as_decimal(kind, bound)?)?.among_floats(),
        (Type::BigInt, &Value::BigInt(integer)) => {
            Some(Place { floor: integer.min(i128::MAX - 1), exact: true })
        }
        (Type::BigInt, &Value::Number(number)) => {
            Some(Place::signed(number < 0.0, number.abs() as u64, number == number.trunc()))
        }
        (Type::Decimal { scale }, Value::Text(text) | Value::Decimal(text)) => {
            Some(Digits::parse(text)?.scaled(scale))
        }
        (Type::Decimal { scale }, &Value::Number(number)) if number.is_finite() => {
            Some(Digits::parse(ryu::Buffer::new().format_finite(number))?.scaled(scale))
        }
        (Type::Decimal { scale }, _) => {
            Some(Digits::parse(&as_decimal(kind, bound)?)?.scaled(scale))
        }
        (Type::BigInt, _) => Some(Digits::parse(&as_decimal(kind, bound)?)?.scaled(0)),
        (Type::Date, Value::Date(date)) => Some(Place::at(date.days().into())),
        (Type::Date, Value::Text(text)) => Some(Place::at(Date::parse(text)?.days().into())),
        (Type::Timestamp, &Value::Timestamp(millis)) => Some(Place::at(millis)),
        (Type::Timestamp, Value::Text(text)) => {
            let (millis, finer) = parse_timestamp(text)?;
            Some(Place { floor: millis.into(), exact: finer.bytes().all(|digit| digit == b'0') })
        }
        _ => None,
    }
}

/// Whether one valid bound is below another, even if no value of the type lies between them.
pub(super) fn ascends(kind: Type, low: &Value<'_>, high: &Value<'_>) -> Option<bool> {
    if let Type::Date | Type::Timestamp = kind {
        let time = |bound| Some((place(kind, bound)?.floor, finer_digits(bound)));
        return Some(time(low)? < time(high)?);
    }
    let (low, high) = (as_decimal(kind, low)?, as_decimal(kind, high)?);
    Some(Digits::parse(&low)?.compare(&Digits::parse(&high)?).is_lt())
}

fn finer_digits<'a>(time: &'a Value<'_>) -> &'a str {
    time.as_str().and_then(parse_timestamp).map_or("", |(_, finer)| finer.trim_end_matches('0'))
}

/// A numeric bound as decimal text.
fn as_decimal(kind: Type, bound: &Value<'_>) -> Option<String> {
    let is_decimal = matches!(kind, Type::Decimal { .. });
    Some(match *bound {
        Value::Decimal(ref text) => text.as_ref().into(),
        Value::Text(ref text) if is_decimal => text.as_ref().into(),
        Value::BigInt(integer) => integer.to_string(),
        Value::Number(f64::INFINITY) => ENDLESS.into(),
        Value::Number(f64::NEG_INFINITY) => format!("-{ENDLESS}"),
        // The shortest decimal of a large whole number is another whole number.
        Value::Number(n) if !is_decimal && n.abs() < 1e38 && n == n.trunc() => {
            (n as i128).to_string()
        }
        Value::Number(number) => ryu::Buffer::new().format(number).into(),
        _ => return None,
    })
}
