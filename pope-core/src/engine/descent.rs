//! The paper's Split, one step at a time: stream buffers to the client, and move their entries to
//! where it says.
//!
//! Entries stay in their buffer until they are answered for. So a client that goes quiet holds up
//! nobody: another query streams the same pages, and the first answer counts.

use super::host::{Exchange, receive};
use super::index::{Index, Locked};
use super::lease::Lease;
use crate::protocol::{Labels, Node, Reply, Request, Routes, Run, Step, malformed, varint};
use crate::store::Extent;
use crate::tree::{Entries, Frontier, Gap, NodeId, Page, Planned};
use crate::{Result, limits};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

/// The bytes of labels in one frame.
const FRAME_BYTES: usize = 256 << 10;
/// How long a client may take over one frame.
const PATIENCE: Duration = Duration::from_secs(120);

/// One query's way down a tree.
pub(super) struct Descent<'a> {
    pub index: &'a Index,
    pub lease: Lease,
    pub generation: u64,
    pub snapshot: Extent,
    pub frontier: Frontier,
    /// Where each endpoint is known to lie.
    pub endpoints: Vec<Gap>,
}

/// A page of a buffer that a step has to route.
#[derive(Clone, Copy)]
struct Queued {
    /// An index into the step's nodes.
    planned: usize,
    node: NodeId,
    key: u64,
}

/// A frame that awaits its answer, with its pages as they were sent.
struct Sent {
    pages: Vec<(Queued, Arc<Entries>)>,
    bytes: usize,
}

impl<'a> Descent<'a> {
    /// Runs one round. It takes the lock that the step was planned under, and gives one back.
    pub async fn step(
        &mut self,
        mut locked: Locked<'a>,
        restart: bool,
        plan: Vec<Planned>,
        exchange: &mut dyn Exchange,
    ) -> Result<Locked<'a>> {
        let context = self.index.context();
        let (mut queue, total) = self.queue(&mut locked, &plan);
        let (labels, mut sent) = Self::frame(&mut locked, &mut queue).await?;
        let mut last = labels.last;
        let node = |planned: &Planned| Node {
            slot: planned.slot as u32,
            sample: planned.sample.is_some(),
            pivots: planned.pivots.clone().into(),
        };
        let step = Step {
            tree: locked.tree().id,
            restart,
            nodes: plan.iter().map(node).collect(),
            total,
            labels,
        };
        sent.bytes += plan.iter().map(|planned| planned.pivots.len() + 16).sum::<usize>();
        drop(locked);
        context.count(|metrics| metrics.steps += 1);
        exchange.send(Reply::Step(step)).await?;

        let mut unanswered = VecDeque::from([sent]);
        let mut first = true;
        loop {
            while !last
                && unanswered.iter().map(|sent| sent.bytes).sum::<usize>() < limits::WINDOW_BYTES
            {
                let (labels, sent) = Self::frame(&mut self.resume().await?, &mut queue).await?;
                last = labels.last;
                unanswered.push_back(sent);
                exchange.send(Reply::Labels(labels)).await?;
            }
            let (Request::Routes(routes), Some(sent)) =
                (receive(exchange, &*context.host, PATIENCE).await?, unanswered.pop_front())
            else {
                return Err(malformed("answer"));
            };
            let mut locked = self.resume().await?;
            if std::mem::take(&mut first) {
                self.split_leaves(&mut locked, &plan, &routes.orders)?;
                self.place_endpoints(&locked, &routes)?;
            }
            self.route(&mut locked, &plan, sent, &routes.slots).await?;
            let done = last && unanswered.is_empty();
            if done {
                for node in plan.iter().filter_map(|planned| planned.source) {
                    locked.tree_mut().rebalance(node);
                }
            }
            locked.save_if_full(usize::MAX).await?;
            if done {
                return Ok(locked);
            }
        }
    }

    async fn resume(&mut self) -> Result<Locked<'a>> {
        self.lease.renew().await;
        self.index.resume(self.generation).await
    }

    /// Lists the pages that hold entries of the snapshot, and counts their entries.
    fn queue(&self, locked: &mut Locked<'_>, plan: &[Planned]) -> (VecDeque<Queued>, u64) {
        let (mut queue, mut total) = (VecDeque::new(), 0);
        for (planned, node) in
            plan.iter().enumerate().filter_map(|(at, planned)| Some((at, planned.source?)))
        {
            for page in
                locked.tree_mut().pages_mut(node).filter(|page| page.oldest < self.snapshot.rows)
            {
                page.frozen = true;
                total += u64::from(page.count);
                queue.push_back(Queued { planned, node, key: page.key });
            }
        }
        (queue, total)
    }

    /// Takes a frame's worth of pages off the queue, passing over those routed by other queries.
    async fn frame(
        locked: &mut Locked<'_>,
        queue: &mut VecDeque<Queued>,
    ) -> Result<(Labels, Sent)> {
        let width = locked.tree().width;
        let (mut chosen, mut pages, mut bytes) = (Vec::new(), Vec::<Page>::new(), 0);
        while bytes < FRAME_BYTES
            && let Some(queued) = queue.pop_front()
        {
            if let Some(page) = locked.tree_mut().page(queued.node, queued.key) {
                bytes += page.count as usize * width;
                pages.push(page.clone());
                chosen.push(queued);
            }
        }
        let pages: Vec<_> = chosen.into_iter().zip(locked.read(&pages).await?).collect();
        let run = |pages: &[(Queued, Arc<Entries>)]| Run {
            node: pages[0].0.planned as u32,
            labels: pages
                .iter()
                .map(|(_, entries)| &entries.labels[..])
                .collect::<Vec<_>>()
                .concat()
                .into(),
        };
        let runs: Vec<Run> = pages.chunk_by(|a, b| a.0.planned == b.0.planned).map(run).collect();
        locked.index.context().count(|metrics| metrics.labels_sent += (bytes / width) as u64);
        bytes += 16 * (runs.len() + 1);
        Ok((Labels { runs, last: queue.is_empty() }, Sent { pages, bytes }))
    }

    /// Makes pivots of the samples, in the order that the client has given.
    fn split_leaves(
        &mut self,
        locked: &mut Locked<'_>,
        plan: &[Planned],
        mut orders: &[u8],
    ) -> Result<()> {
        let tree = locked.tree_mut();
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
                tree.split_leaf(leaf, &sorted);
            }
            let pivots =
                sorted.iter(width).map(|(_, label)| tree.pivot_named(label)).collect::<Option<_>>();
            self.frontier.sorted(tree, planned, pivots.ok_or_else(|| malformed("order"))?);
        }
        if orders.is_empty() { Ok(()) } else { Err(malformed("order")) }
    }

    fn place_endpoints(&mut self, locked: &Locked<'_>, routes: &Routes) -> Result<()> {
        let mut slots = &routes.endpoints[..];
        for known in &mut self.endpoints {
            let gap = varint::take(&mut slots)
                .and_then(|slot| self.frontier.answer(usize::try_from(slot).ok()?, 0));
            *known = locked.tree().narrow(*known, gap.ok_or_else(|| malformed("endpoint"))?);
        }
        if slots.is_empty() { Ok(()) } else { Err(malformed("endpoint")) }
    }

    /// Moves the entries of one frame to the slots that the client has named.
    async fn route(
        &self,
        locked: &mut Locked<'_>,
        plan: &[Planned],
        sent: Sent,
        mut answer: &[u8],
    ) -> Result<()> {
        let width = locked.tree().width;
        let base = plan.first().map_or(0, |planned| planned.first);
        let mut sizes = vec![0; self.frontier.slots() - base];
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
                let part =
                    part.filter(|&part| part < sizes.len()).ok_or_else(|| malformed("route"))?;
                if checked[part] != queued.planned {
                    self.frontier
                        .answer(base + part, planned.slot)
                        .ok_or_else(|| malformed("route"))?;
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
        let (sorted, ends) = sort_by_part(&moves, sizes, width);
        // Nothing below can fail, so a bad answer leaves the tree as it was.
        let tree = locked.tree_mut();
        for queued in routed {
            tree.shrink_page(queued.node, queued.key, Entries::default());
        }
        let mut start = 0;
        for (part, end) in ends.into_iter().enumerate() {
            if start < end {
                tree.push(self.frontier.destination(tree, base + part), &sorted, start..end);
            }
            start = end;
        }
        Ok(())
    }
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
