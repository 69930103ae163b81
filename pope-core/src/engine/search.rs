//! The paper's Search: split the tree until the query's goal can be read from it.

use super::collection::Reading;
use super::host::Exchange;
use super::index::{LockedTree, contain};
use super::plan::plan_search;
use super::results::Payload;
use super::split::{Descent, Round};
use crate::Result;
use crate::protocol::{Bytes, Goal, Hint, Leakage, PivotName, Search, Summary, TreeRef, malformed};
use crate::tree::{Gap, NodeId, PivotId, Tally, Tour, Tree, View};
use roaring::RoaringTreemap;
use std::collections::HashMap;

impl Reading {
    pub async fn search(&self, search: Search, exchange: &mut dyn Exchange) -> Result<()> {
        let Some((summary, positions, payload)) = contain(self.find_rows(search, exchange)).await?
        else {
            return Ok(());
        };
        self.send_rows(summary, positions, payload, exchange).await
    }

    /// Splits the tree as far as the goal needs. Gives the result's summary and positions, and what to
    /// send for each, unless the client has made do with rows that were sent ahead.
    async fn find_rows(
        &self,
        search: Search,
        exchange: &mut dyn Exchange,
    ) -> Result<Option<(Summary, RoaringTreemap, Payload)>> {
        let Search { goal, endpoints, .. } = &search;
        let expected = match goal {
            Goal::Range { lower, upper, .. } => Some(usize::from(*lower) + usize::from(*upper)),
            Goal::Count { open } => open.len().checked_sub(1),
            Goal::Rank(_) => Some(0),
        };
        if expected != Some(endpoints.len()) {
            return Err(malformed("search"));
        }
        let index = self.index(&search.tree).await?;
        index.context().count(|metrics| metrics.searches += 1);
        let lease = index.take_lease().await;
        let mut locked = self.lock_tree(&index).await?;
        let gaps = endpoints.iter().map(|hint| resolve(locked.tree(), hint)).collect();
        let mut descent = Descent::new(&mut locked, lease, self.snapshot, gaps, search.steps);
        // A client of version 1 brings no key, and could not read rows that are sent ahead.
        let sends_ahead = goal.releases() && search.from == 0 && search.tree.key.is_some();
        let (plan, survey) = loop {
            let newer = locked.newer(self.snapshot).await?;
            let swept = if matches!(goal, Goal::Rank(_)) {
                locked.swept_since(self.snapshot).await?.len()
            } else {
                0
            };
            let view = View { tree: locked.tree(), newer: &newer };
            let plan = plan_search(view, goal, &descent.endpoints, swept);
            if locked.reach(&plan.reached).await? {
                continue;
            }
            let ahead = sends_ahead.then_some(self);
            let round;
            (locked, round) = descent.split_round(locked, &newer, &plan, ahead, exchange).await?;
            match round {
                Round::Answered => {}
                Round::Accepted => return Ok(None),
                Round::Needless => {
                    let survey = View { tree: locked.tree(), newer: &newer }.survey(&plan.cuts);
                    break (plan, survey);
                }
            }
        };

        let tree = locked.tree();
        let nodes = plan.nodes(tree, &survey);
        // The regions that are not sent are only counted.
        let unsent = survey
            .counts
            .iter()
            .zip(&plan.send)
            .map(|(&count, &send)| if send { 0 } else { count });
        let (counts, whole_rows) = match goal {
            Goal::Range { .. } => (Vec::new(), true),
            Goal::Count { open } => (unsent.collect(), open.contains(&true)),
            Goal::Rank(_) => (unsent.take(1).collect(), false),
        };
        let sealed =
            |pivot: Option<PivotId>| pivot.map(|pivot| Bytes::copy_from_slice(tree.label(pivot)));
        let (below, above) = (sealed(plan.below), sealed(plan.above));
        let mut positions = locked.positions(nodes, self.snapshot).await?;
        drop(locked);
        positions.remove_range(..search.from);
        let released = goal.releases() && below.is_none() && above.is_none();
        let summary = Summary { counts, below, above, released, ..self.summary(positions.len()) };
        let payload =
            if whole_rows { Payload::Rows } else { Payload::Labels(index.column.clone()) };
        Ok(Some((summary, positions, payload)))
    }

    /// The partial order that the tree shows, with the whole log in it.
    pub async fn leakage(&self, tree: &TreeRef) -> Result<Leakage> {
        let index = self.index(tree).await?;
        let _lease = index.take_lease().await;
        let mut locked: LockedTree<'_> = self.lock_tree(&index).await?;
        let mut live = RoaringTreemap::new();
        let mut tour = Tour::new(0);
        while let Some(nodes) = locked.tour(&mut tour).await? {
            let positions = nodes.iter().flat_map(|&node| locked.tree().pivot_positions(node));
            super::log::add_positions(&mut live, positions.copied().collect());
        }
        let deletes = locked.tree().watermark().deletes;
        self.collection
            .deleted
            .lock()
            .await
            .remove_from(&mut live, &index.deletes, deletes)
            .await?;
        let newest = live.max();
        let (mut tally, mut tour) = (Tally::new(locked.tree(), live), Tour::new(0));
        while let Some(nodes) = locked.tour(&mut tour).await? {
            let internal = nodes.iter().copied().filter(|&node| !locked.tree().is_leaf(node));
            let pages = locked.pages(internal, |page| Some(page.oldest) <= newest);
            let mut found = HashMap::<NodeId, u64>::new();
            let find_pivots = |_: &Tree, node, positions: &[u64]| {
                *found.entry(node).or_default() += tally.find_pivots(positions);
            };
            locked.visit(pages, find_pivots).await?;
            for node in nodes {
                tally.add(locked.tree(), node, found.get(&node).copied().unwrap_or(0));
            }
        }
        Ok(tally.finish())
    }
}

/// A hint is only a hint: what the tree does not know of it is dropped.
fn resolve(tree: &Tree, hint: &Hint) -> Gap {
    let find = |name: Option<PivotName>| name.and_then(|name| tree.pivot_named(&name));
    Some(Gap { lo: find(hint.below), hi: find(hint.above) })
        .filter(|&gap| tree.is_ordered(gap))
        .unwrap_or_default()
}
