//! An honest server never gets `INTEGRITY`, whatever its other clients do meanwhile.

use crate::support::model::{LEVELS, Modelled, Range, every_index, read, uniform, value};
use crate::support::plans::{delete, increment};
use crate::support::*;
use futures_util::future::join_all;
use pope_core::client::query::{Order, Plan};
use pope_core::client::{Options, RekeyOptions};
use pope_core::protocol::{Goal, Request};
use pope_core::schema::Bounds;
use pope_core::{Code, Result, engine};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::time::Duration;

#[tokio::test(start_paused = true)]
async fn a_quantile_holds_when_most_rows_are_deleted_between_its_count_and_its_rank() {
    let pair = Pair::new(1);
    let other = numbers(&pair.connect().await).await;
    insert_numbers(&other, 0..40_000, 0).await.unwrap();
    let wire = pair.wire();
    // The deleted rows' labels take ten times the memory that the client has for them.
    let db = wire.connect(Options { sort_memory: 1, ..Options::default() }).await.unwrap();
    let collection = numbers(&db).await;
    wire.set_round_trip(100);
    wire.record();
    let (median, ()) = tokio::join!(collection.quantile("n", 0.5, QUIET), async {
        sleep(110).await;
        let doomed = other.select("n", &Bounds::new().lt(39_000)).unwrap();
        assert_eq!(delete(&Plan::new(doomed)).await.unwrap(), 39_000);
        other.leakage("n").await.unwrap();
    });
    assert_eq!(median.unwrap(), Some(19_999.into()));
    let is_rank = |(_, sent): &(_, Request)| matches!(sent, Request::Search(search) if matches!(search.goal, Goal::Rank(_)));
    assert!(wire.requests().into_iter().filter(is_rank).count() > 1, "it takes several passes");
}

#[tokio::test(start_paused = true)]
async fn a_cursor_from_after_a_rekey_works_on_a_handle_from_before_it() {
    let pair = Pair::new(2);
    let model = Modelled::numbers(&pair.connect().await, 4, 0..50).await;
    for order in [Order::Ascending, Order::Any] {
        let stale = model.through(&pair.connect().await).await;
        model.collection.rekey(RekeyOptions::default(), QUIET).await.unwrap();
        let cursor = |model: &Modelled, after| model.select(0, Range::ALL).cursor(order, after);
        let (mut hits, token) = read(&mut cursor(&model, None).unwrap(), Some(20)).await.unwrap();
        hits.extend(read(&mut cursor(&stale, token.as_deref()).unwrap(), None).await.unwrap().0);
        model.check(&hits, 0, Range::ALL, order, None);

        let from_the_future = format!("9{}", token.unwrap());
        let mut cursor = stale.select(0, Range::ALL).cursor(order, Some(&from_the_future)).unwrap();
        assert_eq!(failure(read(&mut cursor, None).await).code(), Code::Conflict);
    }
}

/// One call of any kind. The model's rows are not kept up, since answers are checked elsewhere.
async fn any_call(model: &mut Modelled, random: &mut StdRng) -> Result<()> {
    let at = random.random_range(0..model.fields.len());
    let (field, collection) = (model.fields[at].clone(), model.collection.clone());
    let near = random.random_range(0..LEVELS);
    let selection = model.select(at, Range::random(random, &field, near));
    let order = [Order::Ascending, Order::Descending, Order::Any][random.random_range(0..3)];
    let limit = [1, 5, 60, 1000][random.random_range(0..4)];
    let limited = Plan::new(selection.clone()).order(order).limit(limit as u64);
    match random.random_range(0..12) {
        0..3 => {
            let rows = uniform(random, limit.min(200)).into_iter();
            let fields = model.fields.len();
            model.insert(rows.map(|level| vec![Some(level); fields])).await;
        }
        3 => drop(delete(&limited).await?),
        4 => drop(increment(&limited, model.fields.len()).await?),
        5 => drop(selection.count(QUIET).await?),
        6 | 7 => drop(collection.quantile(&field.name, random.random(), QUIET).await?),
        8 => {
            let edges = [0, near.max(1), LEVELS].map(|level| value(&field, Some(level.min(998))));
            drop(collection.histogram(&field.name, &edges[..2], QUIET).await?);
        }
        _ => drop(read(&mut selection.cursor(order, None)?, Some(limit)).await?),
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn no_interleaving_of_queries_writes_compaction_rekeys_and_crashes_trips_the_guard() {
    let seeds = std::env::var("POPE_SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    let (mut answered, mut conflicts) = (0, 0);
    for seed in 0..seeds {
        println!("seed {seed}");
        let engine = engine::Options { grace: Duration::ZERO, ..Default::default() };
        let pair = Pair::with(Setup { seed, engine, ..Setup::default() });
        let fields = [0, 1, 7].map(|at| every_index()[at].clone()).to_vec();
        let mut owner =
            Modelled::create_with(&pair.connect().await, fields, 4, seed % 3 == 2).await;
        owner.insert((0..LEVELS).map(|level| vec![Some(level); 3])).await;
        let clients = (0..6).map(async |client| {
            let (wire, mut random) = (pair.wire(), StdRng::seed_from_u64(seed * 100 + client));
            let sort_memory = [3000, 30_000, 64 << 20][client as usize % 3];
            let db = wire
                .connect(Options {
                    sort_memory,
                    index_memory: (client as usize % 2) << 28,
                    ..Options::default()
                })
                .await
                .unwrap();
            let (mut model, mut outcomes) = (owner.through(&db).await, Vec::new());
            for _ in 0..40 {
                wire.set_round_trip(random.random_range(0..40));
                outcomes.push(any_call(&mut model, &mut random).await);
            }
            outcomes
        });
        let upkeep = async {
            let mut random = StdRng::seed_from_u64(seed);
            loop {
                sleep(random.random_range(0..400)).await;
                let outcome = match random.random_range(0..8) {
                    0 => owner.collection.rekey(RekeyOptions::default(), QUIET).await.map(drop),
                    1 => pair.engine().reindex("model").await,
                    2 => {
                        pair.restart();
                        Ok(())
                    }
                    _ => pair.engine().compact("model", true).await,
                };
                outcome.or_else(only_conflict).unwrap();
            }
        };
        let outcomes =
            tokio::select! { outcomes = join_all(clients) => outcomes, never = upkeep => never };
        for outcome in outcomes.into_iter().flatten() {
            *(if outcome.is_ok() { &mut answered } else { &mut conflicts }) += 1;
            outcome.or_else(only_conflict).unwrap();
        }
        pair.engine().check("model").await.unwrap();
    }
    assert!(answered > 10 * conflicts, "{answered} answers and {conflicts} conflicts");
}

/// With no grace period, a query may outlive its rows or its key epoch.
fn only_conflict(error: pope_core::Error) -> Result<()> {
    if error.code() == Code::Conflict { Ok(()) } else { Err(error) }
}
