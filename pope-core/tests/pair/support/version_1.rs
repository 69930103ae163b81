//! A resumable insert as a client of format version 1 makes it, written from `docs/cryptography.md`.

use super::{Pair, header_of};
use pope_core::cipher::{Resume, SystemRandom, trimmed};
use pope_core::client::Collection;
use pope_core::protocol::{Batch, Positions, Reply, Request, Write, WriteId, varint};
use pope_core::schema::PlainRows;

/// Why such a client gives up.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    UnreadablePlan,
    DifferentRows,
}

/// The numbers of a plan, and the domain tag that follows them in its digest.
pub fn plan_row(window_rows: u64, overhead: u64) -> Vec<u8> {
    let window_bytes = if window_rows == u64::MAX { u64::MAX } else { 256 << 20 };
    let mut row = Vec::new();
    for number in [window_rows, window_bytes, 1 << 20, overhead] {
        varint::put(&mut row, number);
    }
    row.push(1);
    row
}

pub fn digest(resume: &Resume, rows: &[&[u8]]) -> Vec<u8> {
    let mut digest = resume.version_1_digest();
    digest.add(rows);
    digest.finish().to_vec()
}

/// Inserts `rows` in windows of `window_rows`, and stops after `most_batches`.
pub async fn insert(
    (pair, collection): (&Pair, &Collection),
    id: &str,
    rows: &PlainRows,
    window_rows: u64,
    mut most_batches: usize,
) -> Result<(), Refusal> {
    let (opened, resume) =
        (collection.opened(), header_of(pair, collection).await.first_resume(id));
    let overhead = opened.sealer.sealed_len(0) + 4 * opened.schema.fields().len();
    let row = plan_row(window_rows, overhead as u64);
    let plan = [&row[..row.len() - 1], &digest(&resume, &[&row])].concat();
    if !write(collection, resume.write_id(u64::MAX, 0), plan, Batch::default()).await {
        return Err(Refusal::UnreadablePlan);
    }
    let places = Vec::from_iter(0..rows.len() as u32);
    let windows = Vec::from_iter(places.chunks(window_rows.min(1 << 30) as usize));
    for (window, places) in (0..).zip(&windows) {
        let (mut batches, mut bytes) = (Vec::<Vec<u32>>::new(), usize::MAX);
        for at in resume.shuffle(window, places.len()).finish() {
            if bytes >= 1 << 20 {
                batches.push(Vec::new());
                bytes = 0;
            }
            batches.last_mut().unwrap().push(places[at as usize]);
            bytes += trimmed(rows.get(places[at as usize] as usize)).len() + overhead;
        }
        let digests =
            Vec::from_iter(batches.iter().map(|order| digest(&resume, &rows.fetch(order))));
        let domain_tag = if window + 1 == windows.len() as u64 { 3 } else { 2 };
        let memo = digest(&resume, &[&[digests.concat(), vec![domain_tag]].concat()]);
        if !write(collection, resume.write_id(window, 0), memo, Batch::default()).await {
            return Err(Refusal::DifferentRows);
        }
        for (batch, (order, memo)) in (1 << 32..).zip(batches.iter().zip(digests)) {
            let Some(left) = most_batches.checked_sub(1) else { return Ok(()) };
            most_batches = left;
            let sealed = opened.sealer.seal(rows, order, &SystemRandom).unwrap();
            if !write(collection, resume.write_id(window, batch), memo, sealed).await {
                return Err(Refusal::DifferentRows);
            }
        }
    }
    Ok(())
}

/// Says whether the id has this memo, now or from before.
pub async fn write(collection: &Collection, id: WriteId, memo: Vec<u8>, rows: Batch) -> bool {
    let (target, memo) = (collection.opened().target.clone(), Some(memo.into()));
    let (deletes, forget) = (Positions::default(), Vec::new());
    let write = Write { target, id, memo: Option::clone(&memo), rows, deletes, forget };
    let reply = collection.link().request(Request::Write(write)).await.unwrap();
    matches!(reply, Reply::Written(written) if written.memo == memo)
}
