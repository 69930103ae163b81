//! Random interleavings of every operation, against the plain model.

use crate::support::model::{LEVELS, Levels, Modelled, Range, every_index, read, value};
use crate::support::{Pair, QUIET, Setup, sleep};
use pope_core::client::Options;
use pope_core::client::query::Order;
use pope_core::engine;
use pope_core::schema::Field;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone, Copy, Debug)]
enum Shape {
    Uniform,
    Equal,
    Sorted,
    Reversed,
    Skewed,
}

const SHAPES: [Shape; 5] =
    [Shape::Uniform, Shape::Equal, Shape::Sorted, Shape::Reversed, Shape::Skewed];
const ORDERS: [Order; 3] = [Order::Ascending, Order::Descending, Order::Any];

struct Run {
    pair: Pair,
    model: Modelled,
    random: StdRng,
    shape: Shape,
    batch: usize,
    drawn: i64,
}

impl Run {
    /// The seed also chooses the sizes of the caches and of the sort memory, tiny ones included.
    async fn start(seed: u64, fields: Vec<Field>, fanout: u8, shape: Shape, batch: usize) -> Self {
        Self::start_with(seed, fields, fanout, shape, batch, None).await
    }

    /// With `index_memory`, every index is concealed.
    async fn start_with(
        seed: u64,
        fields: Vec<Field>,
        fanout: u8,
        shape: Shape,
        batch: usize,
        index_memory: Option<usize>,
    ) -> Self {
        println!("seed {seed}, L = {fanout}, {shape:?}");
        let mut random = StdRng::seed_from_u64(seed);
        let cache_bytes = if random.random() { 16 << 10 } else { 64 << 20 };
        let pair = Pair::with(Setup {
            seed,
            engine: engine::Options { cache_bytes, ..Default::default() },
            ..Setup::default()
        });
        let options = Options {
            sort_memory: [2000, 20_000, 64 << 20][random.random_range(0..3)],
            pivot_cache: [0, 50, 1 << 18][random.random_range(0..3)],
            index_memory: index_memory.unwrap_or(0),
            ..Options::default()
        };
        let model = Modelled::create_with(
            &pair.wire().connect(options).await.unwrap(),
            fields,
            fanout,
            index_memory.is_some(),
        )
        .await;
        Self { pair, model, random, shape, batch, drawn: 0 }
    }

    async fn run(mut self, operations: usize) {
        for _ in 0..operations {
            self.operation().await;
            // Checking brings the trees up to date, so some operations go without.
            if self.model.fields.len() == 1 || self.random.random() {
                self.model.check_trees(&self.pair).await;
            }
        }
    }

    fn level(&mut self) -> i64 {
        self.drawn += 1;
        let step =
            (self.drawn * 40 / self.batch as i64 / self.model.fields.len() as i64).min(LEVELS - 1);
        match self.shape {
            Shape::Uniform => self.random.random_range(0..LEVELS),
            Shape::Equal => 321,
            Shape::Sorted => step,
            Shape::Reversed => LEVELS - 1 - step,
            Shape::Skewed => (self.random.random::<f64>().powi(6) * LEVELS as f64) as i64,
        }
    }

    fn rows(&mut self, count: usize) -> Vec<Levels> {
        let nullable: Vec<bool> = self.model.fields.iter().map(|field| field.nullable).collect();
        let mut cell = |nullable: bool| {
            Some(self.level()).filter(|_| !nullable || self.random.random_bool(0.8))
        };
        (0..count).map(|_| nullable.iter().map(|&nullable| cell(nullable)).collect()).collect()
    }

    async fn operation(&mut self) {
        let at = self.random.random_range(0..self.model.fields.len());
        let field = self.model.fields[at].clone();
        let near = self.level();
        let range = Range::random(&mut self.random, &field, near);
        let order = ORDERS[self.random.random_range(0..3)];
        let limit = [1, 7, self.batch][self.random.random_range(0..3)];
        let collection = self.model.collection.clone();
        match self.random.random_range(0..20) {
            0..5 => {
                let count = if self.random.random_bool(0.2) {
                    1
                } else {
                    self.random.random_range(0..2 * self.batch)
                };
                let rows = self.rows(count);
                self.model.insert(rows).await;
            }
            5..9 => drop(self.model.query(at, range, order, None).await),
            9..11 => drop(self.model.query(at, range, order, Some(limit)).await),
            11 => self.pages(at, range, order).await,
            12 => {
                let count = self.model.select(at, range).count(QUIET).await.unwrap();
                assert_eq!(count, self.model.levels(at, range).len() as u64, "{range:?}");
                assert_eq!(
                    collection.scan().count(QUIET).await.unwrap(),
                    self.model.rows.len() as u64
                );
            }
            13 | 14 => {
                let (percent, levels) = (
                    [0, 7, 50, 90, 100][self.random.random_range(0..5)],
                    self.model.levels(at, Range::ALL),
                );
                let expected = levels
                    .get((percent * levels.len()).div_ceil(100).max(1) - 1)
                    .map(|&level| value(&field, level));
                assert_eq!(
                    collection.quantile(&field.name, percent as f64 / 100.0, QUIET).await.unwrap(),
                    expected
                );
            }
            15 => self.histogram(at).await,
            16 => {
                let hits = self.model.query(at, range, order, Some(limit)).await;
                self.model.delete(&hits).await;
            }
            17 => {
                let hits = self.model.query(at, range, order, Some(limit)).await;
                let rows = self.rows(hits.len());
                self.model.update(&hits, rows).await;
            }
            18 => {
                let hits = read(&mut collection.scan().cursor(Order::Any, None).unwrap(), None)
                    .await
                    .unwrap()
                    .0;
                let mut ids: Vec<u32> = hits.iter().map(|hit| hit.id).collect();
                ids.sort_unstable();
                assert!(ids.iter().eq(self.model.rows.keys()));
            }
            _ => match self.random.random_range(0..8) {
                0 | 1 => self.pair.engine().compact("model", true).await.unwrap(),
                2 | 3 => sleep(7000).await,
                4 => self.pair.engine().reindex("model").await.unwrap(),
                5 => drop(collection.rekey(Default::default(), QUIET).await.unwrap()),
                _ => self.pair.restart(),
            },
        }
    }

    async fn pages(&mut self, field: usize, range: Range, order: Order) {
        let size = self.model.levels(field, range).len() / 7 + 2;
        let (mut hits, mut after) = (Vec::new(), None::<String>);
        loop {
            let mut cursor =
                self.model.select(field, range).cursor(order, after.as_deref()).unwrap();
            let (page, next) = read(&mut cursor, Some(size)).await.unwrap();
            hits.extend(page);
            after = next;
            if after.is_none() {
                return self.model.check(&hits, field, range, order, None);
            }
        }
    }

    async fn histogram(&mut self, at: usize) {
        let mut edges: Vec<i64> = (0..self.random.random_range(0..12))
            .map(|_| self.random.random_range(1..LEVELS - 1))
            .collect();
        edges.extend([0, self.level().max(1), LEVELS - 1]);
        edges.sort_unstable();
        edges.dedup();
        let field = &self.model.fields[at];
        let values: Vec<_> = edges.iter().map(|&edge| value(field, Some(edge))).collect();
        let expected: Vec<u64> = edges
            .windows(2)
            .map(|pair| self.model.levels(at, Range::of(pair[0], pair[1])).len() as u64)
            .collect();
        assert_eq!(
            self.model.collection.histogram(&field.name, &values, QUIET).await.unwrap(),
            expected
        );
    }
}

/// `POPE_SEEDS` sets how many seeds each case takes, for a longer hunt.
fn seeds(case: usize) -> impl Iterator<Item = u64> {
    let count = std::env::var("POPE_SEEDS").map_or(1, |count| count.parse().unwrap());
    (0..count).map(move |round| round * 1000 + case as u64)
}

#[tokio::test(start_paused = true)]
async fn one_index_matches_the_model_for_every_fanout_and_shape() {
    let cases = [(4, 60), (5, 60), (32, 200), (255, 400)]
        .into_iter()
        .flat_map(|size| SHAPES.map(|shape| (size, shape)));
    for (case, ((fanout, batch), shape)) in cases.enumerate() {
        for seed in seeds(case) {
            Run::start(seed, every_index()[..1].to_vec(), fanout, shape, batch).await.run(80).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_type_of_index_matches_the_model() {
    for (case, (fanout, shape)) in
        [4, 16].into_iter().flat_map(|fanout| SHAPES.map(|shape| (fanout, shape))).enumerate()
    {
        for seed in seeds(100 + case) {
            Run::start(seed, every_index(), fanout, shape, 25).await.run(200).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn concealed_indexes_match_the_model_whether_they_are_kept_or_streamed() {
    // No memory, enough for some of the indexes, and enough for all.
    let cases =
        [0, 30_000, 256 << 20].into_iter().flat_map(|bytes| SHAPES.map(|shape| (bytes, shape)));
    for (case, (bytes, shape)) in cases.enumerate() {
        for seed in seeds(200 + case) {
            Run::start_with(seed, every_index(), 32, shape, 25, Some(bytes)).await.run(120).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn local_indexes_of_many_chunks_match_the_model() {
    for (case, shape) in SHAPES.into_iter().enumerate() {
        for seed in seeds(300 + case) {
            let fields = vec![every_index()[if case % 2 == 0 { 0 } else { 6 }].clone()];
            Run::start_with(seed, fields, 32, shape, 1500, Some(256 << 20)).await.run(30).await;
        }
    }
}
