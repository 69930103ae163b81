//! Known answers that every build must give, natively and in WebAssembly.
//!
//! They pin the stored formats: a change that alters one makes existing collections unreadable.

use super::passphrase::Stretch;
use super::schedule::{DataKey, ResumeSecret};
use super::{Access, Header, Kept, Key, Passphrase, Random, Roster, RowDigest, Secret, Subject};
use crate::Result;
use crate::protocol::{Epoch, Target};
use crate::schema::{Field, PlainRows, Schema, Type, Value};
use pope_modes::Keystream;
use sha2::{Digest, Sha256};
use std::sync::Arc;
use zeroize::Zeroizing;

const ID: [u8; 16] = [4; 16];

/// A test passes if `actual` equals `expected`.
pub struct Vector {
    pub name: &'static str,
    pub actual: String,
    pub expected: &'static str,
}

/// Stands in for randomness, so that nonces are known.
struct Sixes;

impl Random for Sixes {
    fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        bytes.fill(6);
        Ok(())
    }
}

/// Computes every vector. Long outputs are compared by their SHA-256.
pub fn vectors() -> Result<Vec<Vector>> {
    let (schema, rows) = sample()?;
    let settings = schema.settings(32);
    let [master, data, resume, seed] = [1, 2, 3, 5].map(|byte| Zeroizing::new([byte; 32]));
    let (data, resume) = (DataKey(data), ResumeSecret(resume));
    let header = Header {
        data,
        resume,
        later_resumes: Vec::new(),
        schema: Arc::new(schema),
        revision: Default::default(),
        roster: None,
        options: Vec::new(),
    };
    let key = Key(Arc::new(master));
    let target = Target { name: "vectors".into(), id: ID, epoch: 1, inbox: false };
    let seal = |secret: Secret| header.seal(&secret, &target, &settings, &Sixes);

    let passphrase = Passphrase::new("caf\u{e9} au lait")?;
    let mut stretch = [7; Stretch::BYTES];
    stretch[..12].copy_from_slice([65_536, 3, 1].map(u32::to_le_bytes).as_flattened());
    passphrase.trust(Stretch::read(&stretch)?);

    let (sealer, opener) = (header.sealer(&ID), header.opener(&ID));
    let order: Vec<u32> = (0..7).map(|at| at % 2).collect();
    let batch = sealer.seal_draft(&sealer.draft_from(
        Keystream::new(&seed),
        &rows,
        &order,
        Kept::default(),
    ));
    let (mut opened, mut labels, mut label) = (PlainRows::new(), Vec::new(), Vec::new());
    for row in batch.parse(settings.stride())? {
        opener.open_row(row, &mut opened)?;
        for (index, column) in (0..).map_while(|index| settings.column(index)).enumerate() {
            opener.open_labels(index, &row.labels[column], &mut label)?;
            labels.extend_from_slice(&label);
        }
    }
    let insert = header.first_resume("import");
    let shuffle = insert.shuffle(2, 100_000).finish().into_iter().flat_map(u32::to_le_bytes);
    let digest_of_rows = |mut digest: RowDigest| {
        digest.add(&rows.fetch(&order));
        hex(&digest.finish())
    };
    let note = |subject| insert.seal_note(subject, [8; 24], &Sixes);
    let mut renewed = header.clone();
    renewed.renew_resume_secret(&Sixes)?;

    let actual = [
        key.export().to_string(),
        digest(&seal(key.clone().into())?),
        digest(&seal(passphrase.into())?),
        digest(opened.as_bytes()),
        digest(&labels),
        digest(&batch.labels),
        digest(&batch.rows),
        hex(&insert.write_id(2, 9)),
        digest(&shuffle.collect::<Vec<_>>()),
        digest_of_rows(insert.version_1_digest()),
        digest_of_rows(insert.content_digest()),
        hex(&insert.first_row_id(2)),
        digest(&note(Subject::Plan)?),
        digest(&note(Subject::Window { number: 2, last: true })?),
        digest(&renewed.seal(&key.into(), &target, &settings, &Sixes)?),
        hex(header.tree_key(&ID, 1).expose()),
    ];
    let pair = |((name, expected), actual)| Vector { name, actual, expected };
    let of_members = OF_MEMBERS.into_iter().zip(of_members(header, &rows, &target)?);
    Ok(EXPECTED.into_iter().zip(actual).chain(of_members).map(pair).collect())
}

/// A roster with one member of each kind, after a removal, and a row of the write-only one.
fn of_members(mut header: Header, rows: &PlainRows, target: &Target) -> Result<[String; 7]> {
    let [master, full, device] = [1, 8, 9].map(|byte| Key(Arc::new(Zeroizing::new([byte; 32]))));
    let mut roster = Roster::default();
    roster.add(("analyst", Access::Full, &full), &ID, &Sixes)?;
    roster.add(("pump", Access::WriteOnly, &device), &ID, &Sixes)?;
    let identity = &roster.members()[1].identity;
    header.revision = header.revision.next(0, 1, true, &Sixes)?;
    header.revision.number = 3;
    header.enrol(&roster, &Sixes)?;
    let settings = header.schema.settings(32);
    let sealed = header.seal(&master.into(), target, &settings, &Sixes)?;
    let epoch = Epoch { number: 1, settings, header: sealed };
    let members = header.seal_members(&roster, (&target.name, &ID, &epoch), &Sixes)?;

    let own = Header { data: header.data.inbox_key(&ID, identity), ..header.clone() };
    let kept = Kept { ids: &[[10; 12]], ..Kept::default() };
    let batch = own.inbox_sealer(&ID).seal_keeping(rows, &[0], kept, &Sixes)?;
    let opener = header.inbox_opener(&ID, identity);
    let folded = opener.rows().open(batch.parse(0)?[0].sealed, &mut PlainRows::new())?;
    Ok([
        hex(&device.slot_id(&ID)),
        hex(&device.slot_key(&ID).0[..]),
        hex(&device.own_resume_secret(&ID, identity).0[..]),
        hex(&own.data.0[..]),
        hex(&folded),
        digest(&epoch.header),
        digest(&[members.roster, members.full, members.write_only, members.slots].concat()),
    ])
}

const OF_MEMBERS: [(&str, &str); 7] = [
    ("slot id", "7c2cfa5a5c8c4c2946040b2a6a54bec0"),
    ("slot key", "283bd3368d5f050e76c37c29cbbcba6c645698d459e319119f10bee67774f52c"),
    ("own resume secret", "c7021e54883bba04b91484362da0c24bd14ac5c7ac12f924f842759859548b54"),
    ("inbox key", "c7f667758ea519f32f7660a89c4811344f322050a8d30716790126ecf8210526"),
    ("folded row id", "ef0b07c256ec8bbcae911de7"),
    ("header with members", "2285b5d3feadae42984da92c8ea43c783d7ff4bf5bb3f97c67f726a78a770ded"),
    ("roster, parts and slots", "3d25dc8a345be6ff3ef5a0271e7ff4634a51964b394ec9989d5a5e288273075c"),
];

const EXPECTED: [(&str, &str); 16] = [
    ("key text", "popekey1qyqszqgpqyqszqgpqyqszqgpqyqszqgpqyqszqgpqyqszqgpqyqsqml53s"),
    ("key header", "e6b70236f154d3827e26233802a89560a1f88174998ebf59113d5bdd8da9880f"),
    ("passphrase header", "e9a18323e3e42e6a482ef1b947325c6b4e3c44101bd3d7a6cf1e48f3d53daf3c"),
    ("plain rows", "bc6629feaaf3e9821a7807f6a8134ca0ff290bcfa9f3c3b7994cce3218609031"),
    ("plain labels", "e620861ca1982c7a74850e575c8046019edc432940f9b9bc913f2b51c2fc28fe"),
    ("sealed labels", "c65905ba0617cb01a808ee2c5b7e36758755b75d10a7cf0378db00322de502b3"),
    ("sealed rows", "bcc407f0379000ed77bf0e56a8cb1c1a489938a54b51845c83886ae3aaf7df65"),
    ("write id", "1a788baab0b573053bee0b072eb698d5"),
    ("shuffle", "d596c63d870b889d41162e7a826625ac2e238a86e55134b1356ef906b742ae1c"),
    ("batch digest", "60e6148fef89093c01a6ea7f9aa656ecfd6956e5ab5fb2aedf9e41c4a8f92d35"),
    ("content digest", "893ae7403e7bccea3a47c2a82b525553ebcce3865edb11143b9fbbb868343a1a"),
    ("first row id", "21f8c7935f66279216d4156a"),
    ("plan note", "75266a7e94585ed3f1fd9db64de75fc47b87ad97fcb3f8f5c747db0ab818f2ac"),
    ("window note", "02714a20815c265e3ff33aa5adb12518f31d0fc78b879c239d5bd871a6a631cf"),
    (
        "header with a later resume secret",
        "9fe0f44e246fb2468c64dcd5441ca39ea1c2107e1104088adc6547c6af207926",
    ),
    ("tree key", "4c6c925396d346f3b780f56e5e9c74f2d417043db88ce33177c1decd05636e8a"),
];

/// Every type and every sort of index, with a full row and one of nulls.
fn sample() -> Result<(Schema, PlainRows)> {
    let schema = Schema::new(vec![
        Field::new("n", Type::Number).indexed(),
        Field::new("coarse", Type::Number).nullable().granularity(0.25),
        Field::new("big", Type::BigInt).nullable().indexed(),
        Field::new("price", Type::Decimal { scale: 2 }).nullable().granularity("2.5"),
        Field::new("day", Type::Date).nullable().indexed(),
        Field::new("at", Type::Timestamp).nullable().granularity(1000),
        Field::new("short", Type::Text).nullable().indexed(),
        Field::new("long", Type::Text).nullable().prefix_bytes(130),
        Field::new("flag", Type::Boolean).nullable(),
        Field::new("blob", Type::Bytes).nullable(),
        Field::new("doc", Type::Json).nullable(),
    ])?;
    let full = [
        (-10.8).into(),
        (-0.3).into(),
        i64::MIN.into(),
        1.1.into(),
        "0050-03-01".into(),
        "2024-03-10T12:00:00.123+02:00".into(),
        "a\u{1f600}".into(),
        "x".repeat(200).into(),
        true.into(),
        (&[0, 255]).into(),
        Value::Json("{\"a\":[1]}".into()),
    ];
    let mut rows = PlainRows::new();
    schema.encode_row(&full, &mut rows)?;
    schema.encode_row(&[0.5.into()], &mut rows)?;
    Ok((schema, rows))
}

fn digest(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
