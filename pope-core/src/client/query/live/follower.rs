//! Reading a collection's log as it grows, through lost connections and rekeys.

use super::feed::Feed;
use crate::client::link::rules::Frame;
use crate::client::query::reader::Reader;
use crate::client::query::{Found, Seen};
use crate::protocol::{Delta, Request, Snapshot};
use crate::{Code, Error, Result, Retry};
use std::sync::Arc;

/// An attempt that lasted this many milliseconds was waiting for a write, so its failure is the first.
const HEALTHY_MS: u64 = 2000;

pub(super) struct Follower {
    /// It has the epoch of the latest answer.
    pub reader: Reader,
    feed: Arc<Feed>,
}

/// A [`Delta`] whose rows have been opened.
pub(super) struct Update {
    pub to: Snapshot,
    /// Whether later changes are known to be waiting.
    pub more: bool,
    /// In ascending order.
    pub deleted: Vec<u64>,
    pub inserted: Found,
}

impl Follower {
    pub fn new(reader: Reader) -> Result<Self> {
        let feed = reader.collection.queries().feeds.join(reader.opened.target.id)?;
        Ok(Self { reader, feed })
    }

    /// The head of the log.
    pub async fn head(&mut self) -> Result<Snapshot> {
        self.reader.fold_first().await?;
        Ok(self.delta(None).await?.to)
    }

    /// Waits for the next changes after `since`. With `with_labels` it opens the reader's labels too.
    pub async fn after(
        &mut self,
        since: Snapshot,
        seen: &mut Seen,
        with_labels: bool,
    ) -> Result<Update> {
        let Delta { to, more, deleted, inserted, batch, .. } = self.delta(Some(since)).await?;
        let inserted =
            Found::open(&self.reader, Frame::of(&inserted, batch)?, seen, with_labels).await;
        let inserted = inserted.map_err(|error| self.reader.link().breach(error))?;
        let more = more || self.feed.has_delta(to);
        Ok(Update { to, more, deleted: deleted.parse()?, inserted })
    }

    /// Whether waiting may mend a failure. A follower outlasts an outage of any length.
    pub fn is_passing(&self, error: &Error) -> bool {
        let link = self.reader.link();
        let unreachable =
            matches!(error.code(), Code::Connection | Code::Timeout | Code::RateLimited);
        link.check_open().is_ok()
            && (unreachable || error.retry() == Retry::Again || !link.is_ready())
    }

    /// The follow loop. Every follower passes through here each time that the server has news.
    async fn delta(&mut self, since: Option<Snapshot>) -> Result<Delta> {
        let link = self.reader.link().clone();
        let mut failures = 0;
        loop {
            link.pause().await;
            link.check_open()?;
            let (target, began) = (&self.reader.opened.target, link.platform().now());
            let outcome = match since {
                Some(since) => self.feed.delta(&self.reader.collection, target, since).await,
                None => {
                    link.ask(Request::Follow { target: target.clone(), since, folds: false }).await
                }
            };
            let error = match self.reader.check_removals().and(outcome) {
                Ok(delta) => return Ok(delta),
                Err(error) if error.retry() == Retry::Reopen => {
                    let Err(error) = self.reader.recover(error).await else { continue };
                    error
                }
                Err(error) => error,
            };
            if !self.is_passing(&error) {
                return Err(error);
            }
            if link.platform().now().abs_diff(began) >= HEALTHY_MS {
                failures = 0;
            }
            link.backoff(failures).await;
            failures = (failures + 1).min(5);
        }
    }
}
