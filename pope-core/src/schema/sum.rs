//! Sums that are exact, whatever the number and the order of their terms.

use super::{Type, Value, decimal, scalar};

/// Every finite float is a whole multiple of 2⁻¹⁰⁷⁴, below 2¹⁰²⁴. These digits of 32 bits hold the sum
/// of 2⁶⁴ of them.
const DIGITS: usize = 68;
const LEAST_EXPONENT: i32 = -1074;

/// The sum of some values of one numeric field.
pub(crate) struct Sum {
    terms: u64,
    total: Total,
}

enum Total {
    /// No collection has enough rows to overflow it.
    Ordinals(i128),
    Floats(Box<Floats>),
}

struct Floats {
    /// From the least significant up, in units of 2⁻¹⁰⁷⁴. Carries wait until they are needed.
    digits: [i64; DIGITS],
    /// The sum of the infinite terms.
    infinite: f64,
}

impl Sum {
    pub fn new(kind: Type) -> Self {
        let total = match kind {
            Type::Number => Total::Floats(Box::new(Floats { digits: [0; DIGITS], infinite: 0.0 })),
            _ => Total::Ordinals(0),
        };
        Self { terms: 0, total }
    }

    pub fn heap_bytes(&self) -> usize {
        if let Total::Floats(_) = self.total { size_of::<Floats>() } else { 0 }
    }

    #[inline]
    pub fn add(&mut self, ordinal: i64) {
        self.terms += 1;
        match &mut self.total {
            Total::Ordinals(total) => *total += i128::from(ordinal),
            Total::Floats(floats) => {
                floats.add(scalar::to_float(ordinal));
                if self.terms.is_multiple_of(1 << 30) {
                    floats.carry();
                }
            }
        }
    }

    pub fn total(self, kind: Type) -> Value<'static> {
        match (self.total, kind) {
            (Total::Floats(floats), _) => Value::Number(floats.quotient(1.0)),
            (Total::Ordinals(total), Type::Decimal { scale }) => {
                Value::Decimal(decimal::format(total, scale).into())
            }
            (Total::Ordinals(total), _) => Value::BigInt(total),
        }
    }

    pub fn mean(self, kind: Type) -> Option<f64> {
        let terms = (self.terms > 0).then_some(self.terms as f64)?;
        Some(match (self.total, kind) {
            (Total::Floats(floats), _) => floats.quotient(terms),
            (Total::Ordinals(total), Type::Decimal { scale }) => {
                total as f64 / (terms * 10u64.pow(scale.into()) as f64)
            }
            (Total::Ordinals(total), _) => total as f64 / terms,
        })
    }
}

impl Floats {
    #[inline]
    fn add(&mut self, number: f64) {
        if number.is_infinite() {
            self.infinite += number;
            return;
        }
        let bits = number.abs().to_bits();
        let (exponent, fraction) = ((bits >> 52) as usize, bits & ((1 << 52) - 1));
        let (whole, shift) =
            if exponent == 0 { (fraction, 0) } else { (fraction | 1 << 52, exponent - 1) };
        let (shifted, sign) =
            (u128::from(whole) << (shift % 32), if number < 0.0 { -1 } else { 1 });
        for (at, digit) in self.digits[shift / 32..][..3].iter_mut().enumerate() {
            *digit += sign * i64::from((shifted >> (32 * at)) as u32);
        }
    }

    /// Leaves every digit but the last from 0 to 2³² − 1. The last has the sign.
    fn carry(&mut self) {
        for at in 1..DIGITS {
            self.digits[at] += self.digits[at - 1] >> 32;
            self.digits[at - 1] &= 0xffff_ffff;
        }
    }

    /// The sum over a divisor. It divides before it scales, so a mean is finite if its terms are.
    fn quotient(mut self, divisor: f64) -> f64 {
        if self.infinite != 0.0 {
            return self.infinite;
        }
        self.carry();
        let sign = if self.digits[DIGITS - 1] < 0 { -1 } else { 1 };
        self.digits.iter_mut().for_each(|digit| *digit *= sign);
        self.carry();
        // The top three digits have more bits than a float. One more bit, for whether anything lies
        // below them, makes their conversion round as that of the whole would.
        let low = self.digits.iter().rposition(|&digit| digit != 0).unwrap_or(0).saturating_sub(2);
        let top =
            self.digits[low..low + 3].iter().rfold(0, |top, &digit| top << 32 | digit as u128);
        let rest = self.digits[..low].iter().any(|&digit| digit != 0);
        let rounded = (top | u128::from(rest)) as f64 / divisor * sign as f64;
        // Each half of the exponent is within a float's range, though their sum may not be.
        let exponent = 32 * low as i32 + LEAST_EXPONENT;
        let power = |exponent: i32| f64::from_bits(((exponent + 1023) as u64) << 52);
        rounded * power(exponent / 2) * power(exponent - exponent / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    fn of(numbers: &[f64]) -> Sum {
        let mut sum = Sum::new(Type::Number);
        numbers.iter().for_each(|&number| sum.add(scalar::of_float(number)));
        sum
    }

    fn total(numbers: &[f64]) -> f64 {
        of(numbers).total(Type::Number).as_f64().unwrap()
    }

    #[test]
    fn floats_cancel_and_round_as_the_real_numbers_do() {
        let (tiny, half_ulp) = (f64::from_bits(1), f64::EPSILON / 2.0);
        assert_eq!(total(&[0.1; 10]), 1.0);
        assert_eq!(total(&[f64::MAX, f64::MAX, tiny, -f64::MAX, -f64::MAX]), tiny);
        assert_eq!(total(&[1.0, half_ulp]), 1.0);
        assert_eq!(total(&[-1.0, -half_ulp, -tiny]), -1.0 - f64::EPSILON);
        assert_eq!(total(&[f64::MAX, f64::MAX]), f64::INFINITY);
        assert!(total(&[f64::INFINITY, 1.0, f64::NEG_INFINITY]).is_nan());
        assert_eq!(of(&[f64::MAX, f64::MAX]).mean(Type::Number), Some(f64::MAX));
        assert_eq!((total(&[]), of(&[]).mean(Type::Number)), (0.0, None));
    }

    #[test]
    fn the_sum_of_two_floats_is_the_hardwares_among_terms_that_cancel() {
        let random = &mut StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let a = f64::from_bits(random.random());
            let b = f64::from_bits(a.to_bits() ^ (random.random::<u64>() & !(0x7c0 << 52)));
            let other = f64::from_bits(random.random());
            if [a, b, other].iter().all(|number| number.is_finite()) {
                assert_eq!(total(&[other, a, -other, b]), a + b, "{a:e} + {b:e}");
            }
        }
    }
}
