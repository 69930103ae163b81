//! The server learns nothing of a write's rows but their size classes.

use crate::support::*;
use futures_util::future::join_all;
use pope_core::cipher::padded_len;
use pope_core::client::{Collection, InsertOptions, Options, RekeyOptions, Window};
use pope_core::protocol::{self, Reply};
use pope_core::schema::{Field, PlainRows, Schema, Type, Value};
use pope_core::store::{Lane, Store};

/// Rows are in the same size classes whichever of the first two they hold.
#[derive(Clone, Copy, PartialEq)]
enum Contents {
    /// They fill their class, and end in a byte that is not zero.
    Full,
    /// They barely reach their class, and are nearly all zeros.
    Sparse,
    /// As `Full`, but one class larger.
    Larger,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Array,
    Stream,
    Resumable,
    Singles,
    Update,
    Rekey,
    /// A batch that a rekey has made too large for a frame.
    Halved,
    /// The control: an insert with an id, in format version 1.
    Version1,
}

fn fields() -> Vec<Field> {
    let flag = Field::new("flag", Type::Boolean).nullable();
    vec![Field::new("n", Type::Number).indexed(), Field::new("blob", Type::Bytes), flag]
}

/// Rows of which the nth is in the size class `class(n)`.
fn rows(schema: &Schema, contents: Contents, count: u32, class: fn(u32) -> usize) -> PlainRows {
    let mut rows = PlainRows::new();
    for n in 0..count {
        let length = match contents {
            Contents::Full => class(n),
            Contents::Sparse => (1..=class(n)).rfind(|&at| padded_len(at) < class(n)).unwrap() + 1,
            Contents::Larger => class(n) + 1,
        };
        let length_bytes = (length - 12).ilog2() as usize / 7 + 1;
        let blob = vec![u8::from(contents != Contents::Sparse); length - 10 - length_bytes];
        let values = match contents {
            Contents::Sparse => [0.into(), Value::Bytes(blob.into()), Value::Null],
            _ => [n.into(), Value::Bytes(blob.into()), true.into()],
        };
        schema.encode_row(&values, &mut rows).unwrap();
        assert_eq!(rows.get(n as usize).len(), length);
    }
    rows
}

async fn open(wire: &Wire) -> Collection {
    let db = wire.connect(Options::default()).await.unwrap();
    db.collection("c", Some(&definition(fields(), None)), None).await.unwrap()
}

/// The size of each frame in each direction, the rows of each batch, and the stored pages.
async fn observe(kind: Kind, contents: Contents) -> Vec<String> {
    let pair = Pair::new(1);
    let wire = pair.wire();
    let collection = open(&wire).await;
    let schema = schema(&collection);
    let rows = match kind {
        Kind::Stream => rows(&schema, contents, 70_000, |n| [32, 48][n as usize % 2]),
        _ => rows(&schema, contents, 9000, |n| [32, 64, 320, 1152][n as usize % 4]),
    };
    wire.record();
    match kind {
        Kind::Array => drop(insert_rows(&collection, rows, None).await.unwrap()),
        Kind::Resumable => drop(insert_rows(&collection, rows, Some("a")).await.unwrap()),
        Kind::Version1 => {
            version_1::insert((&pair, &collection), "a", &rows, u64::MAX, 99).await.unwrap();
        }
        Kind::Stream => {
            let options = InsertOptions { window: Window::Rows(65_536), ..Default::default() };
            let mut writer = collection.inserter(options).unwrap();
            writer.insert(&schema, rows, QUIET).await.unwrap();
            writer.finish(QUIET).await.unwrap();
        }
        Kind::Singles => {
            let inserts = join_all(rows.iter().map(|row| collection.insert(&schema, row)));
            inserts.await.into_iter().for_each(Result::unwrap);
        }
        Kind::Update => {
            insert_rows(&collection, rows.clone(), None).await.unwrap();
            let mut updater = collection.updater();
            updater.update(&schema, (0..9000).collect(), rows, QUIET).await.unwrap();
            assert_eq!(updater.finish(QUIET).await.unwrap(), 9000);
        }
        Kind::Rekey => {
            insert_rows(&collection, rows, None).await.unwrap();
            collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
        }
        Kind::Halved => {
            // These fields add 16 bytes, which keeps rows of up to 256 bytes in step.
            let wide = |n| Field::new(format!("t{n}"), Type::Text).nullable().prefix_bytes(247);
            let schema =
                Some(definition(fields().into_iter().chain((0..8).map(wide)), None).schema);
            let widening = RekeyOptions { schema, ..Default::default() };
            open(&pair.wire()).await.rekey(widening, QUIET).await.unwrap();
            let rows = self::rows(&collection.opened().schema, contents, 9000, |_| 64);
            insert_rows(&collection, rows, None).await.unwrap();
            assert!(sent_writes(&wire).iter().any(|write| write.memo.is_some()));
        }
    }
    let size = |frame: Vec<u8>| frame.len().to_string();
    let mut seen =
        Vec::from_iter(wire.requests().iter().map(|(id, m)| size(protocol::encode(*id, m))));
    seen.extend(wire.replies().iter().map(|(id, reply)| match reply {
        Reply::Written(written) => format!("a batch of {}", written.changed),
        reply => size(protocol::encode(*id, reply)),
    }));
    let (store, number) = (&pair.setup.store, collection.opened().target.epoch);
    let lane = Lane { collection: store.entry("c").await.unwrap().unwrap().key, number };
    let pages = store.list_pages(lane, 0, usize::MAX).await.unwrap();
    assert!(pages.len() > 50);
    seen.extend(pages.iter().map(|page| format!("{page:?}")));
    seen
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_write_looks_the_same_for_rows_of_the_same_size_classes() {
    use Kind::*;
    for kind in [Array, Stream, Resumable, Singles, Update, Rekey, Halved] {
        let full = observe(kind, Contents::Full).await;
        assert_eq!(full, observe(kind, Contents::Sparse).await, "{kind:?}");
        assert!(full != observe(kind, Contents::Larger).await, "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_watch_tells_such_rows_apart_in_format_version_1() {
    let full = observe(Kind::Version1, Contents::Full).await;
    assert!(full != observe(Kind::Version1, Contents::Sparse).await);
}

#[tokio::test(start_paused = true)]
async fn a_window_that_closes_by_its_bytes_closes_at_the_same_row() {
    let rows_in_window = async |contents| {
        let wire = Pair::new(2).wire();
        let collection = open(&wire).await;
        let schema = schema(&collection);
        let row = rows(&schema, contents, 1, |_| 256 << 10);
        let mut writer = collection.inserter(InsertOptions::default()).unwrap();
        fail_writes_after(&wire, 0);
        let mut held = 0;
        while writer.insert(&schema, row.clone(), QUIET).await.is_ok() {
            held += 1;
        }
        held
    };
    assert_eq!(rows_in_window(Contents::Full).await, 1024);
    assert_eq!(rows_in_window(Contents::Sparse).await, 1024);
}
