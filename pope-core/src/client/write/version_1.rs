//! Finishing a resumable insert that a client of format version 1 began.
//!
//! That format digests a plan, a window's summary and a batch's rows under one key. The first two
//! are each digested as a single row that ends in a domain tag.

use super::BATCH_BYTES;
use super::job::Changes;
use super::plan::{Measure, Plan, Sizing};
use crate::cipher::{Resume, trimmed};
use crate::client::Link;
use crate::protocol::varint;
use subtle::ConstantTimeEq;

// Digests ignore trailing zeros, so a domain tag must not be zero.
const PLAN: u8 = 1;
const WINDOW: u8 = 2;
const LAST_WINDOW: u8 = 3;

/// The plan in a memo, if it is authentic and one that such a client makes.
pub(super) fn read_plan(resume: &Resume, memo: &[u8]) -> Option<Plan> {
    let (numbers, tag) = memo.split_last_chunk::<32>()?;
    let authentic = tagged_digest(resume, numbers, PLAN).ct_eq(tag);
    parse_plan(numbers).filter(|_| authentic.into())
}

fn parse_plan(mut numbers: &[u8]) -> Option<Plan> {
    let [window_rows, window_bytes, batch_bytes, overhead] =
        [(); 4].map(|()| varint::take(&mut numbers));
    let sizing = Sizing { measure: Measure::Trimmed, overhead: overhead?.try_into().ok()? };
    let plan = Plan { window_rows: window_rows?, sizing };
    let usual = window_bytes? == plan.window_bytes() && batch_bytes? == BATCH_BYTES as u64;
    (usual && numbers.is_empty()).then_some(plan)
}

/// The digests of a window's batches.
pub(super) struct Digests {
    batches: Vec<[u8; 32]>,
    /// The batches whose digest the server could pass off as a plan's.
    like_plans: Vec<usize>,
}

pub(super) async fn digests(
    link: &Link,
    resume: &Resume,
    plan: Plan,
    changes: &Changes,
    mut order: &[u32],
) -> Digests {
    let (mut batches, mut like_plans) = (Vec::new(), Vec::new());
    while !order.is_empty() {
        let rows = changes.rows.fetch(plan.sizing.first_batch(changes, order));
        order = &order[rows.len()..];
        if let [row] = rows[..]
            && let [numbers @ .., PLAN] = trimmed(row)
            && parse_plan(numbers).is_some()
        {
            like_plans.push(batches.len());
        }
        let mut digest = resume.version_1_digest();
        digest.add(&rows);
        batches.push(digest.finish());
        link.pause().await;
    }
    Digests { batches, like_plans }
}

impl Digests {
    /// The memo that stands for the whole window.
    pub fn of_window(&self, resume: &Resume, last: bool) -> [u8; 32] {
        tagged_digest(resume, self.batches.as_flattened(), if last { LAST_WINDOW } else { WINDOW })
    }

    /// The memo to send with each batch: its digest, unless that must not be given away.
    pub fn into_memos(mut self) -> Vec<[u8; 32]> {
        for batch in self.like_plans {
            self.batches[batch] = [0; 32];
        }
        self.batches
    }
}

fn tagged_digest(resume: &Resume, bytes: &[u8], domain_tag: u8) -> [u8; 32] {
    let mut digest = resume.version_1_digest();
    digest.add(&[&[bytes, &[domain_tag]].concat()]);
    digest.finish()
}
