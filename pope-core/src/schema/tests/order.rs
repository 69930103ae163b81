//! Keys, labels, ranges and cuts against a plain model, in which values are ordered by Rust.

use super::*;
use rand::prelude::*;

/// A value or a bound, with what it means to the model.
type Sample<M> = (M, Value<'static>);

struct Row<M> {
    model: Option<M>,
    value: Value<'static>,
    key: Vec<u8>,
    label: Vec<u8>,
}

/// Checks one index, with and without nulls. `draw` gives a value, or if told so a bound.
fn check<M: PartialOrd>(field: Field, draw: impl Fn(&mut StdRng, bool) -> Sample<M>) {
    let random = &mut StdRng::seed_from_u64(2);
    for field in [field.clone(), field.nullable()] {
        let schema = single(field.clone());
        let index = schema.index("v").unwrap();
        let mut rows = Vec::new();
        for at in 0..150 {
            let (model, value) = match draw(random, false) {
                _ if field.nullable && at < 5 => (None, Value::Null),
                (model, value) => (Some(model), value),
            };
            let row = encode(&schema, &value).unwrap();
            // The extremes of the tie-breaking bits are the likeliest to cross a cut.
            let mut label = vec![[0, 0xff, random.random()][at % 3]; index.width()];
            index.label(&row, &mut label);
            let value = index.value_of(&row).into_owned();
            rows.push(Row { model, value, key: key_of(index, &row), label });
        }
        check_order(index, &rows);
        for row in &rows {
            check_cut(index, &rows, &row.key);
            check_cut(index, &rows, &[&row.key[..], &[0]].concat());
            check_cut(index, &rows, &row.key[..random.random_range(0..row.key.len())]);
        }
        for _ in 0..400 {
            let ((low, from), (high, to)) = (draw(random, true), draw(random, true));
            let all = Bounds::new;
            let within = |bounds: Bounds, holds: &dyn Fn(&M) -> bool| {
                check_range(index, &rows, &bounds, holds);
            };
            within(all().gte(&from).lt(&to), &|m| low <= *m && *m < high);
            within(all().gt(&from).lte(&to), &|m| low < *m && *m <= high);
            within(all().eq(&from), &|m| low == *m);
            assert_eq!(index.edges(&[from, to]).is_ok(), low < high);
        }
    }
}

fn check_order<M: PartialOrd>(index: &Index, rows: &[Row<M>]) {
    for row in rows {
        let (first, next) = index.granule(&row.label);
        let exact = index.is_exact(&row.label);
        assert_eq!(index.value(&row.label).as_ref(), exact.then_some(&row.value));
        assert!(exact || row.model.is_some());
        for other in rows {
            assert_eq!(Some(row.key.cmp(&other.key)), row.model.partial_cmp(&other.model));
            let together = first <= other.label && next.as_ref().is_none_or(|n| other.label < *n);
            if together {
                assert!(!exact || row.key == other.key);
            } else {
                assert_eq!(row.label.cmp(&other.label), row.key.cmp(&other.key));
            }
        }
    }
}

fn check_range<M>(index: &Index, rows: &[Row<M>], bounds: &Bounds, holds: &dyn Fn(&M) -> bool) {
    let range = index.range(bounds).unwrap();
    for row in rows {
        let expected = row.model.as_ref().is_some_and(holds);
        assert_eq!(range.contains(&row.key), expected, "{:?} in {bounds:?}", row.value);
    }
    for key in [Some(range.lo), range.hi].into_iter().flatten() {
        check_cut(index, rows, &key);
    }
}

fn check_cut<M>(index: &Index, rows: &[Row<M>], key: &[u8]) {
    let Cut { before, after } = index.cut(key);
    for row in rows {
        if *row.key >= *key {
            assert!(before.as_ref().is_some_and(|before| row.label >= *before), "{key:?}");
        } else {
            assert!(after.as_ref().is_none_or(|after| row.label < *after), "{key:?}");
        }
    }
    if let Some(first) = before.clone().filter(|_| before != after) {
        assert!(!index.is_exact(&first));
        assert_eq!(index.granule(&first), (first, after));
    }
}

/// An integer near 0 or near an end of `least..=most`. A bound is in tenths, and may lie outside.
fn tenths(random: &mut StdRng, bound: bool, least: i64, most: i64) -> i128 {
    let near = i128::from(*[0, 0, least, most].choose(random).unwrap());
    let whole = near + random.random_range(-12..=12);
    if bound {
        return whole * 10 + random.random_range(-6..10).max(0);
    }
    whole.clamp(least.into(), most.into()) * 10
}

fn with_granularities(kind: Type, steps: &[Value<'static>]) -> Vec<Field> {
    let coarse = steps.iter().map(|step| field(kind).granularity(step));
    coarse.chain([field(kind).indexed()]).collect()
}

#[test]
fn numbers_follow_the_model() {
    let special = [0.0, 5e-324, 1e-300, 0.3, f64::MAX, f64::INFINITY];
    for field in with_granularities(Type::Number, &[0.1, 10.0, 1e-300, 1e300].map(Value::from)) {
        check(field, |random, _| {
            let magnitude = match random.random_range(0..3) {
                0 => *special.choose(random).unwrap(),
                1 => f64::from_bits(random.random_range(0..f64::INFINITY.to_bits())),
                _ => f64::from(random.random_range(0..200)) / 8.0,
            };
            let number = if random.random() { magnitude } else { -magnitude };
            (number, number.into())
        });
    }
}

#[test]
fn bigints_follow_the_model() {
    for field in with_granularities(Type::BigInt, &[7.into(), i64::MAX.into()]) {
        check(field, |random, bound| {
            let tenths = tenths(random, bound, i64::MIN, i64::MAX);
            let value = match tenths {
                -200..200 if random.random() => (tenths as f64 / 10.0).into(),
                _ if tenths % 10 == 0 => (tenths / 10).into(),
                _ => Value::Decimal(format!("{tenths}e-1").into()),
            };
            (tenths, value)
        });
    }
}

#[test]
fn decimals_follow_the_model() {
    for field in with_granularities(Type::Decimal { scale: 2 }, &["0.05".into(), 1000.into()]) {
        check(field, |random, bound| {
            let tenths = tenths(random, bound, i64::MIN, i64::MAX);
            let (sign, size) = (if tenths < 0 { "-" } else { "" }, tenths.abs());
            let value = match size {
                0..200 if random.random() => (tenths as f64 / 1000.0).into(),
                _ => format!("{sign}{}.{:03}", size / 1000, size % 1000).into(),
            };
            (tenths, value)
        });
    }
}

#[test]
fn dates_and_times_follow_the_model() {
    for field in with_granularities(Type::Date, &[7.into()]) {
        check(field, |random, bound| {
            let days = (tenths(random, bound, -719_528, 2_932_896) / 10) as i32;
            (days, Date::from_days(days).to_string().into())
        });
    }
    for field in with_granularities(Type::Timestamp, &[5.into(), 86_400_000.into()]) {
        check(field, |random, bound| {
            let most = 8_640_000_000_000_000;
            let millis = (tenths(random, bound, -most, most) / 10) as i64;
            (millis, Value::Timestamp(millis))
        });
    }
}

#[test]
fn text_follows_the_model() {
    for prefix in [1, 2, 7, 8, 23, 247] {
        check(field(Type::Text).prefix_bytes(prefix), |random, _| {
            let shared = if random.random() { prefix.saturating_sub(2) } else { 0 };
            let mut text = vec!['m'; shared as usize];
            for _ in 0..random.random_range(0..5) {
                text.extend(['\0', '\0', '\u{1}', 'a', 'é', '\u{ff3a}', char::MAX].choose(random));
            }
            (text.clone(), String::from_iter(text).into())
        });
    }
}

#[test]
fn a_bound_on_the_edge_of_a_granule_encloses_nothing() {
    let encloses = |field: &Field, bounds: Bounds| {
        let schema = single(field.clone());
        let index = schema.index("v").unwrap();
        let range = index.range(&bounds).unwrap();
        [index.cut(&range.lo), index.cut(&range.hi.unwrap())].map(|cut| cut.before != cut.after)
    };
    let all = Bounds::new;
    for kind in [Type::Number, Type::BigInt, Type::Decimal { scale: 2 }] {
        let field = field(kind).granularity(10);
        assert_eq!(encloses(&field, all().gte(-20).lt(0)), [false, false]);
        assert_eq!(encloses(&field, all().gte(0).lte(50)), [false, true]);
        assert_eq!(encloses(&field, all().gt(0).lt(50)), [true, false]);
    }
    let text = field(Type::Text).prefix_bytes(2);
    assert_eq!(encloses(&text, all().eq("ab")), [false, false]);
    assert_eq!(encloses(&text, all().prefix("ab")), [false, false]);
    assert_eq!(encloses(&text, all().prefix("abc")), [true, true]);
}

#[test]
fn a_cut_with_no_row_below_it_is_all_zeros() {
    for (kind, least) in [(Type::Number, f64::NEG_INFINITY.into()), (Type::Text, Value::from(""))] {
        for (field, zeros) in [(field(kind), true), (field(kind).nullable(), false)] {
            let schema = single(field.indexed());
            let index = schema.index("v").unwrap();
            let bottom = |bounds| {
                let cut = index.cut(&index.range(&bounds).unwrap().lo);
                cut.before == cut.after && cut.after == Some(vec![0; index.width()])
            };
            assert_eq!([Bounds::new(), Bounds::new().gte(&least)].map(bottom), [zeros; 2]);
            assert!(bottom(Bounds::new().eq(Value::Null)));
        }
    }
}

#[test]
fn a_coarse_label_holds_nothing_of_the_place_inside_its_granule() {
    let cases: [(Field, [Value; 2]); 4] = [
        (field(Type::Number).granularity(10), [(-10).into(), (-5e-324).into()]),
        (field(Type::BigInt).granularity(10), [(-10).into(), (-1).into()]),
        (field(Type::Date).granularity(7), ["1970-01-01".into(), "1970-01-07".into()]),
        (field(Type::Text).prefix_bytes(2), ["ab\0".into(), "abzzzzzzzzzzzzzzzzzzzz".into()]),
    ];
    for (field, values) in cases {
        let schema = single(field);
        let label = |value: &Value, random: u8| {
            let mut label = vec![random; 16];
            schema.indexes()[0].label(&encode(&schema, value).unwrap(), &mut label);
            u128::from_be_bytes(label.try_into().unwrap())
        };
        for random in [0, 0xff] {
            assert_eq!(label(&values[0], random), label(&values[1], random));
        }
        assert!((label(&values[0], 0) ^ label(&values[0], 0xff)).trailing_ones() >= 63);
    }
}
