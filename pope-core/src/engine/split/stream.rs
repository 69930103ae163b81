//! Streaming the buffers of a step's nodes to the client, a frame at a time.

use super::frontier::PlannedNode;
use crate::Result;
use crate::engine::index::LockedTree;
use crate::protocol::{Labels, Run};
use crate::store::Extent;
use crate::tree::{BufferPage, Entries, NodeId};
use std::collections::VecDeque;
use std::sync::Arc;

/// The bytes of labels in one frame.
const FRAME_BYTES: usize = 256 << 10;

/// A page of a buffer that a step has to route.
#[derive(Clone, Copy)]
pub struct Queued {
    /// An index into the step's nodes.
    pub planned: usize,
    pub node: NodeId,
    pub key: u64,
}

/// A frame that awaits its answer, with its pages as they were sent.
pub struct Sent {
    pub pages: Vec<(Queued, Arc<Entries>)>,
    pub bytes: usize,
}

/// Lists the pages that hold entries of the snapshot, and counts their entries.
pub fn queue_pages(
    locked: &mut LockedTree<'_>,
    plan: &[PlannedNode],
    snapshot: Extent,
) -> (VecDeque<Queued>, u64) {
    let (mut queue, mut total) = (VecDeque::new(), 0);
    for (planned, node) in
        plan.iter().enumerate().filter_map(|(at, planned)| Some((at, planned.source?)))
    {
        for page in locked.tree_mut().pages_mut(node).filter(|page| page.oldest < snapshot.rows) {
            page.frozen = true;
            total += u64::from(page.count);
            queue.push_back(Queued { planned, node, key: page.key });
        }
    }
    (queue, total)
}

/// Takes a frame's worth of pages off the queue, passing over those routed by other queries.
pub async fn next_frame(
    locked: &mut LockedTree<'_>,
    queue: &mut VecDeque<Queued>,
) -> Result<(Labels, Sent)> {
    let width = locked.tree().width;
    let (mut chosen, mut pages, mut bytes) = (Vec::new(), Vec::<BufferPage>::new(), 0);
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
