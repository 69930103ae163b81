//! Reading an index's labels from the server.

use crate::Result;
use crate::client::link::Incoming;
use crate::client::link::rules::miscounted;
use crate::client::{Link, OnProgress, Opened, Phase, Progress};
use crate::limits::LABEL_TAG_BYTES;
use crate::protocol::{Request, Snapshot};
use crate::schema::Index;

/// One index of one epoch, and the way to its server.
#[derive(Clone, Copy)]
pub(in crate::client) struct Source<'a> {
    pub link: &'a Link,
    pub opened: &'a Opened,
    pub index: &'a Index,
}

/// What has changed in an index from one snapshot to another: first the deletes, then the new rows.
pub(in crate::client) struct Feed<'a> {
    source: Source<'a>,
    incoming: Incoming,
    /// Positions below this are of deleted rows.
    known: u64,
    pub snapshot: Snapshot,
}

/// One frame of a feed.
pub(in crate::client) struct Changes {
    pub deleted: Vec<u64>,
    /// The positions of new rows, and their plaintext labels.
    added: Vec<u64>,
    labels: Vec<u8>,
    width: usize,
}

impl<'a> Feed<'a> {
    /// Asks for the changes after `since`, up to `snapshot` or else up to now.
    pub async fn open(
        source: Source<'a>,
        since: Snapshot,
        snapshot: Option<Snapshot>,
    ) -> Result<Self> {
        let (target, index) = (source.opened.target.clone(), source.index.number());
        let request = Request::CatchUp { target, index, since, snapshot };
        let (incoming, summary) = source.link.read(request).await?;
        let feed = Self { source, incoming, known: since.rows, snapshot: summary.snapshot };
        // No more rows can be deleted than there were, and no more added than there are.
        let most = since.rows.saturating_sub(since.deletes).saturating_add(feed.live_rows());
        let least = if since.rows == 0 { most } else { 0 };
        if (least..=most).contains(&summary.total) { Ok(feed) } else { Err(miscounted()) }
    }

    /// The rows that the index has at the feed's snapshot.
    pub fn live_rows(&self) -> u64 {
        self.snapshot.rows.saturating_sub(self.snapshot.deletes)
    }

    pub async fn next(
        &mut self,
        phase: Phase,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Changes>> {
        let Some(mut frame) = self.incoming.next().await? else { return Ok(None) };
        let Source { link, opened, index } = self.source;
        let deletes = frame.positions.partition_point(|&position| position < self.known);
        let deleted = frame.positions.drain(..deletes).collect();
        let (width, workers) = (index.width(), link.platform().workers());
        let sealed = frame.labels(width + LABEL_TAG_BYTES)?;
        let labels = opened.opener.open_many_labels(index, sealed, workers).await?;
        link.count_labels(frame.positions.len() as u64);
        on_progress(Progress { phase, done: self.incoming.done, total: Some(self.incoming.total) });
        Ok(Some(Changes { deleted, added: frame.positions, labels, width }))
    }
}

impl Changes {
    pub fn added(&self) -> impl ExactSizeIterator<Item = (&[u8], u64)> {
        self.labels.chunks_exact(self.width).zip(self.added.iter().copied())
    }
}
