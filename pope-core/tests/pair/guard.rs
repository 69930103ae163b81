//! Servers that each break one rule of the oracle guard.

use crate::support::model::{Modelled, Range, every_index, read, uniform};
use crate::support::{
    Pair, QUIET, Verdict, Wire, definition, failure, insert_one, insert_rows, numbers, sleep,
};
use pope_core::client::query::Order;
use pope_core::client::{Collection, Options};
use pope_core::protocol::{
    Batch, BatchBuilder, Bytes, Goal, Labels, Node, Positions, Reply, Request, Rows, Run,
    SealedRow, Search, Step,
};
use pope_core::schema::{Field, PlainRows, Type};
use pope_core::{Code, Result, limits};
use rand::SeedableRng;
use rand::rngs::StdRng;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const FANOUT: u8 = 4;
/// A row has labels in two indexes.
const STRIDE: usize = 64;

/// A thousand rows with distinct values, and a client whose replies can be tampered with.
struct Victim {
    wire: Wire,
    model: Modelled,
    /// Each index's sealed labels, in ascending order of value.
    labels: [Vec<Vec<u8>>; 2],
}

impl Victim {
    async fn new() -> Self {
        let (pair, fields) = (Pair::new(0), every_index());
        let wire = pair.wire();
        let db = wire.connect(Options { pivot_cache: 0, ..Options::default() }).await.unwrap();
        let mut model =
            Modelled::create(&db, vec![fields[0].clone(), fields[3].clone()], FANOUT).await;
        model.insert((0..1000).map(|level| vec![Some(level); 2])).await;
        let labels = [ascending(&model.collection, 0).await, ascending(&model.collection, 1).await];
        Self { wire, model, labels }
    }

    /// Runs a query against a server that is honest until `tamper` says that it has broken a rule.
    /// The client must fail for the given reason, answer nothing more, and stay closed.
    async fn expect<T>(
        &self,
        reason: &str,
        mut tamper: impl FnMut(&mut Reply) -> bool + Send + 'static,
        query: impl Future<Output = Result<T>>,
    ) {
        self.wire.record();
        let (honest, mut broken) = (Arc::new(AtomicUsize::new(0)), false);
        let questions = honest.clone();
        self.wire.on_reply(move |_, reply| {
            broken = broken || tamper(reply);
            questions.fetch_add(
                usize::from(!broken && matches!(reply, Reply::Step(_) | Reply::Labels(_))),
                Relaxed,
            );
            Verdict::Pass
        });
        let error = failure(query.await);
        assert_eq!(error.code(), Code::Integrity, "{error}");
        assert!(error.message().contains(reason), "{error}");
        sleep(10).await;
        let answers = self
            .wire
            .requests()
            .into_iter()
            .filter(|(_, request)| matches!(request, Request::Routes(_) | Request::Accept(_)));
        assert_eq!(answers.count(), honest.load(Relaxed));
        assert!(!self.wire.is_connected());
        assert_eq!(
            failure(self.model.collection.scan().count(QUIET).await).code(),
            Code::Integrity
        );
    }

    /// The first rows of the levels 500 to 519.
    async fn first_batch(&self, order: Order) -> Result<()> {
        self.model
            .select(0, Range::of(500, 520))
            .cursor(order, None)?
            .next(None, QUIET)
            .await
            .map(drop)
    }

    /// Tampers with the first step alone.
    async fn expect_of_step(&self, reason: &str, tamper: impl Fn(&mut Step) + Send + 'static) {
        let tamper = move |reply: &mut Reply| {
            let Reply::Step(step) = reply else { return false };
            tamper(step);
            true
        };
        self.expect(reason, tamper, self.first_batch(Order::Any)).await;
    }

    async fn expect_of_rows(reason: &str, tamper: fn(&mut Vec<SealedRow<'_>>)) {
        for order in [Order::Ascending, Order::Any] {
            let tamper = move |reply: &mut Reply| {
                // Rows from ahead are opened, and found out, only after the step that follows them.
                let (is_ahead, batch) = match reply {
                    Reply::Rows(Rows { batch, .. }) => (false, batch),
                    Reply::Ahead(Rows { batch, .. }) => (true, batch),
                    _ => return false,
                };
                let (honest, mut forged) = (batch.clone(), BatchBuilder::default());
                let mut rows = honest.parse(STRIDE).unwrap();
                tamper(&mut rows);
                rows.into_iter().for_each(|row| forged.push(row));
                *batch = forged.finish();
                !is_ahead
            };
            let victim = Self::new().await;
            victim.expect(reason, tamper, victim.first_batch(order)).await;
        }
    }

    /// A node whose pivots are the labels of these levels.
    fn node(&self, slot: u32, levels: &[usize]) -> Node {
        Node { slot, sample: false, pivots: self.sealed(levels) }
    }

    fn sealed(&self, levels: &[usize]) -> Bytes {
        levels.iter().flat_map(|&level| self.labels[0][level].clone()).collect()
    }
}

async fn ascending(collection: &Collection, index: usize) -> Vec<Vec<u8>> {
    let mut labels: Vec<_> = collection
        .peek(1000)
        .await
        .unwrap()
        .into_iter()
        .map(|row| row.labels[index].clone())
        .collect();
    labels.sort_by_cached_key(|sealed| {
        let mut plain = Vec::new();
        collection.opened().opener.open_labels(index, sealed, &mut plain).unwrap();
        plain
    });
    labels
}

fn flip(bytes: &mut Bytes) {
    let mut flipped = bytes.to_vec();
    *flipped.last_mut().unwrap() ^= 1;
    *bytes = flipped.into();
}

fn step(nodes: Vec<Node>, runs: Vec<Run>) -> Step {
    Step { tree: 0, restart: false, nodes, total: 1000, labels: Labels { runs, last: true } }
}

#[tokio::test(start_paused = true)]
async fn a_flipped_bit_in_a_pivot_a_label_or_a_row() {
    Victim::new()
        .await
        .expect_of_step("authentication", |step| flip(&mut step.nodes[0].pivots))
        .await;
    Victim::new()
        .await
        .expect_of_step("authentication", |step| flip(&mut step.labels.runs[0].labels))
        .await;
    let victim = Victim::new().await;
    let tamper = |reply: &mut Reply| {
        let Reply::Rows(Rows { batch: Batch { rows, .. }, .. }) = reply else { return false };
        flip(rows);
        true
    };
    victim.expect("authentication", tamper, victim.first_batch(Order::Any)).await;
}

#[tokio::test(start_paused = true)]
async fn a_label_from_another_index() {
    let victim = Victim::new().await;
    let foreign = Bytes::from(victim.labels[1][7].clone());
    victim
        .expect_of_step("authentication", move |step| step.labels.runs[0].labels = foreign.clone())
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_label_from_another_collection_under_the_same_master_key() {
    let victim = Victim::new().await;
    let db = victim.wire.connect(Options::default()).await.unwrap();
    let other = db
        .collection(
            "other",
            Some(&definition([Field::new("number", Type::Number).indexed()], None)),
            None,
        )
        .await
        .unwrap();
    let mut rows = PlainRows::new();
    other.opened().schema.encode_row(&[1.into()], &mut rows).unwrap();
    insert_rows(&other, rows, None).await.unwrap();
    let foreign = Bytes::from(ascending(&other, 0).await.remove(0));
    let victim = Victim { model: victim.model.through(&db).await, ..victim };
    victim
        .expect_of_step("authentication", move |step| step.nodes[0].pivots = foreign.clone())
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_header_swapped_with_another_collections() {
    let pair = Pair::new(0);
    let wire = pair.wire();
    wire.record();
    let db = wire.connect(Options::default()).await.unwrap();
    for name in ["payroll", "public"] {
        db.collection(name, Some(&definition(every_index(), None)), None).await.unwrap();
    }
    let public = wire.replies().pop().unwrap().1;
    wire.on_reply(move |_, reply| {
        *reply = public.clone();
        Verdict::Pass
    });
    assert_eq!(failure(db.collection("payroll", None, None).await).code(), Code::Integrity);
}

#[tokio::test(start_paused = true)]
async fn a_row_under_another_rows_label() {
    Victim::expect_of_rows("authentication", |rows| rows[0].labels = rows[1].labels).await;
}

#[tokio::test(start_paused = true)]
async fn a_repeated_row() {
    Victim::expect_of_rows("twice", |rows| rows[5] = rows[2]).await;
}

#[tokio::test(start_paused = true)]
async fn too_many_pivots() {
    let victim = Victim::new().await;
    let node = victim.node(0, &[100, 200, 300, 400, 600]);
    victim.expect_of_step("more than L", move |step| step.nodes = vec![node.clone()]).await;
}

#[tokio::test(start_paused = true)]
async fn a_pivot_or_a_label_outside_the_interval() {
    // The root's pivots make the slots 1 to 3, and the query lies in slot 2: above 400, up to 600.
    for (pivots, labels) in [
        (&[450, 601][..], 450),
        (&[400], 450),
        (&[600], 450),
        (&[460, 450], 450),
        (&[450], 400),
        (&[450], 601),
    ] {
        let victim = Victim::new().await;
        let nodes = vec![victim.node(0, &[400, 600]), victim.node(2, pivots)];
        let forged = step(nodes, vec![Run { node: 1, labels: victim.sealed(&[600, labels]) }]);
        victim
            .expect_of_step("outside its node's interval", move |step| *step = forged.clone())
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_step_off_the_path() {
    // A slot without an endpoint, one that is divided already, and one that does not exist.
    for slot in [1, 0, 9] {
        let victim = Victim::new().await;
        let forged = step(vec![victim.node(0, &[400, 600]), victim.node(slot, &[100])], Vec::new());
        victim.expect_of_step("off the query's path", move |step| *step = forged.clone()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rank_is_followed_down_one_path_only() {
    let victim = Victim::new().await;
    let forged = step(
        vec![victim.node(0, &[400, 600]), victim.node(1, &[100]), victim.node(3, &[800])],
        Vec::new(),
    );
    let tamper = move |reply: &mut Reply| {
        let Reply::Step(step) = reply else { return false };
        *step = forged.clone();
        true
    };
    victim
        .expect(
            "off the query's path",
            tamper,
            victim.model.collection.quantile("number", 0.5, QUIET),
        )
        .await;
}

#[tokio::test(start_paused = true)]
async fn an_ordered_query_grants_no_rank_outside_its_range() {
    // The query lies in slot 2, and slots 1 and 3 are on either side of it.
    for (slot, pivot) in [(1, 100), (3, 800)] {
        let victim = Victim::new().await;
        let nodes = vec![victim.node(0, &[400, 600]), victim.node(slot, &[pivot])];
        let forged = Reply::Step(step(nodes, Vec::new()));
        let tamper = move |reply: &mut Reply| {
            *reply = forged.clone();
            true
        };
        victim.expect("off the query's path", tamper, victim.first_batch(Order::Ascending)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_rank_in_a_range_that_fits_in_memory_is_a_breach() {
    // The server treats the query as one with a limit, and then sends the whole range as asked.
    let victim = Victim::new().await;
    victim.wire.on_request(|_, request| {
        if let Request::Search(Search { goal: Goal::Range { take: Some(take), .. }, .. }) = request
        {
            (take.least, take.most) = (10, 10);
        }
        Verdict::Pass
    });
    let tamper = |reply: &mut Reply| {
        let Reply::Rows(Rows { summary: Some(summary), .. }) = reply else { return false };
        summary.above.take().is_some()
    };
    let query = async {
        read(&mut victim.model.select(0, Range::ALL).cursor(Order::Ascending, None)?, None).await
    };
    victim.expect("without sending the rows", tamper, query).await;
}

#[tokio::test(start_paused = true)]
async fn endless_steps_with_or_without_restarts() {
    for restart in [false, true] {
        let victim = Victim::new().await;
        // Each step peels one row off the bottom of the slot that holds the query.
        let node =
            |number: usize| victim.node(if restart { 0 } else { 2 * number as u32 }, &[number]);
        let steps: Vec<Step> = (0..400)
            .map(|number| Step { restart, ..step(vec![node(number)], Vec::new()) })
            .collect();
        let (wire, answers) = (victim.wire.clone(), Arc::new(AtomicUsize::new(0)));
        let asked = answers.clone();
        victim.wire.on_request(move |id, request| {
            if matches!(request, Request::Search(_) | Request::Routes(_) | Request::Accept(_)) {
                let answered =
                    usize::from(matches!(request, Request::Routes(_) | Request::Accept(_)));
                wire.inject(
                    id,
                    &Reply::Step(steps[asked.fetch_add(answered, Relaxed) + answered].clone()),
                );
            }
            Verdict::Drop
        });
        let error = failure(victim.first_batch(Order::Any).await);
        assert!(
            error.code() == Code::Integrity && error.message().contains("more steps"),
            "{error}"
        );
        assert_eq!(answers.load(Relaxed), usize::from(limits::steps(FANOUT)));
    }
}

#[tokio::test(start_paused = true)]
async fn failing_a_query_earns_the_server_no_more_steps() {
    let victim = Victim::new().await;
    victim.wire.record();
    let mut steps = 0;
    victim.wire.on_reply(move |_, reply| {
        steps += u32::from(matches!(reply, Reply::Step(_)));
        if steps == 3 {
            steps += 1;
            return Verdict::Cut;
        }
        Verdict::Pass
    });
    victim.first_batch(Order::Any).await.unwrap();
    let allowance = |(_, request)| {
        if let Request::Search(search) = request { Some(search.steps) } else { None }
    };
    let allowances: Vec<u16> = victim.wire.requests().into_iter().filter_map(allowance).collect();
    assert_eq!(allowances, [limits::steps(FANOUT), limits::steps(FANOUT) - 2]);
}

#[tokio::test(start_paused = true)]
async fn inflated_counts_that_ask_for_ever_more_splits() {
    // The server claims that the range is far too long, and stops after one row to be asked again.
    let victim = Victim::new().await;
    let first = victim.sealed(&[0]);
    let tamper = move |reply: &mut Reply| {
        let Reply::Rows(Rows { summary: Some(summary), positions, batch, .. }) = reply else {
            return false;
        };
        (summary.above, summary.total, *positions, *batch) =
            (Some(first.clone()), 0, Positions::default(), Batch::default());
        true
    };
    let query = async {
        read(&mut victim.model.select(0, Range::ALL).cursor(Order::Ascending, None)?, Some(100))
            .await
    };
    victim.expect("without sending the rows", tamper, query).await;
}

#[tokio::test(start_paused = true)]
async fn counts_that_contradict_the_rows_give_no_false_quantile() {
    let victim = Victim::new().await;
    let tamper = |reply: &mut Reply| {
        let Reply::Rows(Rows { summary: Some(summary), .. }) = reply else { return false };
        let ranked = summary.above.is_some();
        summary.counts[0] += 100 * u64::from(ranked);
        ranked
    };
    victim
        .expect("contradict", tamper, victim.model.collection.quantile("number", 0.5, QUIET))
        .await;
}

#[tokio::test(start_paused = true)]
async fn more_labels_than_were_announced() {
    Victim::new().await.expect_of_step("more than it announced", |step| step.total -= 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_request_outside_any_query() {
    let victim = Victim::new().await;
    let forged = step(vec![victim.node(0, &[400])], Vec::new());
    let tamper = move |reply: &mut Reply| {
        *reply = Reply::Step(forged.clone());
        true
    };
    victim.expect("outside any query", tamper, victim.model.collection.scan().count(QUIET)).await;
}

#[tokio::test(start_paused = true)]
async fn the_leakage_budget_caps_distinct_pivots_and_lets_known_ones_through() {
    for pivot_cache in [0, 1 << 18] {
        let pair = Pair::new(0);
        let wire = pair.wire();
        let db = wire
            .connect(Options { leakage_budget: Some(100), pivot_cache, ..Options::default() })
            .await
            .unwrap();
        let mut model =
            Modelled::numbers(&db, 8, uniform(&mut StdRng::seed_from_u64(0), 2000)).await;
        model.query(0, Range::of(0, 2), Order::Ascending, None).await;
        let mut refusals = Vec::new();
        for level in (50..1000).step_by(50) {
            refusals.extend(
                model
                    .select(0, Range::of(level, level + 2))
                    .count(QUIET)
                    .await
                    .err()
                    .map(|error| error.code()),
            );
        }
        assert!(refusals.len() > 5 && refusals.iter().all(|&code| code == Code::LeakageBudget));
        assert!((85..=100).contains(&model.collection.leakage("number").await.unwrap().pivots));

        model.insert([vec![Some(999)]]).await;
        model.query(0, Range::of(0, 2), Order::Ascending, None).await;
    }
}

#[tokio::test(start_paused = true)]
async fn refusing_a_write_gets_the_server_no_second_sealing_of_its_rows() {
    let wire = Pair::new(0).wire();
    let collection = numbers(&wire.connect(Options::default()).await.unwrap()).await;
    wire.record();
    let mut refusals = 0..3;
    wire.on_reply(move |_, reply| {
        if refusals.next().is_some() {
            *reply = Reply::Failed((&Code::RateLimited.error("again")).into());
        }
        Verdict::Pass
    });
    insert_one(&collection, 5).await.unwrap();
    let rows =
        |(_, request)| if let Request::Write(write) = request { Some(write.rows) } else { None };
    let sent: Vec<Batch> = wire.requests().into_iter().filter_map(rows).collect();
    assert_eq!(sent, [&sent[0]; 4].map(Clone::clone));
}
