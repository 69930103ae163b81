//! Inputs that other encrypted databases have got wrong.

use super::*;

const MONEY: Type = Type::Decimal { scale: 2 };

/// The positions of the values within the bounds, in the order of their keys.
fn select<T: Clone + Into<Value<'static>>>(kind: Type, values: &[T], bounds: Bounds) -> Vec<usize> {
    let schema = single(field(kind).nullable().indexed());
    let index = schema.index("v").unwrap();
    let range = index.range(&bounds).unwrap();
    let key = |at: &usize| key_of(index, &encode(&schema, &values[*at].clone().into()).unwrap());
    let mut found: Vec<_> = (0..values.len()).filter(|at| range.contains(&key(at))).collect();
    found.sort_by_key(key);
    found
}

fn range(kind: Type, bounds: Bounds) -> Result<KeyRange> {
    single(field(kind).indexed()).index("v")?.range(&bounds)
}

fn all() -> Bounds<'static> {
    Bounds::new()
}

#[test]
fn numbers_sort_across_signs_and_infinities() {
    let values = [0.5, -1.1, -10.8, f64::INFINITY, f64::NEG_INFINITY];
    assert_eq!(select(Type::Number, &values, all()), [4, 2, 1, 0, 3]);
    assert_eq!(select(Type::Number, &values, all().gte(f64::INFINITY)), [3]);
    assert!(select(Type::Number, &values, all().gt(f64::INFINITY)).is_empty());
}

#[test]
fn nan_is_neither_a_value_nor_a_bound() {
    for kind in [Type::Number, Type::BigInt, MONEY] {
        assert_invalid(stored(kind, f64::NAN), "\"v\"");
        assert_invalid(range(kind, all().lt(f64::NAN)), "\"v\"");
    }
}

#[test]
fn both_zeros_are_equal() {
    assert_eq!(select(Type::Number, &[0.0, -0.0], all().eq(0)), [0, 1]);
    assert_eq!(select(Type::Number, &[0.0, -0.0], all().lte(-0.0)), [0, 1]);
    assert!(select(Type::Number, &[0.0, -0.0], all().lt(0)).is_empty());
}

#[test]
fn integers_past_2_to_the_53_stay_distinct() {
    let values = [1i64 << 53, (1 << 53) + 1];
    assert_eq!(select(Type::BigInt, &values, all().eq(values[1])), [1]);
    assert_eq!(select(Type::BigInt, &values, all().gt(values[0] as f64)), [1]);
    assert_eq!(stored(Type::BigInt, values[1]).unwrap(), Value::from(values[1]));
    assert_invalid(stored(Type::BigInt, values[0] as f64), "safe integer");
    assert_invalid(stored(Type::BigInt, 1.5), "safe integer");
    assert_invalid(stored(Type::BigInt, 1u64 << 63), "64 signed bits");
}

#[test]
fn a_bigint_bound_on_numbers_is_not_rounded() {
    let values = [2f64.powi(53), 2f64.powi(53) + 2.0, f64::MAX, f64::INFINITY];
    let odd = (1i64 << 53) + 1;
    assert!(select(Type::Number, &values, all().eq(odd)).is_empty());
    assert_eq!(select(Type::Number, &values, all().lte(odd)), [0]);
    let whole = |text: String| Value::Decimal(text.into());
    assert_eq!(select(Type::Number, &values, all().eq(whole(format!("{:.0}", f64::MAX)))), [2]);
    assert_eq!(select(Type::Number, &values, all().gte(whole("9".repeat(400)))), [3]);
}

#[test]
fn decimals_are_exact_and_never_rounded() {
    assert_eq!(stored(MONEY, 1.1).unwrap(), Value::Decimal("1.10".into()));
    assert_eq!(select(MONEY, &["1.10", "1.11"], all().eq(1.1)), [0]);
    assert_eq!(select(MONEY, &["1.10", "1.11"], all().gte("1.105")), [1]);
    assert_invalid(stored(MONEY, "1.105"), "more decimals than its scale");
    assert_invalid(stored(MONEY, 0.1 + 0.2), "more decimals than its scale");
}

#[test]
fn a_time_with_an_offset_is_one_instant() {
    let time = stored(Type::Timestamp, "2024-03-10T12:00:00.123+02:00");
    assert_eq!(time.unwrap(), Value::Timestamp(1_710_064_800_123));
    assert_invalid(stored(Type::Timestamp, "2024-03-10T12:00:00"), "offset");
}

#[test]
fn a_time_finer_than_a_millisecond_is_a_bound_but_no_value() {
    let (values, fine) = ([0, 1].map(Value::Timestamp), "1970-01-01T00:00:00.0005Z");
    assert_eq!(select(Type::Timestamp, &values, all().gte(fine)), [1]);
    assert_eq!(select(Type::Timestamp, &values, all().lt(fine)), [0]);
    assert_invalid(stored(Type::Timestamp, fine), "whole milliseconds");
}

#[test]
fn old_dates_are_exact_and_before_1970() {
    let date = stored(Type::Date, "0050-06-15").unwrap().as_date().unwrap();
    assert_eq!(date.to_string(), "0050-06-15");
    assert_eq!(select(Type::Date, &["1970-01-01", "0050-06-15"], all()), [1, 0]);
    let values = [0, -1].map(Value::Timestamp);
    assert_eq!(select(Type::Timestamp, &values, all().lt("1970-01-01T00:00Z")), [1]);
    let before = std::time::UNIX_EPOCH - std::time::Duration::from_micros(1);
    assert_eq!(Value::from(before), Value::Timestamp(-1));
}

#[test]
fn text_sorts_by_code_point() {
    assert_eq!(select(Type::Text, &["Z", "\u{1d659}", "\u{ff3a}"], all()), [0, 2, 1]);
}

#[test]
fn a_byte_order_mark_is_kept_and_a_lone_surrogate_is_refused() {
    assert_eq!(stored(Type::Text, "\u{feff}a").unwrap(), Value::from("\u{feff}a"));
    let surrogate = [3, 0xed, 0xa0, 0x80];
    assert_fails(single(field(Type::Text)).measure_row(&surrogate), Code::Integrity, "row");
}

#[test]
fn a_prefix_finds_text_that_goes_on_outside_the_basic_plane() {
    assert_eq!(select(Type::Text, &["a😀", "ab", "b"], all().prefix("a")), [1, 0]);
    assert_eq!(select(Type::Text, &["a😀", "ab", "b"], all().prefix("a").gt("ab")), [0]);
}

#[test]
fn text_is_told_apart_beyond_its_label() {
    let values = ["a", "b", "c"].map(|last| "x".repeat(300) + last);
    assert_eq!(select(Type::Text, &values, all().gte(&values[1])), [1, 2]);
}

#[test]
fn empty_text_is_a_value_and_null_is_not() {
    let values = [Some("a"), None, Some(" "), Some("")];
    assert_eq!(select(Type::Text, &values, all()), [3, 2, 0]);
    assert_eq!(select(Type::Text, &values, all().prefix("")), [3, 2, 0]);
    assert_eq!(select(Type::Text, &values, all().eq("")), [3]);
    assert_eq!(select(Type::Text, &values, all().eq(Value::Null)), [1]);
}

#[test]
fn ties_at_a_bound_fall_on_one_side() {
    assert_eq!(select(Type::Number, &[1, 1, 2, 2, 3, 3], all().gt(1).lte(2)), [2, 3]);
}

#[test]
fn bounds_that_contradict_or_do_not_fit_are_refused() {
    for (kind, bounds, words) in [
        (Type::Number, all().gt(1).gte(1), "both gt and gte"),
        (Type::Number, all().lt(1).lte(1), "both lt and lte"),
        (Type::Number, all().eq(1).lt(2), "no other bound"),
        (Type::Text, all().eq(Value::Null).prefix("a"), "no other bound"),
        (Type::Number, all().gte(None::<f64>), "null"),
        (Type::Text, all().prefix(Value::Null), "null"),
        (Type::Number, all().prefix(1), "not text"),
        (Type::Number, all().gt(f64::INFINITY).lt("1"), "needs a number"),
        (Type::BigInt, all().lt("1"), "needs a bigint"),
        (Type::Text, all().lt(1), "needs a string"),
        (Type::Date, all().lt(Value::Timestamp(0)), "YYYY-MM-DD"),
        (Type::Timestamp, all().lt(0), "ISO 8601"),
        (MONEY, all().lt(""), "decimal digits"),
    ] {
        assert_invalid(range(kind, bounds), words);
    }
    assert!(range(Type::Number, all().gte(2).lte(1)).unwrap().is_empty());
}

#[test]
fn edges_must_ascend_even_between_two_values() {
    let time = |fraction: &str| Value::from(format!("1969-01-01T00:00:00.{fraction}Z"));
    let huge = |text: &'static str| Value::Decimal(text.into());
    let infinity = f64::INFINITY;
    for (kind, edges) in [
        (Type::BigInt, vec![(-infinity).into(), huge("-1e50"), 0.25.into(), 0.5.into()]),
        (Type::BigInt, vec![2f64.powi(70).into(), ((1i128 << 70) + 1).into(), infinity.into()]),
        (MONEY, vec!["-0.002".into(), (-0.001).into(), 0.into(), "1e-9".into(), "1e30".into()]),
        (Type::Number, vec![(-1).into(), 1e300.into(), huge("1e400"), infinity.into()]),
        (Type::Timestamp, vec![time("0001"), time("00011"), time("0002"), time("001")]),
        (Type::Date, vec!["-000001-01-01".into(), "2020-01-01".into(), "+010000-01-01".into()]),
        (Type::Text, vec!["".into(), "\0".into(), "a".into()]),
    ] {
        let schema = single(field(kind).indexed());
        let index = schema.index("v").unwrap();
        assert_eq!(index.edges(&edges).unwrap().len(), edges.len());
        assert_invalid(index.edges(&edges[..1]), "at least two");
        for pair in edges.windows(2) {
            assert_invalid(index.edges(&[pair[1].clone(), pair[0].clone()]), "edge 1");
            assert_invalid(index.edges(&[pair[1].clone(), pair[1].clone()]), "edge 1");
        }
    }
}
