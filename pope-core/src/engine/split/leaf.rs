//! Split at a leaf: L of its entries are drawn, and become pivots once the client has sorted them.

use super::frontier::{Frontier, PlannedNode};
use crate::Result;
use crate::engine::index::LockedTree;
use crate::protocol::malformed;
use crate::tree::{Entries, NodeId, Tree};
use rand::SeedableRng;
use rand::rngs::StdRng;

/// Draws L entries of a leaf uniformly, unless it has a sample already.
pub async fn draw_sample(locked: &mut LockedTree<'_>, leaf: NodeId) -> Result<()> {
    let tree = locked.tree();
    if tree.sample(leaf).is_some() {
        return Ok(());
    }
    let total = tree.pages(leaf).map(|page| page.count as usize).sum();
    let mut generator = StdRng::from_seed(locked.index.context().host.seed());
    let mut picks =
        rand::seq::index::sample(&mut generator, total, tree.fanout.min(total)).into_vec();
    picks.sort_unstable();
    let (mut pages, mut picked, mut start) = (Vec::new(), Vec::new(), 0);
    let mut picks = picks.into_iter().peekable();
    for page in tree.pages(leaf) {
        let (end, before) = (start + page.count as usize, picked.len());
        picked.extend(
            std::iter::from_fn(|| picks.next_if(|&pick| pick < end))
                .map(|pick| (pages.len(), pick - start)),
        );
        // The whole buffer is streamed next, and a store reads ahead from the first page asked for.
        if picked.len() > before || start == 0 {
            pages.push(page.clone());
        }
        start = end;
    }
    let width = tree.width;
    let read = locked.read(&pages).await?;
    let mut sample = Entries::default();
    for (page, at) in picked {
        sample.push(read[page].positions[at], &read[page].labels[at * width..][..width]);
    }
    locked.tree_mut().set_sample(leaf, &sample);
    Ok(())
}

/// Makes pivots of the samples, in the order that the client has given.
pub fn split_leaves(
    tree: &mut Tree,
    frontier: &mut Frontier,
    plan: &[PlannedNode],
    mut orders: &[u8],
) -> Result<()> {
    let width = tree.width;
    for planned in plan {
        let (Some(sample), Some(leaf)) = (&planned.sample, planned.source) else { continue };
        let order = orders.split_off(..sample.len()).ok_or_else(|| malformed("order"))?;
        let mut sorted = Entries::default();
        let mut taken = vec![false; sample.len()];
        for at in order.iter().map(|&at| usize::from(at)) {
            if taken.get_mut(at).is_none_or(|taken| std::mem::replace(taken, true)) {
                return Err(malformed("order"));
            }
            sorted.push(sample.positions[at], &sample.labels[at * width..][..width]);
        }
        // Otherwise another query has split it, by this same sample.
        if tree.is_leaf(leaf) {
            tree.give_list(leaf, &sorted);
        }
        let pivots =
            sorted.iter(width).map(|(_, label)| tree.pivot_named(label)).collect::<Option<_>>();
        frontier.sorted(tree, planned, pivots.ok_or_else(|| malformed("order"))?);
    }
    if orders.is_empty() { Ok(()) } else { Err(malformed("order")) }
}
