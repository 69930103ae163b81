//! The rows, clock and digests of `lib/workload.mjs`, which makes the plan and checks the answers.

use pope_client::{Field, Type, Value};
use std::ops::Range;
use std::time::Instant;

pub type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// What a plan runs on.
pub trait Table {
    async fn insert(&mut self, rows: Range<u32>, texts: &Texts) -> Outcome<()>;
    /// Adds the rows of a range to the digest, in order.
    async fn query(&mut self, labels: Range<f64>, digest: &mut Digest) -> Outcome<()>;
    fn rounds_and_labels(&self) -> (u64, u64);
}

pub struct Plan {
    rows: u32,
    pub fanout: u8,
    /// Each range, with the number of rows that are stored before it is asked for.
    queries: Vec<(u32, Range<f64>)>,
}

impl Plan {
    /// Reads the number of rows, L, and three numbers for each query.
    pub fn parse(text: &str) -> Outcome<Self> {
        let numbers: Vec<f64> =
            text.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let (&[rows, fanout], rest) = numbers.split_first_chunk().ok_or("the plan is empty")?;
        let queries = rest.as_chunks().0.iter().map(|&[after, gte, lt]| (after as u32, gte..lt));
        Ok(Self { rows: rows as u32, fanout: fanout as u8, queries: queries.collect() })
    }

    pub async fn play(&self, table: &mut impl Table) -> Outcome<()> {
        let (texts, mut answers) = (Texts::new(), Vec::new());
        let (mut stored, mut waits, mut query_rounds) = (0, Vec::new(), 0);
        let (start, (opening_rounds, _)) = (Instant::now(), table.rounds_and_labels());
        for (after, labels) in &self.queries {
            if *after > stored {
                table.insert(stored..*after, &texts).await?;
            }
            stored = *after;
            let (asked, (before, _)) = (Instant::now(), table.rounds_and_labels());
            let mut digest = Digest::default();
            table.query(labels.clone(), &mut digest).await?;
            waits.push(asked.elapsed().as_secs_f64());
            query_rounds += table.rounds_and_labels().0 - before;
            answers.push(digest.order ^ digest.contents);
        }
        if self.rows > stored {
            table.insert(stored..self.rows, &texts).await?;
        }
        let (seconds, querying) = (start.elapsed().as_secs_f64(), waits.iter().sum::<f64>());
        let mut later: Vec<f64> = waits.iter().skip(1).map(|seconds| seconds * 1000.0).collect();
        later.sort_by(f64::total_cmp);
        let [median, slowest] =
            [later.get(later.len() / 2), later.last()].map(|ms| ms.unwrap_or(&0.0));
        let (rounds, labels) = table.rounds_and_labels();
        let insert_rounds = rounds - opening_rounds - query_rounds;
        let memory = peak_memory().unwrap_or(0);
        println!(
            r#"{{"seconds":{seconds},"querySeconds":{querying},"insertRounds":{insert_rounds},
                "queryRounds":{query_rounds},"labels":{labels},"peakMemory":{memory},
                "medianMs":{median},"slowestMs":{slowest},"answers":{answers:?}}}"#
        );
        Ok(())
    }
}

/// In bytes, where the system says.
fn peak_memory() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? * 1024)
}

pub fn fields() -> Vec<Field> {
    vec![Field::new("label", Type::Number).indexed(), Field::new("text", Type::Text)]
}

pub fn scramble(mut x: u32) -> u32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x85eb_ca6b);
    x = (x ^ (x >> 13)).wrapping_mul(0xc2b2_ae35);
    x ^ (x >> 16)
}

pub struct Texts(Vec<String>);

impl Texts {
    fn new() -> Self {
        Self((0..1 << 12).map(|text| format!("{text:x>24}")).collect())
    }

    pub fn of(&self, row: u32) -> &str {
        &self.0[row as usize % self.0.len()]
    }
}

#[derive(Default)]
pub struct Digest {
    order: u32,
    contents: u32,
}

impl Digest {
    pub fn add(&mut self, row: &[Value<'_>]) -> Outcome<()> {
        let [Value::Number(label), Value::Text(text)] = row else {
            return Err("a row has other fields than were stored".into());
        };
        let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        self.order = scramble(self.order.wrapping_add(1) ^ *label as u32);
        self.contents = self.contents.wrapping_add(scramble(text.bytes().fold(*label as u32, mix)));
        Ok(())
    }
}
