//! What one count shows to a server that keeps every rule of the guard but chooses its pivots. The
//! threat model quotes these figures, which `--nocapture` prints.

use crate::support::*;
use pope_core::client::Options;
use pope_core::protocol::{Labels, Node, Reply, Request, Rows, Run, Step, Summary, varint};
use pope_core::schema::Bounds;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const L: usize = pope_core::limits::DEFAULT_FANOUT as usize;

/// It starts from the root at every step, with L new pivots, and has every label placed among them.
struct Server {
    labels: Vec<Vec<u8>>,
    /// The rows that no answer has told apart yet. A pivot is in none, since its place is known.
    buckets: Vec<Vec<usize>>,
    steps_left: u16,
    regions: usize,
}

impl Server {
    fn next_reply(&mut self) -> Reply {
        let pivots = if self.steps_left > 0 { self.take_pivots() } else { Vec::new() };
        if pivots.is_empty() {
            let summary = Some(Summary { counts: vec![0; self.regions], ..Summary::default() });
            let (positions, batch) = Default::default();
            return Reply::Rows(Rows { summary, positions, batch, last: true });
        }
        self.steps_left -= 1;
        let run = Run { node: 0, labels: self.labels.concat().into() };
        Reply::Step(Step {
            tree: 1,
            restart: true,
            nodes: vec![Node { slot: 0, sample: true, pivots: pivots.into() }],
            total: self.labels.len() as u64,
            labels: Labels { runs: vec![run], last: true },
        })
    }

    /// Spends each pivot on the bucket that would otherwise be left with the largest parts.
    fn take_pivots(&mut self) -> Vec<u8> {
        let (mut pivots, mut parts) = (Vec::new(), vec![1; self.buckets.len()]);
        for _ in 0..L {
            let part_size = |&at: &usize| (self.buckets[at].len() * L * L) / parts[at];
            let Some(largest) = (0..parts.len()).max_by_key(part_size) else { break };
            let Some(row) = self.buckets[largest].pop() else { break };
            pivots.extend_from_slice(&self.labels[row]);
            parts[largest] += 1;
        }
        pivots
    }

    fn learn(&mut self, mut answer: &[u8]) {
        let slots = Vec::from_iter(std::iter::from_fn(|| varint::take(&mut answer)));
        let mut buckets = BTreeMap::<_, Vec<usize>>::new();
        for (number, bucket) in self.buckets.iter().enumerate() {
            bucket
                .iter()
                .for_each(|&row| buckets.entry((number, slots[row])).or_default().push(row));
        }
        self.buckets = buckets.into_values().collect();
    }

    fn hidden_share(&self) -> f64 {
        let pairs = |rows: usize| rows * rows.saturating_sub(1);
        let hidden: usize = self.buckets.iter().map(|bucket| pairs(bucket.len())).sum();
        hidden as f64 / pairs(self.labels.len()) as f64
    }
}

/// The share of pairs that one count leaves hidden from an honest server, and from that one.
async fn hidden_after_one_count(rows: u32) -> (f64, f64) {
    let wire = Pair::new(1).wire();
    let collection = numbers(&wire.connect(Options::default()).await.unwrap()).await;
    insert_numbers(&collection, 0..rows, 0).await.unwrap();
    let range = collection.select("n", &Bounds::new().gte(rows / 3).lt(rows / 3 + 100)).unwrap();
    assert_eq!(range.count(QUIET).await.unwrap(), 100);
    let honest = collection.leakage("n").await.unwrap().incomparable_fraction();

    let stored = collection.peek(rows.into()).await.unwrap();
    let labels = Vec::from_iter(stored.iter().map(|row| row.labels[0].to_vec()));
    let buckets = vec![Vec::from_iter(0..labels.len())];
    let server = Arc::new(Mutex::new(Server { labels, buckets, steps_left: 0, regions: 0 }));
    let (playing, client) = (server.clone(), wire.clone());
    wire.on_request(move |id, sent| {
        let mut server = playing.lock().unwrap();
        match sent {
            Request::Search(search) => {
                (server.steps_left, server.regions) = (search.steps, search.endpoints.len() + 1);
            }
            Request::Routes(routes) | Request::Accept(routes) => server.learn(&routes.slots),
            _ => return Verdict::Pass,
        }
        client.inject(id, &server.next_reply());
        Verdict::Drop
    });
    range.count(QUIET).await.expect("the guard finds no fault");
    let chosen = server.lock().unwrap().hidden_share();
    println!("{rows} rows: honest {:.2}%, chosen pivots {:.3}%", 100.0 * honest, 100.0 * chosen);
    (honest, chosen)
}

#[tokio::test(start_paused = true)]
async fn one_count_can_be_made_to_sort_1600_rows_completely() {
    let (honest, chosen) = hidden_after_one_count(1600).await;
    assert!(honest > 0.03 && chosen == 0.0, "{honest} {chosen}");
}

#[tokio::test(start_paused = true)]
async fn one_count_can_be_made_to_order_all_but_a_thousandth_of_the_pairs_of_50000_rows() {
    let (honest, chosen) = hidden_after_one_count(50_000).await;
    assert!(honest > 0.03 && (0.0005..0.001).contains(&chosen), "{honest} {chosen}");
}
