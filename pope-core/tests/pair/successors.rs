//! What the server tells a client whose update or delete has lost a race.

use crate::frames::{NAME, Raw, two_servers};
use crate::support::{Pair, failure, sleep};
use pope_core::protocol::{
    BatchBuilder, Positions, Rekey, Reply, Request, SealedRow, Settings, Snapshot, V2, Written,
};
use pope_core::{Code, Result, Retry};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

async fn successors(raw: &Raw, since: Snapshot, positions: &[u64]) -> Result<Vec<String>> {
    let (target, positions) = (raw.target.clone(), Positions::new(positions));
    Ok(raw.rows(Request::Successors { target, since, positions }).await?.1)
}

#[tokio::test(start_paused = true)]
async fn only_version_2_hears_which_positions_were_passed_over_and_a_repeat_hears_the_same() {
    let pair = Pair::new(0);
    let (new, old) = (Raw::connect(&pair, u64::MAX).await, Raw::connect(&pair, 0).await);
    new.write(&["a", "b", "c"], &[]).await;
    let written = Written { changed: 1, memo: None };
    assert_eq!(new.write(&[], &[1]).await, Reply::Written(written.clone()));
    let update = new.writing(&["x", "y", "z"], &[9, 2, 1]);
    let missed = Reply::Missed { written: written.clone(), passed: Positions::new(&[9, 1]) };
    assert_eq!(new.call(update.clone()).await.unwrap(), missed);
    assert_eq!(old.call(update.clone()).await.unwrap(), Reply::Written(written));
    assert!(old.now().await.mark.is_none() && new.now().await.mark.is_some());
    pair.restart();
    let new = Raw::connect(&pair, V2).await;
    assert_eq!(new.call(update).await.unwrap(), missed);
    assert_eq!(new.scan(None).await.unwrap().1, ["a", "y"]);
}

#[tokio::test(start_paused = true)]
async fn chains_are_followed_across_servers_released_clients_compaction_and_restarts() {
    let (_, servers) = two_servers();
    let mut random = StdRng::seed_from_u64(0);
    let first = Raw::connect(&servers[0], V2).await;
    first.write(&["first"; 40], &[]).await;
    let since = first.now().await;
    // For each of the first rows, the position and text of its live successor.
    let mut model: Vec<_> = (0..40).map(|position| Some((position, "first".to_owned()))).collect();
    let mut end = 40;
    for round in 0..150 {
        let server = &servers[random.random_range(0..2)];
        let raw = Raw::connect(server, random.random_range(0..2)).await;
        // The order of a write's positions is not that of the log.
        let picked: Vec<usize> =
            (0..40).rev().filter(|&row| model[row].is_some() && random.random_bool(0.1)).collect();
        let positions: Vec<u64> = picked.iter().map(|&row| model[row].take().unwrap().0).collect();
        if round % 25 == 0 {
            raw.write(&[], &positions).await;
        } else {
            let texts: Vec<String> = picked.iter().map(|row| format!("{row} in {round}")).collect();
            raw.write(&texts.iter().map(String::as_str).collect::<Vec<_>>(), &positions).await;
            for (row, text) in picked.into_iter().zip(texts) {
                (model[row], end) = (Some((end, text)), end + 1);
            }
        }
        raw.write(&["unrelated"], &[]).await;
        end += 1;
        match random.random_range(0..10) {
            0 => server.engine().compact(NAME, true).await.unwrap(),
            1 => server.restart(),
            _ => {}
        }
        let asked: Vec<u64> = (0..40).filter(|_| random.random()).collect();
        let mut expected: Vec<_> =
            asked.iter().filter_map(|&row| model[row as usize].clone()).collect();
        expected.sort();
        let found = successors(&Raw::connect(&servers[round % 2], V2).await, since, &asked).await;
        assert!(found.unwrap().into_iter().eq(expected.into_iter().map(|(_, text)| text)));
    }
    assert!(model.contains(&None));
    servers[0].engine().check(NAME).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_chain_is_followed_through_a_rekey() {
    let mut raw = Raw::connect(&Pair::new(0), V2).await;
    raw.write(&["old"], &[]).await;
    let since = raw.now().await;
    raw.write(&["updated"], &[0]).await;
    let mut rows = BatchBuilder::default();
    rows.push(SealedRow { labels: &[], sealed: b"resealed" });
    let settings = Settings { fanout: 4, widths: Vec::new() };
    for step in [
        Rekey::Begin { old: "header".into(), settings, header: "next".into() },
        Rekey::Stage { from: 0, to: 2, positions: Positions::new(&[1]), rows: rows.finish() },
        Rekey::Commit { fence: false },
    ] {
        raw.call(Request::Rekey { target: raw.target.clone(), epoch: 2, step }).await.unwrap();
    }
    assert_eq!(failure(successors(&raw, since, &[0]).await).retry(), Retry::Reopen);
    raw.target.epoch = 2;
    assert_eq!(successors(&raw, since, &[0]).await.unwrap(), ["resealed"]);
}

#[tokio::test(start_paused = true)]
async fn a_row_replaced_a_thousand_times_is_found_in_a_few_reads() {
    let pair = Pair::new(0);
    let raw = Raw::connect(&pair, V2).await;
    raw.write(&["0"], &[]).await;
    let since = raw.now().await;
    for position in 0..1000 {
        raw.write(&[&(position + 1).to_string()], &[position]).await;
    }
    pair.setup.store.fail_after(4, u64::MAX);
    assert_eq!(successors(&raw, since, &[0]).await.unwrap(), ["1000"]);
}

#[tokio::test(start_paused = true)]
async fn what_the_server_no_longer_knows_is_a_conflict() {
    let pair = Pair::new(0);
    let raw = Raw::connect(&pair, V2).await;
    raw.write(&["a", "b", "c"], &[]).await;
    let since = raw.now().await;
    raw.write(&["a2"], &[0]).await;
    assert_eq!(failure(successors(&raw, raw.now().await, &[0]).await).code(), Code::Conflict);
    assert_eq!(failure(successors(&raw, since, &[3]).await).code(), Code::Integrity);
    sleep(25 * 3_600_000).await;
    raw.write(&["b2"], &[1]).await;
    pair.engine().compact(NAME, false).await.unwrap();
    assert_eq!(failure(successors(&raw, since, &[0]).await).code(), Code::Conflict);
    assert_eq!(successors(&raw, since, &[1, 2]).await.unwrap(), ["c", "b2"]);
}
