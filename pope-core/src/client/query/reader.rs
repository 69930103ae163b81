//! One query's calls to the server. They all read at the same position of the log.

use crate::client::link::Incoming;
use crate::client::link::rules::{Frame, broken};
use crate::client::split::{Split, Tree};
use crate::client::{Collection, Link, OnProgress, Opened, Phase, Progress};
use crate::limits::LABEL_TAG_BYTES;
use crate::protocol::{Bytes, Request, Snapshot, Summary};
use crate::schema::Index;
use crate::{Code, Error, Result, Retry};
use std::sync::Arc;

pub(super) struct Reader {
    pub collection: Collection,
    pub opened: Arc<Opened>,
    index: Option<Index>,
    /// Set by the first result.
    pub snapshot: Option<Snapshot>,
    /// Failures since the last progress.
    pub failures: u32,
    /// The newest result.
    incoming: Option<Incoming>,
}

impl Reader {
    pub fn new(collection: &Collection, field: Option<&str>) -> Result<Self> {
        collection.link().check_open()?;
        let opened = collection.opened();
        let index = field.map(|field| opened.schema.index(field)).transpose()?.cloned();
        let collection = collection.clone();
        Ok(Self { collection, opened, index, snapshot: None, failures: 0, incoming: None })
    }

    pub fn link(&self) -> &Link {
        self.collection.link()
    }

    pub fn index(&self) -> &Index {
        self.index.as_ref().expect("only a scan has no index, and it makes no search")
    }

    pub fn sort_memory(&self) -> usize {
        self.collection.queries().sort_memory
    }

    /// Lets the server forget the query.
    pub fn release(&mut self) {
        self.incoming = None;
    }

    /// Prepares for another attempt after a failure, or gives the failure back.
    pub async fn recover(&mut self, error: Error) -> Result<()> {
        self.release();
        if error.code() == Code::Integrity {
            return Err(self.link().breach(error));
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
        if let Some(index) = &mut self.index {
            *index = opened.schema.index(&self.opened.schema.fields()[index.field()].name)?.clone();
        }
        self.opened = opened;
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
        let result = self.link().read(request).await?;
        Ok(self.begin(result))
    }

    /// The paper's Search: takes part in Split until the server sends a result.
    pub async fn search(
        &mut self,
        split: &mut Split,
        from: u64,
        on_progress: OnProgress<'_>,
    ) -> Result<Summary> {
        self.release();
        let state = self.collection.queries();
        let (pivots, budget) = (&state.pivots, &state.budget);
        let tree = Tree { opened: &self.opened, index: self.index(), pivots, budget };
        let mut call = self.link().call(split.request(tree, self.snapshot, from)).await?;
        let reply = split.split(tree, &mut call, on_progress).await?;
        Ok(self.begin(Incoming::new(call, reply)?))
    }

    /// The next part of the result.
    pub async fn frame(&mut self, on_progress: OnProgress<'_>) -> Result<Option<Frame>> {
        let Some(incoming) = &mut self.incoming else {
            return Err(Code::Closed.error("the query has ended; run it again"));
        };
        let Some(frame) = incoming.next().await? else { return Ok(None) };
        let (done, total) = (incoming.done, Some(incoming.total));
        on_progress(Progress { phase: Phase::Fetch, done, total });
        Ok(Some(frame))
    }

    /// Authenticates and decrypts sealed labels of this index.
    pub fn open_labels(&self, sealed: &[u8]) -> Result<Vec<u8>> {
        let mut labels = Vec::new();
        self.opened.opener.open_labels(self.index().number().into(), sealed, &mut labels)?;
        Ok(labels)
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
