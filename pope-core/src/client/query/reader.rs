//! One query's calls to the server. They all read at the same position of the log.

use super::by_key::Wanted;
use super::concealed::{Fetch, Labels};
use crate::client::concealed::feed::Source;
use crate::client::interval::Interval;
use crate::client::link::Incoming;
use crate::client::link::rules::{Frame, broken};
use crate::client::split::{RemoteTree, Split, save_pivots_soon};
use crate::client::view::check_generation;
use crate::client::write::ReadAt;
use crate::client::{Collection, Link, OnProgress, Opened, Phase, Progress};
use crate::limits::LABEL_TAG_BYTES;
use crate::protocol::{Bytes, Direction, PivotName, Request, SealedRow, Snapshot, Summary, Take};
use crate::schema::Index;
use crate::{Code, Error, Result, Retry};
use std::sync::Arc;

pub(super) struct Reader {
    pub collection: Collection,
    pub opened: Arc<Opened>,
    index: Option<Index>,
    /// The primary key that the query is for, if it is for one.
    pub key: Option<Arc<Wanted>>,
    /// Set by the first result.
    pub snapshot: Option<Snapshot>,
    /// Failures since the last progress.
    pub failures: u32,
    /// The newest result.
    incoming: Option<Incoming>,
    /// On a concealed index: its labels, and the rows that are being fetched.
    pub labels: Labels,
    pub fetch: Option<Fetch>,
}

/// Where a result stops short of its interval: it has the labels up to this one, or if it descends
/// those above it. In a tree that is a pivot, which has a name.
pub(super) struct Cutoff {
    pub label: Vec<u8>,
    pub pivot: Option<PivotName>,
}

impl Reader {
    pub fn new(collection: &Collection, field: Option<&str>) -> Result<Self> {
        collection.link().check_open()?;
        let opened = collection.opened();
        opened.check_reader()?;
        let index = field.map(|field| opened.schema.index(field)).transpose()?.cloned();
        let (collection, (incoming, labels, fetch)) = (collection.clone(), Default::default());
        Ok(Self {
            collection,
            opened,
            index,
            key: None,
            snapshot: None,
            failures: 0,
            incoming,
            labels,
            fetch,
        })
    }

    pub fn link(&self) -> &Link {
        self.collection.link()
    }

    pub fn index(&self) -> &Index {
        self.index.as_ref().expect("only a scan has no index, and it makes no search")
    }

    pub fn field_name(&self) -> &str {
        &self.opened.schema.fields()[self.index().field()].name
    }

    /// A rekey can conceal an index, so this may change between two attempts.
    pub fn is_concealed(&self) -> bool {
        self.index.as_ref().is_some_and(Index::is_concealed)
    }

    pub fn sort_memory(&self) -> usize {
        self.collection.queries().sort_memory
    }

    /// What its results were read from, once it has had one.
    pub fn read_at(&self) -> Option<ReadAt> {
        let generation = self.opened.migrations.generation;
        self.snapshot.map(|snapshot| ReadAt { snapshot, generation })
    }

    /// Lets the server forget the query.
    pub fn release(&mut self) {
        self.incoming = None;
    }

    /// Prepares for another attempt after a failure, or gives the failure back.
    pub async fn recover(&mut self, error: Error) -> Result<()> {
        (self.incoming, self.fetch) = (None, None);
        if error.code() == Code::Integrity {
            let error = self.link().breach(error);
            if self.is_concealed() {
                let source =
                    Source { link: self.link(), opened: &self.opened, index: self.index() };
                self.collection.queries().local_indexes.distrust(source).await;
            }
            return Err(error);
        }
        if error.retry() != Retry::Reopen {
            return self.collection.link().retry(&mut self.failures, error).await;
        }
        // Rows keep their positions through a rekey, so the snapshot holds in the new epoch too.
        let opened = self.collection.reopen(&self.opened).await?;
        self.move_to(opened)
    }

    /// Goes on in a later epoch.
    pub fn move_to(&mut self, opened: Arc<Opened>) -> Result<()> {
        if self.snapshot.is_some() {
            check_generation(self.opened.migrations.generation, &opened)?;
        }
        if let Some(index) = &mut self.index {
            *index = opened.schema.index(&self.opened.schema.fields()[index.field()].name)?.clone();
        }
        (self.opened, self.labels) = (opened, Labels::NotYetAsked);
        Ok(())
    }

    /// Has [`Self::recover`] move on, if the connection has seen a removal that this epoch has not.
    /// The removed member could forge rows under it.
    pub fn check_removals(&self) -> Result<()> {
        if self.collection.standing().has_removal_after(&self.opened.header.revision) {
            return Err(Code::Conflict
                .error("a member has been removed")
                .with_retry(Retry::Reopen));
        }
        Ok(())
    }

    /// What comes before each request. A query that has its snapshot keeps its epoch, and its rows.
    pub async fn prepare(&self) -> Result<()> {
        if self.snapshot.is_some() {
            return Ok(());
        }
        self.check_removals()?;
        self.fold_first().await
    }

    /// Folds the inbox, if there is one and the query has yet to fix its snapshot.
    pub async fn fold_first(&self) -> Result<()> {
        if self.snapshot.is_none() && self.opened.target.inbox {
            self.collection.fold_if_allowed().await?;
        }
        Ok(())
    }

    /// Asks for the live rows from a position on.
    pub async fn scan(&mut self, from: u64, limit: Option<u64>) -> Result<Summary> {
        let (target, snapshot) = (self.opened.target.clone(), self.snapshot);
        self.read(Request::Scan { target, snapshot, from, limit }).await
    }

    /// Sends a request whose result follows at once.
    pub async fn read(&mut self, request: Request) -> Result<Summary> {
        self.release();
        self.prepare().await?;
        let result = self.link().read(request).await?;
        Ok(self.begin(result))
    }

    /// Asks for the rows of an interval, or with `take` only the first of them.
    pub async fn segment(
        &mut self,
        split: &mut Split,
        interval: &Interval,
        take: Option<Take>,
        on_progress: OnProgress<'_>,
    ) -> Result<Option<Cutoff>> {
        let Some(take) = take else {
            return self.range(split, interval, 0, None, on_progress).await.map(|()| None);
        };
        if self.is_concealed() {
            let stop = self.fetch_first(interval, take, on_progress).await?;
            return Ok(stop.map(|label| Cutoff { label, pivot: None }));
        }
        let summary = self.search(split, 0, on_progress).await?;
        let sealed =
            if take.direction == Direction::Ascending { summary.above } else { summary.below };
        let pivot = sealed.as_ref().and_then(|sealed| sealed.first_chunk().copied());
        Ok(self.open_pivot(sealed.as_ref())?.map(|label| Cutoff { label, pivot }))
    }

    /// Asks for the rows of an interval from a position on, of which `want` may be enough.
    pub async fn range(
        &mut self,
        split: &mut Split,
        interval: &Interval,
        from: u64,
        want: Option<u64>,
        on_progress: OnProgress<'_>,
    ) -> Result<()> {
        if self.is_concealed() {
            return self.fetch_all(vec![interval.clone()], from, want, on_progress).await;
        }
        self.search(split, from, on_progress).await.map(drop)
    }

    /// The paper's Search: takes part in Split until the server sends a result.
    pub async fn search(
        &mut self,
        split: &mut Split,
        from: u64,
        on_progress: OnProgress<'_>,
    ) -> Result<Summary> {
        assert!(!self.is_concealed(), "a concealed index compares no labels for the server");
        self.release();
        let state = self.collection.queries();
        let (pivots, budget) = (&state.pivots, &state.budget);
        let tree = RemoteTree { opened: &self.opened, index: self.index(), pivots, budget };
        if let Some(cache) = &state.kept_pivots {
            tree.restore_pivots(self.link(), cache).await;
        }
        self.prepare().await?;
        let mut call = self.link().call(split.request(tree, self.snapshot, from)).await?;
        let reply = split.split(tree, &mut call, on_progress).await?;
        if state.kept_pivots.is_some() {
            save_pivots_soon(self.link(), state, &self.opened, self.index().number());
        }
        Ok(self.begin(Incoming::new(call, reply)?))
    }

    /// The next part of the result.
    pub async fn frame(&mut self, on_progress: OnProgress<'_>) -> Result<Option<Frame>> {
        if self.fetch.is_some() {
            return self.fetched_frame(on_progress).await;
        }
        let frame = self.frame_of_call().await?;
        if let (Some(_), Some(Incoming { done, total, .. })) = (&frame, &self.incoming) {
            on_progress(Progress { phase: Phase::Fetch, done: *done, total: Some(*total) });
        }
        Ok(frame)
    }

    /// The next frame of the newest call.
    pub async fn frame_of_call(&mut self) -> Result<Option<Frame>> {
        match &mut self.incoming {
            Some(incoming) => incoming.next().await,
            None => Err(Code::Closed.error("the query has ended; run it again")),
        }
    }

    /// Authenticates and decrypts sealed labels of this index.
    pub fn open_labels(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        let mut labels = Vec::new();
        self.opened.opener.open_labels(self.index().number().into(), sealed, &mut labels)?;
        Ok(labels)
    }

    /// The plaintexts of these rows' labels in this index.
    pub fn labels_in(&self, rows: &[SealedRow<'_>]) -> Result<Vec<u8>> {
        let column = self.opened.settings.column(self.index().number().into());
        let column = column.expect("a header's settings agree with its schema");
        let mut sealed = Vec::with_capacity(rows.len() * column.len());
        rows.iter().for_each(|row| sealed.extend_from_slice(&row.labels[column.clone()]));
        self.open_labels(&sealed)
    }

    /// The plaintexts of a frame that has only labels.
    pub fn labels_of(&self, frame: &Frame) -> Result<Vec<u8>> {
        self.open_labels(frame.labels(self.index().width() + LABEL_TAG_BYTES)?)
    }

    /// The plaintext of a pivot that the server chose by rank.
    pub fn open_pivot(&self, sealed: Option<&Bytes>) -> Result<Option<Vec<u8>>> {
        let open = |sealed: &Bytes| {
            let label = self.open_labels(sealed)?;
            let is_one = label.len() == self.index().width();
            if is_one { Ok(label) } else { Err(broken("sent a pivot that is not one label")) }
        };
        sealed.map(open).transpose()
    }

    fn begin(&mut self, (incoming, summary): (Incoming, Summary)) -> Summary {
        (self.snapshot, self.incoming) = (Some(summary.snapshot), Some(incoming));
        summary
    }
}
