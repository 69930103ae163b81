use super::*;
use rand::prelude::*;

fn every_type() -> (Schema, Vec<Value<'static>>) {
    let columns = [
        (Type::Text, "é".repeat(100).into()),
        (Type::Number, (-1.5).into()),
        (Type::Json, Value::Json("[null]".into())),
        (Type::BigInt, i64::MIN.into()),
        (Type::Boolean, true.into()),
        (Type::Decimal { scale: 3 }, Value::Decimal("-0.001".into())),
        (Type::Bytes, vec![0, 255].into()),
        (Type::Date, Date::from_days(-1).into()),
        (Type::Timestamp, Value::Timestamp(-1)),
    ];
    let fields = columns.iter().map(|&(kind, _)| match Field::new(kind.name(), kind).nullable() {
        field if matches!(kind, Type::Json | Type::Boolean | Type::Bytes) => field,
        field => field.indexed(),
    });
    (Schema::new(fields.collect()).unwrap(), columns.into_iter().map(|(_, value)| value).collect())
}

#[test]
fn every_mix_of_values_and_nulls_comes_back() {
    let (schema, full) = every_type();
    let mut rows = PlainRows::new();
    for mask in 0..1 << full.len() {
        let keep =
            |(at, value)| if mask >> at & 1 == 1 { Value::as_ref(value) } else { Value::Null };
        let values: Vec<_> = full.iter().enumerate().map(keep).collect();
        schema.encode_row(&values, &mut rows).unwrap();
        let row = rows.get(mask);
        assert_eq!(schema.decode_row(row).unwrap(), values);
        assert_eq!(schema.measure_row(&[row, &[0; 9]].concat()).unwrap(), row.len());
        for index in schema.indexes() {
            assert_eq!(index.value_of(row), values[index.field()]);
        }
    }
    assert_eq!(rows.iter().collect::<Vec<_>>().concat(), rows.as_bytes());
}

#[test]
fn a_null_takes_the_room_of_a_fixed_width_value() {
    let schema = single(field(Type::Date).nullable());
    assert_eq!(encode(&schema, &Value::Null).unwrap(), [0; 5]);
    assert_eq!(encode(&schema, &"1970-01-03".into()).unwrap(), [1, 2, 0, 0, 0]);
}

#[test]
fn a_value_of_another_type_is_refused_by_name_and_never_shown() {
    let (schema, full) = every_type();
    for field in schema.fields() {
        for (other, value) in schema.fields().iter().zip(&full) {
            let converts = matches!((field.kind, other.kind), (Type::Decimal { .. }, Type::Number));
            if let Err(error) =
                schema.encode_named([(&field.name, value.clone())], &mut PlainRows::new())
            {
                assert_eq!(
                    error.message(),
                    format!("field \"{}\" {}", field.name, field.kind.needs())
                );
            } else {
                assert!(field == other || converts, "{} took {value:?}", field.name);
            }
        }
    }
}

#[test]
fn named_values_may_come_in_any_order_or_be_missing() {
    let (schema, full) = every_type();
    let random = &mut StdRng::seed_from_u64(3);
    for _ in 0..200 {
        let mut given: Vec<_> = (0..full.len()).filter(|_| random.random_ratio(4, 5)).collect();
        let in_order = random.random_range(0..=given.len());
        given[in_order..].shuffle(random);
        let named = given.iter().map(|&at| (&schema.fields()[at].name, full[at].as_ref()));
        let mut rows = PlainRows::new();
        schema.encode_named(named, &mut rows).unwrap();
        let expected = (0..full.len()).map(|at| given.contains(&at).then_some(&full[at]).into());
        assert_eq!(schema.decode_row(rows.get(0)).unwrap(), expected.collect::<Vec<Value>>());
    }
}

#[test]
fn a_refused_row_leaves_the_others_as_they_were() {
    let schema = Schema::new(["a", "b"].map(|name| Field::new(name, Type::Number)).into()).unwrap();
    let mut rows = PlainRows::new();
    schema.encode_row(&[1.into(), 2.into()], &mut rows).unwrap();
    let before = rows.clone();
    for (names, words) in [
        (&["a"][..], "\"b\" is null or missing"),
        (&["a", "b", "c\n"], "\"c?\" is not in the schema"),
        (&["a", "a"], "\"a\" is given twice"),
        (&["b", "b"], "\"b\" is given twice"),
    ] {
        let values = names.iter().map(|name| (name, 1.into()));
        assert_invalid(schema.encode_named(values, &mut rows), words);
    }
    let surplus = schema.encode_row(&[1.into(), 2.into(), 3.into()], &mut rows);
    assert_invalid(surplus.map_err(|error| in_row(error, 7)), "row 7: there are more values");
    assert_eq!(rows, before);
}

#[test]
fn a_row_may_be_exactly_1_mib() {
    let schema = single(field(Type::Bytes).nullable());
    let row = |length| encode(&schema, &vec![1; length].into()).map(|row| row.len());
    assert_eq!(row(limits::ROW_BYTES - 4).unwrap(), limits::ROW_BYTES);
    assert_fails(row(limits::ROW_BYTES - 3), Code::TooLarge, "\"v\"");
}

#[test]
fn damaged_bytes_either_decode_to_a_storable_row_or_are_refused() {
    let (schema, full) = every_type();
    let mut rows = PlainRows::new();
    schema.encode_row(&[&["a".into()], &full[1..]].concat(), &mut rows).unwrap();
    let random = &mut StdRng::seed_from_u64(4);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut row = rows.get(0).to_vec();
        for _ in 0..2 {
            *row.choose_mut(random).unwrap() = *[0, 1, 2, 0x7f, 0xf8, 0xff].choose(random).unwrap();
        }
        row.truncate(random.random_range(0..4 * row.len()));
        match schema.measure_row(&row) {
            Ok(length) => {
                let values = schema.decode_row(&row[..length]).unwrap();
                schema.encode_row(&values, &mut PlainRows::new()).unwrap();
                accepted += 1;
            }
            Err(_) => assert_fails(schema.decode_row(&row), Code::Integrity, "row"),
        }
    }
    assert!((1000..19_000).contains(&accepted));
}

#[test]
fn rows_can_be_joined_and_cut() {
    let mut rows = PlainRows::new();
    [&b"ab"[..], b"c"].into_iter().for_each(|row| rows.push(row));
    rows.append(&rows.clone());
    rows.pop();
    assert_eq!(rows.iter().collect::<Vec<_>>(), [&b"ab"[..], b"c", b"ab"]);
    rows.clear();
    rows.pop();
    assert_eq!((rows.len(), rows.as_bytes().len()), (0, 0));
}
