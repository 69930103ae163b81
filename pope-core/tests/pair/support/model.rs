//! A collection beside a plain model of it.
//!
//! Each indexed field's values are a rising function of a small integer, its *level*. The model
//! keeps levels and compares integers, so it shares nothing with the encodings under test.

use super::{Pair, QUIET, concealing, definition, insert_rows};
use pope_core::client::query::{Cursor, Order, Selection};
use pope_core::client::{Collection, Database};
use pope_core::engine::Placed;
use pope_core::schema::{Bounds, Date, Field, PlainRows, Type, Value};
use rand::RngExt;
use rand::rngs::StdRng;
use std::collections::BTreeMap;

/// Levels lie in `0..LEVELS`.
pub const LEVELS: i64 = 1000;

/// A row's level in each field, or `None` for a null.
pub type Levels = Vec<Option<i64>>;

/// One index of every type, exact and coarse, with and without nulls.
pub fn every_index() -> Vec<Field> {
    vec![
        Field::new("number", Type::Number).indexed(),
        Field::new("coarse", Type::Number).nullable().granularity(16),
        Field::new("bigint", Type::BigInt).nullable().indexed(),
        Field::new("decimal", Type::Decimal { scale: 2 }).indexed(),
        Field::new("date", Type::Date).granularity(30),
        Field::new("timestamp", Type::Timestamp).nullable().indexed(),
        Field::new("text", Type::Text).nullable().indexed(),
        Field::new("prefixed", Type::Text).prefix_bytes(2),
    ]
}

pub fn value(field: &Field, level: Option<i64>) -> Value<'static> {
    let Some(level) = level else { return Value::Null };
    let signed = level - LEVELS / 2;
    match field.kind {
        Type::Number => Value::Number(signed as f64 / 4.0),
        Type::BigInt => Value::BigInt(i128::from(signed) << 53),
        Type::Decimal { .. } => Value::Decimal(format!("{:.2}", signed as f64 / 100.0).into()),
        Type::Date => Value::Date(Date::from_days(signed as i32)),
        Type::Timestamp => Value::Timestamp(signed * 86_400_001),
        // Trailing zeros are dropped, so that some texts are prefixes of others.
        _ => Value::Text(format!("{level:03}").trim_end_matches('0').to_owned().into()),
    }
}

/// A range of levels, with how each end is to be spelt.
#[derive(Clone, Copy, Debug)]
pub enum Range {
    Between {
        lo: Option<(i64, bool)>,
        hi: Option<(i64, bool)>,
    },
    Equal(Option<i64>),
    /// The texts that start with this digit, which is not 0.
    Prefix(i64),
}

impl Range {
    pub const ALL: Self = Self::Between { lo: None, hi: None };

    /// From `lo` up to but not including `hi`.
    pub fn of(lo: i64, hi: i64) -> Self {
        Self::Between { lo: Some((lo, true)), hi: Some((hi, false)) }
    }

    /// `near` is a level that rows are likely to have.
    pub fn random(random: &mut StdRng, field: &Field, near: i64) -> Self {
        let lo = if random.random() { near } else { random.random_range(0..LEVELS) };
        let width = [0, 3, 40, LEVELS][random.random_range(0..4)];
        let hi = (lo + random.random_range(-1..=width)).clamp(0, LEVELS - 1);
        match random.random_range(0..10) {
            0 => Self::Equal(Some(lo)),
            1 if field.nullable => Self::Equal(None),
            2 if field.kind == Type::Text => Self::Prefix(random.random_range(1..10)),
            _ => {
                let mut end = |level| random.random_bool(0.85).then(|| (level, random.random()));
                Self::Between { lo: end(lo), hi: end(hi) }
            }
        }
    }

    pub fn contains(self, level: Option<i64>) -> bool {
        match (self, level) {
            (Self::Equal(wanted), _) => wanted == level,
            (_, None) => false,
            (Self::Prefix(digit), Some(level)) => level / 100 == digit,
            (Self::Between { lo, hi }, Some(level)) => {
                lo.is_none_or(|(lo, closed)| level > lo || (closed && level == lo))
                    && hi.is_none_or(|(hi, closed)| level < hi || (closed && level == hi))
            }
        }
    }

    pub fn bounds(self, field: &Field) -> Bounds<'static> {
        let end = |end: Option<(i64, bool)>, closed| {
            end.filter(|end| end.1 == closed).map(|(level, _)| value(field, Some(level)))
        };
        match self {
            Self::Equal(level) => Bounds::new().eq(value(field, level)),
            Self::Prefix(digit) => Bounds::new().prefix(digit.to_string()),
            Self::Between { lo, hi } => Bounds {
                gt: end(lo, false),
                gte: end(lo, true),
                lt: end(hi, false),
                lte: end(hi, true),
                ..Bounds::new()
            },
        }
    }
}

/// A row as a query returned it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hit {
    pub id: u32,
    pub position: u64,
}

/// The collection `model`: some indexed fields, and then an `id`.
#[derive(Clone)]
pub struct Modelled {
    pub collection: Collection,
    pub fields: Vec<Field>,
    pub rows: BTreeMap<u32, Levels>,
    pub next_id: u32,
}

impl Modelled {
    pub async fn create(db: &Database, fields: Vec<Field>, fanout: u8) -> Self {
        Self::create_with(db, fields, fanout, false).await
    }

    pub async fn create_concealed(db: &Database, fields: Vec<Field>, fanout: u8) -> Self {
        Self::create_with(db, fields, fanout, true).await
    }

    pub async fn create_with(db: &Database, fields: Vec<Field>, fanout: u8, conceal: bool) -> Self {
        let all = fields.iter().cloned().chain([Field::new("id", Type::Number)]);
        let concealed = fields.iter().filter(|_| conceal).map(|field| &field.name);
        let definition = concealing(definition(all, Some(fanout)), concealed);
        let collection = db.collection("model", Some(&definition), None).await.unwrap();
        Self { collection, fields, rows: BTreeMap::new(), next_id: 0 }
    }

    /// With one index, of a number.
    pub async fn numbers(db: &Database, fanout: u8, levels: impl IntoIterator<Item = i64>) -> Self {
        let mut model = Self::create(db, every_index()[..1].to_vec(), fanout).await;
        model.insert(levels.into_iter().map(|level| vec![Some(level)])).await;
        model
    }

    /// The same model, through another connection.
    pub async fn through(&self, db: &Database) -> Self {
        Self { collection: db.collection("model", None, None).await.unwrap(), ..self.clone() }
    }

    pub async fn insert(&mut self, rows: impl IntoIterator<Item = Levels>) {
        let rows = self.add(rows);
        insert_rows(&self.collection, rows, None).await.unwrap();
    }

    pub async fn delete(&mut self, hits: &[Hit]) {
        let mut writer = self.collection.deleter();
        writer.delete(hits.iter().map(|hit| hit.position).collect(), QUIET).await.unwrap();
        assert_eq!(writer.finish(QUIET).await.unwrap(), hits.len() as u64);
        self.forget(hits);
    }

    /// Replaces each hit with a row under a new id.
    pub async fn update(&mut self, hits: &[Hit], rows: Vec<Levels>) {
        let (mut writer, rows) = (self.collection.updater(), self.add(rows));
        let positions = hits.iter().map(|hit| hit.position).collect();
        writer.update(&self.collection.opened().schema, positions, rows, QUIET).await.unwrap();
        assert_eq!(writer.finish(QUIET).await.unwrap(), hits.len() as u64);
        self.forget(hits);
    }

    fn forget(&mut self, hits: &[Hit]) {
        for hit in hits {
            self.rows.remove(&hit.id).unwrap();
        }
    }

    fn add(&mut self, rows: impl IntoIterator<Item = Levels>) -> PlainRows {
        let (schema, mut plain) = (self.collection.opened().schema.clone(), PlainRows::new());
        for levels in rows {
            let values = self.fields.iter().zip(&levels).map(|(field, &level)| value(field, level));
            schema
                .encode_row(&values.chain([self.next_id.into()]).collect::<Vec<_>>(), &mut plain)
                .unwrap();
            self.rows.insert(self.next_id, levels);
            self.next_id += 1;
        }
        plain
    }

    pub fn select(&self, field: usize, range: Range) -> Selection {
        self.collection
            .select(&self.fields[field].name, &range.bounds(&self.fields[field]))
            .unwrap()
    }

    /// The model's levels in a range, ascending.
    pub fn levels(&self, field: usize, range: Range) -> Vec<Option<i64>> {
        let mut levels: Vec<_> = self
            .rows
            .values()
            .map(|row| row[field])
            .filter(|&level| range.contains(level))
            .collect();
        levels.sort_unstable();
        levels
    }

    /// Runs a query, and checks its rows against the model.
    pub async fn query(
        &self,
        field: usize,
        range: Range,
        order: Order,
        limit: Option<usize>,
    ) -> Vec<Hit> {
        let mut cursor = self.select(field, range).cursor(order, None).unwrap();
        let hits = read(&mut cursor, limit).await.unwrap().0;
        self.check(&hits, field, range, order, limit);
        hits
    }

    /// Checks that these are the first rows of a query, each once.
    #[track_caller]
    pub fn check(
        &self,
        hits: &[Hit],
        field: usize,
        range: Range,
        order: Order,
        limit: Option<usize>,
    ) {
        let context = format!("{} {range:?} {order:?} {limit:?}", self.fields[field].name);
        let mut expected = self.levels(field, range);
        if order == Order::Descending {
            expected.reverse();
        }
        expected.truncate(limit.unwrap_or(usize::MAX));
        let levels: Vec<_> = hits.iter().map(|hit| self.rows[&hit.id][field]).collect();
        assert_eq!(levels.len(), expected.len(), "{context}");
        assert!(levels.iter().all(|&level| range.contains(level)), "{context}");
        assert!(order == Order::Any || levels == expected, "{context}");
        let distinct: std::collections::HashSet<u32> = hits.iter().map(|hit| hit.id).collect();
        assert_eq!(distinct.len(), hits.len(), "{context}");
    }

    /// Checks the trees' shape, that each has every row once, and the paper's main invariant.
    /// Gives each entry of the first index as the plaintexts of its label and its node's two ends.
    pub async fn check_trees(&self, pair: &Pair) -> Vec<[Option<Vec<u8>>; 3]> {
        let (opened, mut entries) = (self.collection.opened(), Vec::new());
        let mut visit = |index: u8, placed: Placed<'_>| {
            let [label, above, up_to] =
                [Some(placed.label), placed.above, placed.up_to].map(|sealed| {
                    let mut plain = Vec::new();
                    sealed.map(|sealed| {
                        opened.opener.open_labels(index.into(), sealed, &mut plain).unwrap()
                    })?;
                    Some(plain)
                });
            assert!(
                above < label && (up_to.is_none() || label <= up_to),
                "an entry is outside its node"
            );
            if index == 0 {
                entries.push([label, above, up_to]);
            }
        };
        let report = pair.engine().inspect("model", &opened.tree_keys, &mut visit).await.unwrap();
        assert_eq!(report.rows, self.rows.len() as u64);
        entries
    }
}

/// Up to `limit` rows of a cursor, and the token for what follows the last.
pub async fn read(
    cursor: &mut Cursor,
    limit: Option<usize>,
) -> pope_core::Result<(Vec<Hit>, Option<String>)> {
    let (mut hits, mut token) = (Vec::new(), None);
    while limit != Some(hits.len()) {
        let want = limit.map(|limit| limit - hits.len());
        let Some(found) = cursor.next(want.map(|want| want as u64), QUIET).await? else { break };
        let taken = found.positions.len().min(want.unwrap_or(usize::MAX));
        let id_field = found.schema.position("id").unwrap();
        for (&position, row) in found.positions.iter().zip(found.rows.iter()).take(taken) {
            let id = found.schema.decode_row(row)?[id_field].as_f64().unwrap() as u32;
            hits.push(Hit { id, position });
        }
        token = Some(cursor.token(&found, taken - 1)?);
    }
    Ok((hits, token))
}

/// Levels drawn uniformly.
pub fn uniform(random: &mut StdRng, count: usize) -> Vec<i64> {
    (0..count).map(|_| random.random_range(0..LEVELS)).collect()
}
