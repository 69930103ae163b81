use super::*;

fn payroll() -> Vec<Field> {
    vec![
        Field::new("name", Type::Text),
        Field::new("salary", Type::Decimal { scale: 2 }).granularity(100),
        Field::new("hired", Type::Date).nullable().indexed(),
    ]
}

fn changed(change: impl FnOnce(&mut Vec<Field>)) -> Schema {
    let mut fields = payroll();
    change(&mut fields);
    Schema::new(fields).unwrap()
}

#[test]
fn a_bad_field_is_refused_with_its_reason() {
    for (field, words) in [
        (Field::new("", Type::Text), "a name"),
        (Field::new("n".repeat(1001), Type::Text), "a name"),
        (field(Type::Decimal { scale: 19 }), "scale"),
        (field(Type::Json).indexed(), "cannot be indexed"),
        (field(Type::Text).prefix_bytes(0), "1 to 247"),
        (field(Type::Text).prefix_bytes(248), "1 to 247"),
        (field(Type::Text).granularity(1), "no granularity"),
        (field(Type::Number).prefix_bytes(1), "no prefixBytes"),
        (field(Type::Number).granularity(0), "above 0"),
        (field(Type::Number).granularity(f64::INFINITY), "finite"),
        (field(Type::Date).granularity(0.5), "whole"),
        (field(Type::BigInt).granularity(-1), "above 0"),
        (field(Type::Decimal { scale: 1 }).granularity(0.05), "fits its scale"),
    ] {
        assert_invalid(Schema::new(vec![field]), words);
    }
    assert_invalid(Schema::new(vec![field(Type::Text); 2]), "twice");
}

#[test]
fn a_schema_has_up_to_256_fields_and_16_indexes() {
    let schema = |fields: usize, indexes| {
        let field = |at: usize| Field::new(at.to_string(), Type::Text);
        let field = |at| if at < indexes { field(at).prefix_bytes(247) } else { field(at) };
        Schema::new((0..fields).map(field).collect())
    };
    schema(256, 16).unwrap().settings(32).check().unwrap();
    assert_invalid(schema(0, 0), "1 to 256");
    assert_invalid(schema(257, 0), "1 to 256");
    assert_invalid(schema(256, 17), "16 indexes");
}

#[test]
fn only_an_indexed_field_has_an_index() {
    let schema = changed(|_| ());
    assert_eq!(schema.index("hired").map(|i| (i.number(), i.field())).unwrap(), (1, 2));
    assert_invalid(schema.index("name"), "has no index");
    assert_invalid(schema.index("hierd"), "not in the schema");
    assert_eq!(single(field(Type::Text).indexed()).settings(32).widths, [48]);
}

#[test]
fn equality_ignores_order_and_notation_and_names_a_difference() {
    let stored = changed(|_| ());
    assert_eq!(stored, changed(|fields| fields.reverse()));
    assert_eq!(stored, changed(|fields| fields[1] = fields[1].clone().granularity("1e2")));
    for (given, words) in [
        (changed(|f| f[1].kind = Type::Decimal { scale: 3 }), "\"salary\" is stored as decimal of"),
        (changed(|f| f[2].nullable = false), "\"hired\" is stored as nullable date, not date"),
        (changed(|f| f[1].index = Some(Indexing::Default)), "\"salary\" is indexed differently"),
        (changed(|f| f.truncate(2)), "\"hired\" is in the stored schema"),
        (changed(|f| f.push(field(Type::Text))), "\"v\" is not in the stored schema"),
    ] {
        assert_fails(stored.check_same(&given), Code::SchemaMismatch, words);
    }
}

#[test]
fn extending_adds_indexes_and_nulls_and_nothing_else() {
    let old = changed(|_| ());
    let wanted = changed(|fields| {
        fields[0].index = Some(Indexing::Default);
        fields.insert(0, Field::new("bonus", Type::Number).nullable().indexed());
        fields.insert(2, Field::new("note", Type::Text).nullable());
    });
    let new = old.extend(&wanted).unwrap();
    assert_eq!(new, wanted);
    let (mut before, mut after) = (PlainRows::new(), PlainRows::new());
    let values = ["Ada".into(), 5.into(), "2006-09-25".into()];
    old.encode_row(&values, &mut before).unwrap();
    new.convert(&old, before.get(0), &mut after).unwrap();
    new.encode_row(&values, &mut after).unwrap();
    assert_eq!(after.get(0), after.get(1));
    assert_fails(wanted.convert(&old, before.get(0), &mut after), Code::SchemaMismatch, "extend");

    for (wanted, words) in [
        (changed(|f| f.push(field(Type::Text))), "\"v\" is new and not nullable"),
        (changed(|f| f[1].index = None), "\"salary\" must keep its index"),
        (changed(|f| f[0].kind = Type::Bytes), "\"name\""),
        (changed(|f| f.truncate(2)), "\"hired\""),
    ] {
        assert_fails(old.extend(&wanted), Code::SchemaMismatch, words);
    }
}

#[test]
fn a_stored_schema_reads_back_and_any_damage_is_survived() {
    let schema = changed(|fields| {
        fields.push(Field::new("a", Type::Number).granularity(0.1));
        fields.push(Field::new("b", Type::Timestamp).granularity(i64::MAX));
        fields.push(Field::new("c", Type::Text).prefix_bytes(200));
        fields.push(Field::new("é", Type::Json).nullable());
    });
    let mut bytes = Vec::new();
    schema.write(&mut bytes);
    assert_eq!(Schema::read(&mut &bytes[..]).unwrap().fields(), schema.fields());
    for at in 0..bytes.len() {
        assert!(Schema::read(&mut &bytes[..at]).is_none());
        for byte in 0..=255 {
            let damaged = [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
            assert!(Schema::read(&mut &damaged[..]).is_none_or(|s| s.settings(4).check().is_ok()));
        }
    }
}
