//! What a search still has to split, and which parts of the tree then hold its answer.

use super::split::SplitTarget;
use crate::protocol::{Direction, Goal, Take};
use crate::tree::{Gap, NodeId, PivotId, ROOT, Survey, Tree, View};

/// How a goal stands with the tree as it is.
#[derive(Default)]
pub(super) struct SearchPlan {
    /// What is to be split further, if it can be.
    pub targets: Vec<SplitTarget>,
    /// The gaps that bound the answer, and which regions between them are sent.
    pub cuts: Vec<Gap>,
    pub send: Vec<bool>,
    /// Cuts that the server chose by rank.
    pub below: Option<PivotId>,
    pub above: Option<PivotId>,
    /// Where the endpoints and the ranks have led. The plan holds once these are in memory.
    pub reached: Vec<NodeId>,
}

/// Plans from the tree as it is now, with each endpoint known to lie in its gap. `swept` is how
/// many rows of the snapshot have left the tree.
pub(super) fn plan_search(
    view: View<'_>,
    goal: &Goal,
    endpoints: &[Gap],
    swept: u64,
) -> SearchPlan {
    let mut plan = SearchPlan {
        targets: endpoints.iter().map(|&gap| SplitTarget { gap, rank: false }).collect(),
        cuts: endpoints.to_vec(),
        reached: endpoints.iter().map(|&gap| view.tree.cover(gap)).collect(),
        ..SearchPlan::default()
    };
    match goal {
        Goal::Count { open } => plan.send.clone_from(open),
        &Goal::Range { lower, upper, take } => {
            let ends = [
                endpoints.first().copied().filter(|_| lower),
                endpoints.last().copied().filter(|_| upper),
            ];
            plan.bound(ends);
            let between = || view.survey(&plan.cuts).counts[usize::from(lower)];
            if let Some(take) = take.filter(|take| between() > take.most.max(take.least)) {
                plan.take(view, ends, take);
            }
        }
        &Goal::Rank(rank) => {
            // Swept rows could be anywhere, so the two sides are counted from their own ends.
            let from_top = (view.count(ROOT) + swept + 1).saturating_sub(rank);
            let upper = view.seek(rank, Direction::Ascending, 0);
            let lower = view.seek(from_top, Direction::Descending, 0);
            plan.reached.extend([upper, lower]);
            let (upper, lower) = (view.tree.gap(upper), view.tree.gap(lower));
            plan.targets.push(SplitTarget { gap: upper, rank: true });
            (plan.below, plan.above) = (lower.lo, upper.hi);
            plan.bound([lower.lo.map(Gap::at), upper.hi.map(Gap::at)]);
        }
    }
    plan
}

impl SearchPlan {
    /// Whether the server chooses a part of the result by rank.
    pub fn follows_rank(&self) -> bool {
        self.below.or(self.above).is_some() || self.targets.iter().any(|target| target.rank)
    }

    /// Of one item for each region, those of the regions that are sent.
    pub fn sent<'a, T>(&'a self, regions: &'a [T]) -> impl Iterator<Item = &'a T> {
        regions.iter().zip(&self.send).filter(|(_, send)| **send).map(|(region, _)| region)
    }

    /// The nodes whose buffers are the result: every subtree in a region that is sent, and the nodes
    /// that reach across a cut.
    pub fn nodes(&self, tree: &Tree, survey: &Survey) -> Vec<NodeId> {
        let inside = self.sent(&survey.subtrees).flatten().flat_map(|&top| tree.walk(top, 0));
        inside.chain(survey.boundary.iter().copied()).collect()
    }

    /// Sends what lies between two ends, either of which may be absent.
    fn bound(&mut self, ends: [Option<Gap>; 2]) {
        self.cuts = ends.into_iter().flatten().collect();
        self.send =
            (0..=self.cuts.len()).map(|region| region == usize::from(ends[0].is_some())).collect();
    }

    /// Stops a long range at a pivot past its first rows. Its far endpoint is not split at all.
    ///
    /// The client allows a rank's path only inside the range, and only if `take.least` rows of the
    /// range then follow. The caller has counted more than that between the endpoints' gaps, and
    /// the rank is followed only once the near endpoint is split, when `passed` is exact. So the
    /// entry of that rank is in the range. Later changes to the tree take nothing away: a row of
    /// the snapshot that is deleted meanwhile is still sent.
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
        self.reached.push(node);
        self.targets = match ends[near].filter(|&near| view.needs_split(near)) {
            Some(gap) => vec![SplitTarget { gap, rank: false }],
            None if view.count(node) > slack => vec![SplitTarget { gap, rank: true }],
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
