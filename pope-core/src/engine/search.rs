//! The paper's Search: split the tree until the query's goal can be read from it.

use super::collection::Reading;
use super::descent::Descent;
use super::host::Exchange;
use super::index::{Locked, contain};
use super::results::Payload;
use crate::Result;
use crate::protocol::{
    Bytes, Direction, Goal, Hint, Leakage, PivotName, Search, Summary, Take, malformed,
};
use crate::tree::{Frontier, Gap, NodeId, PivotId, Pursuit, ROOT, Tree, View};
use roaring::RoaringTreemap;
use std::collections::HashMap;

/// How a goal stands with the tree as it is.
#[derive(Default)]
struct Course {
    /// What is to be split further, if it can be.
    pursuits: Vec<Pursuit>,
    /// The places that bound the answer, and which regions between them are sent.
    cuts: Vec<Gap>,
    open: Vec<bool>,
    /// Cuts that the server chose by rank.
    below: Option<PivotId>,
    above: Option<PivotId>,
}

impl Reading {
    pub async fn search(&self, search: Search, exchange: &mut dyn Exchange) -> Result<()> {
        let (summary, positions, payload) = contain(self.find_rows(search, exchange)).await?;
        self.send_rows(summary, positions, payload, exchange).await
    }

    /// Splits the tree as far as the goal needs. Gives the result's summary and positions, and what to
    /// send for each.
    async fn find_rows(
        &self,
        search: Search,
        exchange: &mut dyn Exchange,
    ) -> Result<(Summary, RoaringTreemap, Payload)> {
        let Search { goal, endpoints, .. } = &search;
        let expected = match goal {
            Goal::Range { lower, upper, .. } => Some(usize::from(*lower) + usize::from(*upper)),
            Goal::Count { open } => open.len().checked_sub(1),
            Goal::Rank(_) => Some(0),
        };
        if expected != Some(endpoints.len()) {
            return Err(malformed("search"));
        }
        let index = self.collection.index(self.epoch, &self.settings, search.index)?;
        index.context().count(|metrics| metrics.searches += 1);
        let lease = index.take_lease().await;
        let mut locked = index.open(self.snapshot).await?;
        let mut descent = Descent {
            index: &index,
            lease,
            generation: locked.loaded().generation,
            snapshot: self.snapshot,
            frontier: Frontier::new(search.steps.min(crate::limits::steps(index.fanout))),
            endpoints: endpoints.iter().map(|hint| resolve(locked.tree(), hint)).collect(),
        };
        let (course, survey) = loop {
            let newer = locked.newer(self.snapshot).await?;
            let swept = if matches!(goal, Goal::Rank(_)) {
                locked.swept_since(self.snapshot).await?.len()
            } else {
                0
            };
            let mut course =
                steer(View { tree: locked.tree(), newer: &newer }, goal, &descent.endpoints, swept);
            for pursuit in &course.pursuits {
                let node = locked.tree().cover(pursuit.gap);
                if (View { tree: locked.tree(), newer: &newer }).is_oversized(node) {
                    locked.draw_sample(node).await?;
                }
            }
            let view = View { tree: locked.tree(), newer: &newer };
            course.pursuits.retain(|pursuit| view.needs_split(pursuit.gap));
            let (restart, plan) = descent.frontier.plan(view, &course.pursuits);
            if plan.is_empty() {
                let survey = view.survey(&course.cuts);
                break (course, survey);
            }
            locked = descent.step(locked, restart, plan, exchange).await?;
        };

        let tree = locked.tree();
        let opened = survey.subtrees.iter().zip(&course.open).filter(|(_, open)| **open);
        let inside = opened.flat_map(|(subtrees, _)| subtrees).flat_map(|&top| tree.walk(top, 0));
        let nodes: Vec<NodeId> = inside.chain(survey.boundary).collect();
        let unsent = survey
            .counts
            .iter()
            .zip(&course.open)
            .map(|(&count, &open)| if open { 0 } else { count });
        let (counts, whole_rows) = match goal {
            Goal::Range { .. } => (Vec::new(), true),
            Goal::Count { open } => (unsent.collect(), open.contains(&true)),
            Goal::Rank(_) => (unsent.take(1).collect(), false),
        };
        let sealed =
            |pivot: Option<PivotId>| pivot.map(|pivot| Bytes::copy_from_slice(tree.label(pivot)));
        let (below, above) = (sealed(course.below), sealed(course.above));
        let mut positions = locked.positions(nodes, self.snapshot).await?;
        drop(locked);
        positions.remove_range(..search.from);
        let whole = below.is_none() && above.is_none();
        let released =
            whole && matches!(goal, Goal::Range { take: Some(take), .. } if take.release);
        let summary = Summary { counts, below, above, released, ..self.summary(positions.len()) };
        let payload =
            if whole_rows { Payload::Rows } else { Payload::Labels(index.column.clone()) };
        Ok((summary, positions, payload))
    }

    /// The partial order that the tree shows, with the whole log in it.
    pub async fn leakage(&self, index: u8) -> Result<Leakage> {
        let index = self.collection.index(self.epoch, &self.settings, index)?;
        let _lease = index.take_lease().await;
        let mut locked: Locked<'_> = index.open(self.snapshot).await?;
        let mut live = RoaringTreemap::new();
        super::log::add_positions(&mut live, locked.tree().pivot_positions().to_vec());
        let deletes = locked.tree().watermark().deletes;
        self.collection
            .deleted
            .lock()
            .await
            .remove_from(&mut live, &index.deletes, deletes)
            .await?;
        let tree = locked.tree();
        let newest = live.max();
        let pages = locked.pages(tree.walk(ROOT, 0).filter(|&node| !tree.is_leaf(node)), |page| {
            Some(page.oldest) <= newest
        });
        let mut unrouted = HashMap::new();
        let find_pivots = |_: &Tree, node, positions: &[u64]| {
            unrouted.extend(
                positions
                    .iter()
                    .filter(|&&position| live.contains(position))
                    .map(|&position| (position, node)),
            );
        };
        locked.visit(pages, find_pivots).await?;
        Ok(locked.tree().leakage(&live, &unrouted))
    }
}

/// A hint is only a hint: what the tree does not know of it is dropped.
fn resolve(tree: &Tree, hint: &Hint) -> Gap {
    let find = |name: Option<PivotName>| name.and_then(|name| tree.pivot_named(&name));
    Some(Gap { lo: find(hint.below), hi: find(hint.above) })
        .filter(|&gap| tree.is_ordered(gap))
        .unwrap_or_default()
}

/// `swept` is how many rows of the snapshot have left the tree.
fn steer(view: View<'_>, goal: &Goal, endpoints: &[Gap], swept: u64) -> Course {
    let mut course = Course {
        pursuits: endpoints.iter().map(|&gap| Pursuit { gap, rank: false }).collect(),
        cuts: endpoints.to_vec(),
        ..Course::default()
    };
    match goal {
        Goal::Count { open } => course.open.clone_from(open),
        &Goal::Range { lower, upper, take } => {
            let ends = [
                endpoints.first().copied().filter(|_| lower),
                endpoints.last().copied().filter(|_| upper),
            ];
            course.bound(ends);
            let between = || view.survey(&course.cuts).counts[usize::from(lower)];
            if let Some(take) = take.filter(|take| between() > take.most.max(take.least)) {
                course.take(view, ends, take);
            }
        }
        &Goal::Rank(rank) => {
            // Swept rows could be anywhere, so the two sides are counted from their own ends.
            let from_top = (view.count(ROOT) + swept + 1).saturating_sub(rank);
            let upper = view.tree.gap(view.seek(rank, Direction::Ascending, 0));
            let lower = view.tree.gap(view.seek(from_top, Direction::Descending, 0));
            course.pursuits.push(Pursuit { gap: upper, rank: true });
            (course.below, course.above) = (lower.lo, upper.hi);
            course.bound([lower.lo.map(Gap::at), upper.hi.map(Gap::at)]);
        }
    }
    course
}

impl Course {
    /// Sends what lies between two ends, either of which may be absent.
    fn bound(&mut self, ends: [Option<Gap>; 2]) {
        self.cuts = ends.into_iter().flatten().collect();
        self.open =
            (0..=self.cuts.len()).map(|region| region == usize::from(ends[0].is_some())).collect();
    }

    /// Stops a long range at a pivot past its first rows. Its far endpoint is not split at all.
    fn take(&mut self, view: View<'_>, mut ends: [Option<Gap>; 2], take: Take) {
        let ascending = take.direction == Direction::Ascending;
        let (near, far) = if ascending { (0, 1) } else { (1, 0) };
        let far_side = |gap: Gap| if ascending { gap.hi } else { gap.lo };
        let passed = ends[near]
            .and_then(far_side)
            .map_or(0, |pivot| view.most_before(pivot, take.direction));
        let slack = take.most.saturating_sub(take.least);
        let node = view.seek(passed.saturating_add(take.least.max(1)), take.direction, slack);
        let gap = view.tree.gap(node);
        self.pursuits = match ends[near].filter(|&near| view.needs_split(near)) {
            Some(gap) => vec![Pursuit { gap, rank: false }],
            None if view.count(node) > slack => vec![Pursuit { gap, rank: true }],
            None => Vec::new(),
        };
        let Some(stop) = far_side(gap) else { return };
        let inside = |end: Gap| {
            let rest = if ascending {
                Gap { lo: Some(stop), hi: end.lo }
            } else {
                Gap { lo: end.hi, hi: Some(stop) }
            };
            view.tree.is_ordered(rest)
        };
        if ends[far].is_none_or(inside) {
            ends[far] = Some(Gap::at(stop));
            *(if ascending { &mut self.above } else { &mut self.below }) = Some(stop);
            self.bound(ends);
        }
    }
}
