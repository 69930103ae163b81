//! Dates and ISO 8601 times, in the proleptic Gregorian calendar.

use super::decimal::{take_digits, take_one};
use crate::{Code, Error, Result};
use std::fmt;
use std::str::FromStr;

/// The days in 400 years, after which the calendar repeats.
const CYCLE_DAYS: i64 = 146_097;
/// The days from 0000-01-01 to 1970-01-01.
const EPOCH_DAYS: i64 = 719_528;

/// A day, in no time zone. It parses from and displays as `YYYY-MM-DD`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Date(i32);

impl Date {
    /// The day this many days after 1970-01-01.
    pub const fn from_days(days: i32) -> Self {
        Self(days)
    }

    /// The days since 1970-01-01.
    pub const fn days(self) -> i32 {
        self.0
    }

    /// The first day of the period of so many months that holds it. They must divide a year.
    pub(super) fn first_of(self, months: i64) -> Self {
        let (year, month, _) = self.parts();
        let earlier = (1..month - (month - 1) % months).map(|month| month_days(year, month));
        Self((new_year(year) + earlier.sum::<i64>()) as i32)
    }

    /// The year, and the month and the day counted from 1.
    fn parts(self) -> (i64, i64, i64) {
        let days = i64::from(self.0);
        // The average year gives an estimate that is off by one at most.
        let mut year = ((days + EPOCH_DAYS) * 400).div_euclid(CYCLE_DAYS) + 1;
        while new_year(year) > days {
            year -= 1;
        }
        let (mut month, mut day) = (1, days - new_year(year) + 1);
        while day > month_days(year, month) {
            day -= month_days(year, month);
            month += 1;
        }
        (year, month, day)
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = &mut text.as_bytes();
        take_date(text).filter(|_| text.is_empty())
    }
}

impl FromStr for Date {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
            .ok_or_else(|| Code::InvalidValue.error("expected a real date, written YYYY-MM-DD"))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (year, month, day) = self.parts();
        match year {
            0..=9999 => write!(f, "{year:04}-{month:02}-{day:02}"),
            _ => write!(f, "{year:+07}-{month:02}-{day:02}"),
        }
    }
}

impl fmt::Debug for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A time with an offset, as milliseconds since 1970 and the digits of the fraction that follow.
pub(super) fn parse_timestamp(text: &str) -> Option<(i64, &str)> {
    let rest = &mut text.as_bytes();
    let days = i64::from(take_date(rest)?.0);
    take_one(rest, b"Tt ")?;
    let hour = take_number(rest, 2, 23)?;
    take_one(rest, b":")?;
    let minute = take_number(rest, 2, 59)?;
    let (mut millis, mut finer) = (0, "");
    if take_one(rest, b":").is_some() {
        millis = take_number(rest, 2, 59)? * 1000;
        if take_one(rest, b".,").is_some() {
            let digits = Some(take_digits(rest)).filter(|digits| !digits.is_empty())?;
            for (digit, weight) in digits.iter().zip([100, 10, 1]) {
                millis += i64::from(digit - b'0') * weight;
            }
            finer = str::from_utf8(digits.get(3..).unwrap_or_default()).ok()?;
        }
    }
    let minutes = (days * 24 + hour) * 60 + minute - take_offset(rest)?;
    rest.is_empty().then_some((minutes * 60_000 + millis, finer))
}

/// Takes `Z`, `±hh`, `±hhmm` or `±hh:mm`, as minutes ahead of UTC.
fn take_offset(text: &mut &[u8]) -> Option<i64> {
    let sign = match take_one(text, b"Zz+-")? {
        b'+' => 1,
        b'-' => -1,
        _ => return Some(0),
    };
    let hours = take_number(text, 2, 23)?;
    let has_minutes = take_one(text, b":").is_some() || !text.is_empty();
    Some(sign * (hours * 60 + if has_minutes { take_number(text, 2, 59)? } else { 0 }))
}

/// Takes `YYYY-MM-DD`, or the `±YYYYYY-MM-DD` that JavaScript writes for other years.
fn take_date(text: &mut &[u8]) -> Option<Date> {
    let year = match take_one(text, b"+-") {
        None => take_number(text, 4, 9999)?,
        Some(b'+') => take_number(text, 6, 999_999)?,
        Some(_) => -take_number(text, 6, 999_999).filter(|&year| year > 0)?,
    };
    take_one(text, b"-")?;
    let month = take_number(text, 2, 12).filter(|&month| month > 0)?;
    take_one(text, b"-")?;
    let day = take_number(text, 2, month_days(year, month)).filter(|&day| day > 0)?;
    let before: i64 = (1..month).map(|month| month_days(year, month)).sum();
    Some(Date((new_year(year) + before + day - 1) as i32))
}

fn take_number(text: &mut &[u8], digits: usize, most: i64) -> Option<i64> {
    let grow = |sum: i64, &c: &u8| c.is_ascii_digit().then(|| sum * 10 + i64::from(c - b'0'));
    text.split_off(..digits)?.iter().try_fold(0, grow).filter(|&number| number <= most)
}

/// The days from 1970 to the start of a year.
fn new_year(year: i64) -> i64 {
    let multiples_before = |of: i64| (year + of - 1).div_euclid(of);
    year * 365 + multiples_before(4) - multiples_before(100) + multiples_before(400) - EPOCH_DAYS
}

fn month_days(year: i64, month: i64) -> i64 {
    match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    }
}
