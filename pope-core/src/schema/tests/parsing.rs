use super::*;
use rand::prelude::*;

#[test]
fn decimals_read_every_notation_and_come_back_at_their_scale() {
    for (scale, text, expected) in [
        (2, "+001.500", "1.50"),
        (2, "-.05", "-0.05"),
        (2, "5.", "5.00"),
        (2, "-0", "0.00"),
        (2, "0e999999999999999999999999", "0.00"),
        (7, "1e-7", "0.0000001"),
        (0, "1.20E+3", "1200"),
        (0, "1200e-2", "12"),
        (2, "92233720368547758.07", "92233720368547758.07"),
        (18, "-9.223372036854775808", "-9.223372036854775808"),
    ] {
        assert_eq!(stored(Type::Decimal { scale }, text).unwrap().as_str(), Some(expected));
    }
    assert_eq!(stored(Type::Decimal { scale: 7 }, 1e-7).unwrap().as_str(), Some("0.0000001"));
    let money = Type::Decimal { scale: 2 };
    for text in ["", ".", "-", "1e", "e1", " 1", "1 ", "1,000", "1.2.3", "0x10", "NaN", "inf", "١"]
    {
        assert_invalid(stored(money, text), "decimal digits");
    }
    for text in ["92233720368547758.08", "-92233720368547758.09", "1e99999999999999999999"] {
        assert_invalid(stored(money, text), "too large");
    }
    assert_invalid(stored(money, "1e-99999999999999999999"), "more decimals");
}

#[test]
fn a_quantile_uses_the_shortest_decimal_of_q() {
    for n in [1, 7, 100, 1000, 3_000_000, u64::MAX] {
        for thousandths in 0..=1000u32 {
            let exact = (u128::from(thousandths) * u128::from(n)).div_ceil(1000).max(1);
            assert_eq!(u128::from(quantile_rank(f64::from(thousandths) / 1000.0, n)), exact);
        }
    }
    assert_eq!([5e-324, -0.0, 1e-7].map(|q| quantile_rank(q, 20_000_001)), [1, 1, 3]);
    assert!(check_quantile(0.0).and(check_quantile(1.0)).is_ok());
    for q in [-1e-9, 1.000001, f64::NAN, f64::INFINITY] {
        assert_invalid(check_quantile(q), "from 0 to 1");
    }
}

#[test]
fn dates_agree_with_counting_days_one_by_one() {
    let mut days = -719_528;
    for year in 0..=9999 {
        let leap = year % 400 == 0 || (year % 4 == 0 && year % 100 != 0);
        let lengths = [31, 28 + i32::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        for (month, length) in (1..).zip(lengths) {
            let text = |day: i32| format!("{year:04}-{month:02}-{day:02}");
            for day in [1, length] {
                let date = Date::from_days(days + day - 1);
                assert_eq!((Date::parse(&text(day)), date.to_string()), (Some(date), text(day)));
            }
            assert_eq!(Date::parse(&text(length + 1)), None);
            days += length;
        }
    }
    assert_eq!("1970-01-01".parse::<Date>().unwrap().days(), 0);
    assert_eq!(Date::from_days(-719_529).to_string(), "-000001-12-31");
    assert!(stored(Type::Date, Date::from_days(days - 1)).is_ok());
    assert_invalid(stored(Type::Date, Date::from_days(days)), "0000 to 9999");
    for text in ["", "2024-1-01", "2024-00-01", "2024-13-01", "2024-01-00", "2024-01-01T00:00Z"] {
        assert_invalid(stored(Type::Date, text), "YYYY-MM-DD");
    }
}

#[test]
fn times_read_each_form_of_offset_and_fraction() {
    for (text, millis) in [
        ("1970-01-01T00:00Z", 0),
        ("1970-01-01t00:00:01.5z", 1500),
        ("1970-01-01 00:00:00,120000+00", 120),
        ("1970-01-01T05:30:00+0530", 0),
        ("1969-12-31T20:29:59.999-03:30", -1),
        ("+275760-09-13T00:00:00.000Z", 8_640_000_000_000_000),
        ("-271821-04-20T00:00:00.000Z", -8_640_000_000_000_000),
    ] {
        assert_eq!(stored(Type::Timestamp, text).unwrap(), Value::Timestamp(millis), "{text}");
    }
    for end in ["", "T24:00Z", "T00:60Z", "T00:00:60Z", "T00:00:00.Z", "T00:00+1", "T00:00Z "] {
        assert_invalid(stored(Type::Timestamp, format!("2024-01-01{end}")), "ISO 8601");
    }
    assert_invalid(stored(Type::Timestamp, "+275760-09-13T00:00:00.001Z"), "100,000,000 days");
}

#[test]
fn json_is_accepted_exactly_when_serde_json_accepts_it() {
    let mut random = StdRng::seed_from_u64(1);
    let seed = r#" {"a\n\u00e9" : [1, -0.5e+3, true, null, "\\\"", {}, [ ]], "": {"b":false}} "#;
    let alphabet = b"{}[]\",:\\ \n\x01-+.01eEut";
    let mut valid = 0;
    for _ in 0..30_000 {
        let mut bytes = seed.as_bytes().to_vec();
        for _ in 0..random.random_range(1..3) {
            let at = random.random_range(0..bytes.len());
            let end = at + random.random_range(0..2);
            bytes.splice(at..end, alphabet.get(random.random_range(0..24)).copied());
        }
        let text = str::from_utf8(&bytes).unwrap();
        let expected = serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        assert_eq!(json::check(text).is_ok(), expected, "{text}");
        valid += usize::from(expected);
    }
    assert!(valid > 1000);
}

#[test]
fn json_nests_64_deep_and_no_further() {
    let nested = |depth| Value::Json(("[".repeat(depth) + &"]".repeat(depth)).into());
    assert_eq!(stored(Type::Json, nested(64)).unwrap(), nested(64));
    assert_invalid(stored(Type::Json, nested(65)), "64 deep");
    assert_invalid(stored(Type::Json, nested(400_000)), "64 deep");
}
