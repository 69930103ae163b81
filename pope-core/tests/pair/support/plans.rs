//! Running plans as a client would.

use super::QUIET;
use pope_core::Result;
use pope_core::client::query::{Outcome, Patch, Plan, Purpose};
use pope_core::schema::Value;

/// Runs a plan, and keeps the rows for which `judge` gives a patch, which may be empty.
pub async fn run(
    plan: &Plan,
    purpose: Purpose<'_>,
    mut judge: impl FnMut(&[Value<'_>]) -> Option<Patch<'static>>,
) -> Result<Outcome> {
    let mut execution = plan.start(purpose)?;
    while let Some(offer) = execution.next(QUIET).await? {
        let judged =
            offer.found.rows.iter().map(|row| judge(&offer.found.schema.decode_row(row).unwrap()));
        let kept = judged.enumerate().filter_map(|(row, patch)| Some((row, patch?)));
        for (row, patch) in kept.take(offer.room) {
            execution.keep(row, Some(&patch))?;
        }
    }
    Ok(execution.outcome())
}

pub async fn delete(plan: &Plan) -> Result<u64> {
    Ok(run(plan, Purpose::Delete, |_| Some(Patch::default())).await?.rows)
}

/// Adds 1 to the number in a field.
pub async fn increment(plan: &Plan, field: usize) -> Result<u64> {
    let add = |row: &[Value<'_>]| {
        let mut patch = vec![None; field];
        patch.push(Some((row[field].as_f64().unwrap() + 1.0).into()));
        Some(Patch(patch))
    };
    Ok(run(plan, Purpose::Update(None), add).await?.rows)
}
