//! A row of any schema, plain and sealed. What passes the check decodes, encodes again and gets
//! labels that agree with it, and no altered row opens.

#![no_main]

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use pope_core::cipher::{Header, Opener, SystemRandom};
use pope_core::limits;
use pope_core::protocol::{Batch, SealedRow};
use pope_core::schema::{PlainRows, Schema, Type, Value};
use pope_fuzz::edit::ByteEdit;
use pope_fuzz::fields::{StoredField, plaintext};

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    fields: Vec<StoredField>,
    outside: [ByteEdit; 2],
    bytes: &'a [u8],
}

fuzz_target!(|input: Input<'_>| run(input));

fn run(Input { fields, outside, bytes }: Input<'_>) {
    pope_fuzz::random::restart();
    let Some(header) = Header::from_plaintext(&plaintext(&fields)) else { return };
    let schema = header.schema();
    from_text(schema, bytes);
    let Ok(length) = schema.measure_row(bytes) else {
        return assert!(schema.decode_row(bytes).is_err());
    };
    let (row, mut rows) = (&bytes[..length], PlainRows::new());
    let values = schema.decode_row(row).unwrap();
    schema.encode_row(&values, &mut rows).unwrap();
    assert_eq!(schema.decode_row(rows.get(0)).unwrap(), values);

    rows.push(row);
    let (keys, settings) = (header.opener(&[1; 16]), schema.settings(limits::DEFAULT_FANOUT));
    let batch = header.sealer(&[1; 16]).seal(&rows, &[1], &SystemRandom).unwrap();
    let sealed = batch.parse(settings.stride()).unwrap()[0];
    keys.open_row(sealed, &mut rows).unwrap();
    assert_eq!(rows.get(2), row);
    check_labels(&keys, row, sealed);

    let (mut labels, mut body) = (batch.labels.to_vec(), batch.rows.to_vec());
    outside[0].apply(&mut labels);
    outside[1].apply(&mut body);
    let altered = Batch { labels: labels.into(), rows: body.into() };
    for other in altered.parse(settings.stride()).unwrap_or_default() {
        assert_eq!(keys.open_row(other, &mut rows).is_ok(), other == sealed);
    }
}

/// Decimals, dates, timestamps and JSON also come as text. What their parsers accept is valid.
fn from_text(schema: &Schema, bytes: &[u8]) {
    let ([field], Ok(text)) = (schema.fields(), str::from_utf8(bytes)) else { return };
    let value = if field.kind == Type::Json { Value::Json(text.into()) } else { text.into() };
    let mut rows = PlainRows::new();
    if schema.encode_row(&[value], &mut rows).is_ok() {
        schema.decode_row(rows.get(0)).unwrap();
    }
}

fn check_labels(keys: &Opener, row: &[u8], sealed: SealedRow<'_>) {
    let settings = keys.schema().settings(limits::DEFAULT_FANOUT);
    for (number, index) in keys.schema().indexes().iter().enumerate() {
        let (mut label, mut key) = (Vec::new(), Vec::new());
        let column = settings.column(number).unwrap();
        keys.open_labels(number, &sealed.labels[column], &mut label).unwrap();
        index.key(row, &mut key);
        assert!(index.cut(&key).before.is_some_and(|before| before <= label));
        key.push(0);
        assert!(index.cut(&key).after.is_none_or(|after| label < after));
        assert!(index.value(&label).is_none_or(|value| value == index.value_of(row)));
    }
}
