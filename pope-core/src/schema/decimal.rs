//! Exact arithmetic on decimal text, with no rounding through floats.

use super::scalar::Place;
use crate::{Code, Result};
use std::cmp::Ordering;

/// Checks that `q` names a quantile.
pub fn check_quantile(q: f64) -> Result<()> {
    if (0.0..=1.0).contains(&q) {
        return Ok(());
    }
    Err(Code::InvalidValue.error("a quantile is a number from 0 to 1"))
}

/// The 1-based rank `max(1, ceil(q·n))`, where a checked `q` means its shortest decimal.
pub fn quantile_rank(q: f64, n: u64) -> u64 {
    let mut buffer = ryu::Buffer::new();
    let Some(q) = Digits::parse(buffer.format(q.clamp(0.0, 1.0))) else { return 1 };
    // At most 17 digits times 64 bits, which fits. Dividing by tens rounds up only once in effect.
    let mut rank = q.digits().fold(0, |sum, digit| sum * 10 + u128::from(digit)) * u128::from(n);
    for _ in q.point..q.len() {
        rank = rank.div_ceil(10);
    }
    (rank as u64).max(1)
}

/// Writes a scaled integer with `scale` decimals.
pub(super) fn format(scaled: i128, scale: u8) -> String {
    let sign = if scaled < 0 { "-" } else { "" };
    let scale = usize::from(scale);
    let mut text = format!("{sign}{:01$}", scaled.unsigned_abs(), scale + 1);
    if scale > 0 {
        text.insert(text.len() - scale, '.');
    }
    text
}

/// Takes the ASCII digits off the front.
pub(super) fn take_digits<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let digits;
    (digits, *text) = text.split_at(text.iter().take_while(|c| c.is_ascii_digit()).count());
    digits
}

/// Takes the first byte off if it is one of `any`.
pub(super) fn take_one(text: &mut &[u8], any: &[u8]) -> Option<u8> {
    let (&first, rest) = text.split_first().filter(|(first, _)| any.contains(first))?;
    *text = rest;
    Some(first)
}

/// The number `±0.DIGITS × 10^point`, whose digits neither start nor end with 0.
#[derive(Clone, Copy)]
pub(super) struct Digits<'a> {
    negative: bool,
    /// The digits that stood before and after the text's own point.
    parts: [&'a [u8]; 2],
    point: i64,
}

impl<'a> Digits<'a> {
    /// Exponents stop growing here, far beyond the length of any text.
    const EXPONENT: i64 = 1 << 48;

    pub fn parse(text: &'a str) -> Option<Self> {
        let text = &mut text.as_bytes();
        let negative = take_one(text, b"+-") == Some(b'-');
        let mut whole = take_digits(text);
        let mut fraction = take_one(text, b".").map_or(&[][..], |_| take_digits(text));
        let exponent = if take_one(text, b"eE").is_some() { Self::exponent(text)? } else { 0 };
        if !text.is_empty() || whole.len() + fraction.len() == 0 {
            return None;
        }
        while take_one(&mut whole, b"0").is_some() {}
        let mut point = exponent + whole.len() as i64;
        while whole.is_empty() && take_one(&mut fraction, b"0").is_some() {
            point -= 1;
        }
        fraction = without_last_zeros(fraction);
        if fraction.is_empty() {
            whole = without_last_zeros(whole);
        }
        let zero = whole.len() + fraction.len() == 0;
        let point = if zero { 0 } else { point };
        Some(Self { negative: negative && !zero, parts: [whole, fraction], point })
    }

    fn exponent(text: &mut &[u8]) -> Option<i64> {
        let sign = if take_one(text, b"+-") == Some(b'-') { -1 } else { 1 };
        let digits = take_digits(text);
        let grow = |sum: i64, digit: &u8| (sum * 10 + i64::from(digit - b'0')).min(Self::EXPONENT);
        (!digits.is_empty()).then(|| sign * digits.iter().fold(0, grow))
    }

    fn len(&self) -> i64 {
        (self.parts[0].len() + self.parts[1].len()) as i64
    }

    fn digits(&self) -> impl Iterator<Item = u8> {
        self.parts[0].iter().chain(self.parts[1]).map(|digit| digit - b'0')
    }

    /// The first `count` digits, continued with zeros.
    fn leading(&self, count: i64) -> impl Iterator<Item = u8> {
        self.digits().chain(std::iter::repeat(0)).take(count.max(0) as usize)
    }

    /// Where this number, times `10^scale`, lies among the integers.
    pub fn scaled(&self, scale: u8) -> Place {
        let whole = self.point + i64::from(scale);
        let magnitude = if self.len() == 0 {
            0
        } else if whole > 19 {
            u64::MAX
        } else {
            self.leading(whole).fold(0, |sum, digit| sum * 10 + u64::from(digit))
        };
        Place::signed(self.negative, magnitude, self.len() <= whole)
    }

    /// Where this number lies among the ordinals of floats, if it is whole.
    pub fn among_floats(&self) -> Option<Place> {
        if self.len() > self.point {
            return None;
        }
        // Halves until 53 bits are left. Any 310 digits are beyond the largest float already.
        let mut digits: Vec<u8> = self.leading(self.point.min(310)).collect();
        let (mut halvings, mut exact) = (0, true);
        let mantissa = loop {
            let grow = |sum: u64, &digit: &u8| sum.saturating_mul(10).saturating_add(digit.into());
            let value = digits.iter().fold(0, grow);
            if value < 1 << 53 {
                break value;
            }
            let mut carry = 0;
            for digit in &mut digits {
                (*digit, carry) = ((carry * 10 + *digit) / 2, *digit % 2);
            }
            halvings += 1;
            exact &= carry == 0;
        };
        let (bits, most) = ((mantissa as f64).to_bits() + (halvings << 52), f64::MAX.to_bits());
        Some(Place::signed(self.negative, bits.min(most), exact && bits <= most))
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        let sign = |n: &Self| if n.negative { -1 } else { n.len().min(1) };
        let magnitude = self.point.cmp(&other.point).then(self.digits().cmp(other.digits()));
        sign(self).cmp(&sign(other)).then(if self.negative {
            magnitude.reverse()
        } else {
            magnitude
        })
    }
}

fn without_last_zeros(mut digits: &[u8]) -> &[u8] {
    while let [rest @ .., b'0'] = digits {
        digits = rest;
    }
    digits
}
