//! Following the client's answers: each endpoint and each entry goes to the slot that it names.

use super::frontier::{Frontier, PlannedNode};
use super::stream::Sent;
use crate::Result;
use crate::engine::index::LockedTree;
use crate::protocol::{malformed, varint};
use crate::tree::{Entries, Gap, Tree};
use std::sync::Arc;

/// Narrows the gap that each endpoint is known to lie in.
pub fn place_endpoints(
    tree: &Tree,
    frontier: &Frontier,
    endpoints: &mut [Gap],
    mut slots: &[u8],
) -> Result<()> {
    for known in endpoints {
        let gap = varint::take(&mut slots)
            .and_then(|slot| frontier.answer(usize::try_from(slot).ok()?, 0));
        *known = tree.narrow(*known, gap.ok_or_else(|| malformed("endpoint"))?);
    }
    if slots.is_empty() { Ok(()) } else { Err(malformed("endpoint")) }
}

/// Moves the entries of one frame to the slots that the client has named.
pub async fn move_entries(
    locked: &mut LockedTree<'_>,
    frontier: &Frontier,
    plan: &[PlannedNode],
    sent: Sent,
    mut answer: &[u8],
) -> Result<()> {
    let width = locked.tree().width;
    let base = plan.first().map_or(0, |planned| planned.first);
    let mut sizes = vec![0; frontier.slots() - base];
    let mut moves = Vec::with_capacity(sent.bytes / width);
    // For each slot, the last node that it was found to lie under.
    let mut checked = vec![usize::MAX; sizes.len()];
    let mut routed = Vec::new();
    for (queued, entries) in &sent.pages {
        let planned = &plan[queued.planned];
        let page = locked.tree_mut().page(queued.node, queued.key).cloned();
        // A delete may have taken entries out meanwhile. The rest keep their order.
        let now = match &page {
            Some(page) if page.count as usize == entries.len() => entries.clone(),
            Some(page) => locked.read(std::slice::from_ref(page)).await?.remove(0),
            None => Arc::default(),
        };
        let mut remaining = now.positions.iter().peekable();
        for (position, label) in entries.iter(width) {
            let part = varint::take(&mut answer)
                .and_then(|part| usize::try_from(part).ok()?.checked_add(planned.first - base));
            let part = part.filter(|&part| part < sizes.len()).ok_or_else(|| malformed("route"))?;
            if checked[part] != queued.planned {
                frontier.answer(base + part, planned.slot).ok_or_else(|| malformed("route"))?;
                checked[part] = queued.planned;
            }
            if remaining.next_if_eq(&&position).is_some() {
                sizes[part] += 1;
                moves.push((part, position, label));
            }
        }
        routed.extend(page.map(|_| *queued));
    }
    if !answer.is_empty() {
        return Err(malformed("route"));
    }
    let filled = (0..sizes.len()).filter(|&part| sizes[part] > 0);
    let destinations: Vec<_> =
        filled.map(|part| frontier.destination(locked.tree(), base + part)).collect();
    locked.page_in(&destinations).await?;
    let (sorted, mut ends) = sort_by_part(&moves, sizes, width);
    // Nothing below can fail, so a bad answer leaves the tree as it was.
    let tree = locked.tree_mut();
    for queued in routed {
        tree.shrink_page(queued.node, queued.key, Entries::default());
    }
    let mut start = 0;
    ends.dedup();
    for (node, end) in destinations.into_iter().zip(ends.into_iter().filter(|&end| end > 0)) {
        tree.push(node, &sorted, start..end);
        start = end;
    }
    Ok(())
}

/// A counting sort of entries, given how many each part has. It also gives where each part ends.
fn sort_by_part(
    moves: &[(usize, u64, &[u8])],
    sizes: Vec<usize>,
    width: usize,
) -> (Entries, Vec<usize>) {
    let (mut next, mut total) = (sizes, 0);
    for size in &mut next {
        total += std::mem::replace(size, total);
    }
    let mut sorted = Entries { positions: vec![0; total], labels: vec![0; total * width] };
    for &(part, position, label) in moves {
        sorted.positions[next[part]] = position;
        sorted.labels[next[part] * width..][..width].copy_from_slice(label);
        next[part] += 1;
    }
    (sorted, next)
}
