use super::*;
use crate::protocol::SealedRow;
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use std::collections::HashSet;

fn digest(resume: &Resume, rows: &PlainRows, order: &[u32]) -> [u8; 32] {
    let mut digest = resume.content_digest();
    digest.add(&rows.fetch(order));
    digest.finish()
}

fn permutation(n: usize) -> Vec<u32> {
    Shuffle::new(n, RANDOM).unwrap().finish()
}

#[test]
fn a_batch_opens_in_the_given_order_with_each_label_holding_its_rows_value() {
    let header = header();
    let (sealer, keys, schema) = (header.sealer(&ID), header.opener(&ID), header.schema());
    let settings = schema.settings(32);
    let mut ids = HashSet::new();
    for count in [0, 1, 255, 256, 257, 700] {
        let (rows, order) = (plain_rows(schema, count), permutation(count as usize));
        let batch = sealer.seal(&rows, &order, RANDOM).unwrap();
        let size: usize = rows.iter().map(|row| sealer.sealed_len(row.len())).sum();
        assert_eq!(batch.labels.len() + batch.rows.len(), size);
        let (mut opened, mut label) = (PlainRows::new(), Vec::new());
        for (at, row) in batch.parse(settings.stride()).unwrap().into_iter().enumerate() {
            assert!(ids.insert(keys.open_row(row, &mut opened).unwrap()));
            for (number, index) in schema.indexes().iter().enumerate() {
                let column = settings.column(number).unwrap();
                keys.open_labels(number, &row.labels[column], &mut label).unwrap();
                assert!(index.value(&label).is_none_or(|v| v == index.value_of(opened.get(at))));
            }
        }
        assert!(opened.iter().eq(order.iter().map(|&at| rows.get(at as usize))));
    }
}

#[test]
fn rows_are_plain_xchacha20_poly1305_over_the_id_and_labels() {
    let header = header();
    let oracle = XChaCha20Poly1305::new(&(*header.data.row_key(&ID).0).into());
    let rows = plain_rows(header.schema(), 300);
    let batch = header.sealer(&ID).seal(&rows, &Vec::from_iter(0..300), RANDOM).unwrap();
    for (row, plain) in batch.parse(112).unwrap().into_iter().zip(rows.iter()) {
        let (nonce, msg) = row.sealed.split_first_chunk::<24>().unwrap();
        let payload = Payload { msg, aad: &[&ID, row.labels].concat() };
        let mut expected = plain.to_vec();
        expected.resize(padded_len(plain.len()), 0);
        assert_eq!(oracle.decrypt(nonce.into(), payload).unwrap(), expected);
    }
}

#[test]
fn a_row_that_is_altered_relabelled_moved_or_malformed_is_refused() {
    let header = header();
    let (keys, mut rows) = (header.opener(&ID), plain_rows(header.schema(), 2));
    rows.push(&[0xff; 30]);
    let batch = header.sealer(&ID).seal(&rows, &[0, 1, 2], RANDOM).unwrap();
    let [row, other, malformed] = batch.parse(112).unwrap()[..] else { panic!("three rows") };
    let mut opened = PlainRows::new();
    let mut refuse = |keys: &Opener, row: SealedRow| {
        assert_fails(keys.open_row(row, &mut opened), Code::Integrity, "row");
    };
    flips(row.sealed).for_each(|sealed| refuse(&keys, SealedRow { sealed: &sealed, ..row }));
    flips(row.labels).for_each(|labels| refuse(&keys, SealedRow { labels: &labels, ..row }));
    for end in 0..row.sealed.len() {
        refuse(&keys, SealedRow { sealed: &row.sealed[..end], ..row });
    }
    refuse(&keys, SealedRow { labels: other.labels, ..row });
    refuse(&header.opener(&[2; 16]), row);
    refuse(&keys, malformed);
    assert_eq!(opened, PlainRows::new());
}

#[test]
fn the_largest_rows_open_with_no_index_or_the_widest() {
    for field in [Field::new("v", Type::Text), Field::new("v", Type::Text).prefix_bytes(247)] {
        let schema = Arc::new(Schema::new(vec![field]).unwrap());
        let (mut rows, mut opened) = (PlainRows::new(), PlainRows::new());
        schema.encode_row(&["x".repeat(limits::ROW_BYTES - 3).into()], &mut rows).unwrap();
        let header = Header::new(schema.clone(), RANDOM).unwrap();
        let keys = header.opener(&ID);
        let batch = header.sealer(&ID).seal(&rows, &[0], RANDOM).unwrap();
        keys.open_row(batch.parse(schema.settings(32).stride()).unwrap()[0], &mut opened).unwrap();
        assert_eq!(opened, rows);
    }
}

#[test]
fn padding_is_modest_has_few_classes_and_stays_within_the_limit() {
    let mut classes = Vec::new();
    for length in 1..=limits::ROW_BYTES + 9 * limits::FIELDS {
        let class = padded_len(length);
        assert!(class - length < (length / 8).max(16) && class + 40 <= limits::SEALED_ROW_BYTES);
        if classes.last() != Some(&class) {
            classes.push(class);
        }
    }
    assert_eq!((classes.len(), &classes[14..18]), (113, &[240, 256, 288, 320][..]));
}

#[test]
fn a_token_is_url_safe_and_opens_only_for_its_query() {
    let keys = header().cursor_sealer(&ID);
    let token = keys.seal(b"state\0", b"query", RANDOM).unwrap();
    assert!(token.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c)));
    assert_eq!(keys.open(&token, b"query").unwrap(), b"state\0");
    assert_ne!(token, keys.seal(b"state\0", b"query", RANDOM).unwrap());
    assert_eq!(token.len(), keys.seal(b"", b"query", RANDOM).unwrap().len());
    assert_fails(keys.open(&token, b"other"), Code::InvalidValue, "another query");
    assert_fails(header().cursor_sealer(&ID).open(&token, b"query"), Code::InvalidValue, "cursor");
    let altered = flips(token.as_bytes()).filter_map(|bytes| String::from_utf8(bytes).ok());
    for token in altered.chain([String::new(), "é".into()]) {
        assert_fails(keys.open(&token, b"query"), Code::InvalidValue, "cursor");
    }
}

#[test]
fn a_resumable_insert_derives_the_same_after_a_rekey_that_adds_a_field() {
    let old = header();
    let added = [old.schema().fields(), &[Field::new("note", Type::Date).nullable()]].concat();
    let new = old.rekeyed(Arc::new(Schema::new(added).unwrap()), RANDOM).unwrap();
    let derive = |header: &Header, id| {
        let (resume, rows) = (header.first_resume(id), plain_rows(header.schema(), 3));
        (resume.write_id(0, 1), resume.shuffle(0, 50).finish(), digest(&resume, &rows, &[2, 0]))
    };
    let first = derive(&old, "a");
    assert_eq!(first, derive(&new, "a"));
    for other in [derive(&old, "b"), derive(&header(), "a")] {
        assert!(first.0 != other.0 && first.1 != other.1 && first.2 != other.2);
    }
    let (resume, rows) = (old.first_resume("a"), plain_rows(old.schema(), 3));
    assert_ne!(first.0, resume.write_id(1, 0));
    assert_ne!(first.1, resume.shuffle(1, 50).finish());
    assert_ne!(first.2, digest(&resume, &rows, &[2, 1]));
}

#[test]
fn the_shuffle_gives_each_order_equally_often() {
    let resume = Resume(schedule::InsertKey([8; 32].into()));
    let mut counts = std::collections::HashMap::<_, u32>::new();
    for window in 0..12_000 {
        *counts.entry(resume.shuffle(window, 4).finish()).or_default() += 1;
    }
    assert_eq!(counts.len(), 24);
    assert!(counts.values().all(|count| (420..580).contains(count)), "{counts:?}");
    assert_ne!(permutation(50), permutation(50));
}
