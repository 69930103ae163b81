//! Sending a range's rows ahead of a step, so that the client need not wait again after answering it.
//!
//! The step can still change the result in two ways. It may split an endpoint's leaf, so that whole
//! leaf is sent. And it may route a label from above into the range. The client sees whether it
//! does, and then the call goes on as if nothing had been sent.

use super::frontier::PlannedNode;
use crate::Result;
use crate::engine::collection::Reading;
use crate::engine::index::LockedTree;
use crate::engine::plan::SearchPlan;
use crate::protocol::{Positions, Reply, Rows, Summary};
use crate::tree::{Newer, NodeId, View};

/// The most rows that are sent ahead, since they may be sent for nothing.
const MOST_ROWS: u64 = 1024;
/// An endpoint's leaf is sent whole if it has at most this many times L entries. One split of such
/// a leaf is nearly always its last.
const LEAF_FANOUTS: u64 = 4;

/// The positions of a result, but for those that a step is about to route.
pub struct Ahead<'a> {
    reading: &'a Reading,
    positions: Vec<u64>,
}

impl<'a> Ahead<'a> {
    /// Finds the rows to send ahead of a step, if it is likely to be the query's last.
    pub async fn find(
        reading: &'a Reading,
        locked: &mut LockedTree<'_>,
        newer: &Newer,
        search: &SearchPlan,
        step: &[PlannedNode],
    ) -> Result<Option<Self>> {
        let Some(nodes) = settled_nodes(View { tree: locked.tree(), newer }, search, step) else {
            return Ok(None);
        };
        let positions = locked.positions(nodes, reading.snapshot).await?;
        let few = positions.len() <= MOST_ROWS;
        Ok(few.then(|| Self { reading, positions: positions.iter().collect() }))
    }

    /// The frame that has the rows, if one can hold them all.
    pub async fn read(self) -> Result<Option<Reply>> {
        let (count, batch) = self.reading.gather(&self.positions, None).await?;
        if count < self.positions.len() {
            return Ok(None);
        }
        self.reading.log.context().count(|metrics| metrics.rows_sent += count as u64);
        let summary = Some(Summary { released: true, ..self.reading.summary(count as u64) });
        let positions = Positions::new(&self.positions);
        Ok(Some(Reply::Ahead(Rows { summary, positions, batch, last: true })))
    }
}

/// The nodes that hold the result, without those above the endpoints whose buffers the step streams.
fn settled_nodes(view: View<'_>, search: &SearchPlan, step: &[PlannedNode]) -> Option<Vec<NodeId>> {
    let tree = view.tree;
    let is_placed = |&gap| {
        let leaf = tree.cover(gap);
        tree.is_leaf(leaf) && view.count(leaf) <= LEAF_FANOUTS * tree.fanout as u64
    };
    if search.follows_rank() || !search.cuts.iter().all(is_placed) {
        return None;
    }
    let mut survey = view.survey(&search.cuts);
    let is_streamed = |node| step.iter().any(|planned| planned.source == Some(node));
    let above = |node: &mut NodeId| !tree.is_leaf(*node) && is_streamed(*node);
    let streamed: Vec<NodeId> = survey.boundary.extract_if(.., above).collect();
    let between: u64 = search.sent(&survey.counts).sum();
    let rows = between + survey.boundary.iter().map(|&node| view.buffered(node)).sum::<u64>();
    // A buffer's labels are taken to be spread as those of its subtree are.
    let hits = |&node| view.buffered(node) as f64 * rows as f64 / view.count(node).max(1) as f64;
    let likely = rows <= MOST_ROWS && streamed.iter().map(hits).sum::<f64>() < 1.0;
    likely.then(|| search.nodes(tree, &survey))
}
