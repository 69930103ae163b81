//! The frames of `pope.v1`. A frame is a call id and a message, in postcard.
//!
//! Postcard names nothing, so the order of variants and fields is the format: add variants at the
//! end, behind a feature bit of the handshake, and change no existing one.

mod batch;
mod delta;
mod encoding;
mod members;
mod query;
mod snapshot;
mod tree;
pub mod varint;

pub use batch::{Batch, BatchBuilder, Positions, SealedRow};
pub use bytes::Bytes;
pub use delta::Delta;
pub(crate) use encoding::to_bytes;
pub use members::{
    Admission, InboxPage, InboxSpan, MemberId, Members, SLOT_BYTES, Slot, SlotId, header_end,
    writer_in,
};
pub use query::{
    Direction, Goal, Hint, Labels, Leakage, Node, PivotName, Routes, Rows, Run, Search, Step,
    Summary, Take,
};
pub use snapshot::{Mark, Snapshot};
pub use tree::{TreeKey, TreeRef};

use crate::{Code, Error, Result, Retry, limits};
use serde::de::{self, DeserializeOwned, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use std::marker::PhantomData;

/// The WebSocket subprotocol.
pub const SUBPROTOCOL: &str = "pope.v1";

/// The feature bit of `Hello` and `Welcome` for version 2. A connection on which either side lacks
/// it uses only the messages of version 1.
pub const V2: u64 = 1;

/// Ties frames to a call. The client picks it and never uses it again on that connection.
/// A [`Reply::Failed`] under id 0 is about the connection, which the server then closes. A
/// [`Reply::Done`] under id 0 is a sign of life, from a server that is still taking in a frame.
pub type CallId = u64;

/// The random id that a client gives a collection.
pub type CollectionId = [u8; 16];

/// The id under which the server remembers a write.
pub type WriteId = [u8; 16];

/// A message from the client. All but `Cancel`, `More`, `Routes` and `Accept` open a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// The first frame, and again to renew the token. `features` may have [`V2`]. Gets `Welcome`.
    Hello { features: u64, token: Option<Token> },
    /// Ends the call and frees its state. Gets no reply, and is ignored if the call is over.
    Cancel,
    /// Says that one `Rows` frame has been consumed.
    More,
    /// Answers one `Step` or `Labels` frame.
    Routes(Routes),
    /// Gets `Done`.
    Ping,
    /// Gets `Names`: those that sort after `after`, a few thousand at a time.
    List { after: String },
    /// Gets `Collection`, or fails with `NOT_FOUND`.
    Open { name: String },
    /// The paper's Setup, at epoch 1. Gets `Collection`: the existing one if the name is taken.
    Create { name: String, id: CollectionId, settings: Settings, header: Bytes },
    /// Gets `Done`. With an id, a collection of that name and another id counts as not found.
    Drop { name: String, id: Option<CollectionId> },
    /// The paper's Insert, and deletes and updates. Gets `Written` or `Missed` once durable.
    Write(Write),
    /// The paper's Search. Gets any number of `Step` and `Labels`, then `Rows`.
    Search(Search),
    /// Gets `Rows`: the live rows at or after position `from`, at most `limit`, in position order.
    /// The summary's one count is of all live rows.
    Scan { target: Target, snapshot: Option<Snapshot>, from: u64, limit: Option<u64> },
    /// Gets `Leakage`.
    Leakage { target: Target, tree: TreeRef },
    /// Replaces the header if it still equals `old`, and abandons any rekey. Gets `Collection`.
    /// Repeating it succeeds.
    ChangeHeader { target: Target, old: Bytes, new: Bytes },
    /// One step of re-encryption under the pending epoch `epoch`.
    Rekey { target: Target, epoch: u32, step: Rekey },
    /// Finds what became of rows that were live at `since`. Gets `Rows` at the newest snapshot, in
    /// position order and with no counts: for each position, the live row at the end of its chain
    /// of replacements. That is the row itself if it is still live, and nothing if the chain ends
    /// in a delete. Fails with `CONFLICT` if the server no longer knows. It came with [`V2`].
    Successors { target: Target, since: Snapshot, positions: Positions },
    /// Brings a client's copy of an index's labels from `since` to `snapshot`, or by default to now.
    /// Gets `Rows` with no counts. A position below `since.rows` is of a row that has been deleted,
    /// and comes alone. Any other is of a new row, and comes with its label.
    CatchUp { target: Target, index: u8, since: Snapshot, snapshot: Option<Snapshot> },
    /// Gets `Rows` with no counts: those at these positions, which were live at `snapshot`.
    Fetch { target: Target, snapshot: Snapshot, positions: Positions },
    /// A `Write` whose positions were read at `since`. It fails with `CONFLICT` if the store has
    /// gone back to before that, since the positions may then belong to other rows.
    Change { since: Snapshot, write: Write },
    /// Gets `Delta` as soon as the collection has changed after `since`, however long that takes.
    /// Without `since` it gets an empty one at once, which names the head of the log.
    /// With `folds`, it may also get one because the inbox has rows.
    Follow { target: Target, since: Option<Snapshot>, folds: bool },
    /// A `Write` of rows alone, each of which replaces the live row that has its token, if any.
    Put(Write),
    /// Gets `Rows` at the newest snapshot, with no counts: the live rows that have these tokens.
    Lookup { target: Target, tokens: Bytes },
    /// Gets `Admitted`: the collection with this slot and its part, or without one with the roster.
    Admit { name: String, slot: Option<SlotId> },
    /// The `ChangeHeader` of a collection that has members, or is getting its first.
    ChangeMembers { target: Target, old: Bytes, new: Bytes, members: Members },
    /// A write-only member's insert, whose rows have no labels and go to the inbox. Gets `Written`.
    Deposit { sender: MemberId, write: Write },
    /// Gets `Inbox`, with an empty span at its start.
    Pending { target: Target },
    /// Gets `Inbox`: its first rows from `from` on, as many as one `Fold` can take. Unless the
    /// header has this [`header_end`] it fails with [`Retry::Reopen`], since the caller may not
    /// know every sender.
    Collect { target: Target, header_end: [u8; 8], from: u64 },
    /// An insert that also takes `span` out of the inbox. It fails with `CONFLICT`, and does
    /// neither, unless the inbox starts with that span.
    Fold { span: InboxSpan, write: Write },
    /// Answers the `Step` after an `Ahead`, whose rows are the whole result. It ends the call.
    Accept(Routes),
}

impl Request {
    /// The same request for the clear tree, if it is for a sealed one. A server that lacks [`V2`]
    /// has no other.
    pub fn without_tree_key(&self) -> Option<Self> {
        match self {
            Self::Search(search) if search.tree.key.is_some() => {
                let tree = TreeRef::clear(search.tree.index);
                Some(Self::Search(Search { tree, ..search.clone() }))
            }
            Self::Leakage { target, tree } if tree.key.is_some() => {
                Some(Self::Leakage { target: target.clone(), tree: TreeRef::clear(tree.index) })
            }
            _ => None,
        }
    }

    /// Whether a server that lacks [`V2`] could not read it, even without its tree key.
    pub fn needs_v2(&self) -> bool {
        match self {
            Self::Search(Search { snapshot, .. }) | Self::Scan { snapshot, .. } => {
                snapshot.is_some_and(|snapshot| snapshot.mark.is_some())
            }
            Self::Create { settings, .. }
            | Self::Rekey { step: Rekey::Begin { settings, .. }, .. } => settings.has_key(),
            Self::Rekey { step: Rekey::Migrate { .. }, .. } => true,
            Self::Put(_) | Self::Lookup { .. } => true,
            Self::Successors { .. }
            | Self::CatchUp { .. }
            | Self::Fetch { .. }
            | Self::Follow { .. }
            | Self::Admit { .. }
            | Self::ChangeMembers { .. }
            | Self::Rekey { step: Rekey::BeginWithMembers { .. }, .. }
            | Self::Deposit { .. }
            | Self::Pending { .. }
            | Self::Collect { .. }
            | Self::Fold { .. }
            | Self::Change { .. } => true,
            _ => false,
        }
    }
}

/// A message from the server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    /// Ends the call. First in this list, so that every version of the protocol can read it.
    Failed(Failure),
    /// The features that both sides have, and the milliseconds until the token expires.
    Welcome {
        features: u64,
        expires_in: Option<u64>,
    },
    Done,
    Names {
        #[serde(deserialize_with = "at_most::<_, _, NAMES>")]
        names: Vec<String>,
        more: bool,
    },
    Collection(CollectionInfo),
    Written(Written),
    Step(Step),
    Labels(Labels),
    /// After the last of these, the call holds its snapshot until the client cancels it.
    Rows(Rows),
    Leakage(Leakage),
    /// The pending epoch holds every position below `copied`.
    Staged {
        copied: u64,
    },
    /// Takes the place of `Written` when a delete or an update passed over positions that were not
    /// live. `passed` lists them, in the order of the write. Only a connection with [`V2`] gets it.
    Missed {
        written: Written,
        passed: Positions,
    },
    Delta(Delta),
    /// Takes the place of `Missed` when rows were left out because their primary keys were taken.
    /// `taken` has their numbers in the write, from 0 and ascending.
    Taken {
        written: Written,
        passed: Positions,
        taken: Positions,
    },
    Admitted(Admission),
    Inbox(InboxPage),
    /// Comes before a `Step` of one frame, in a search with a tree key that may be released. It is the
    /// whole result, unless that step routes a label from an internal node to the range's slots.
    Ahead(Rows),
}

impl Reply {
    /// Whether the call is over with this reply: the server sends no more, and needs no `Cancel`.
    pub fn ends_call(&self) -> bool {
        match self {
            Self::Step(_) | Self::Labels(_) | Self::Ahead(_) => false,
            Self::Rows(rows) => rows.summary.as_ref().is_some_and(|summary| summary.released),
            Self::Failed(_)
            | Self::Welcome { .. }
            | Self::Done
            | Self::Names { .. }
            | Self::Collection(_)
            | Self::Written(_)
            | Self::Leakage(_)
            | Self::Delta(_)
            | Self::Staged { .. }
            | Self::Taken { .. }
            | Self::Admitted(_)
            | Self::Inbox(_)
            | Self::Missed { .. } => true,
        }
    }
}

/// The most names in one [`Reply::Names`].
pub const NAMES: usize = 4096;

/// An access token. It stays out of `Debug`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Token(pub String);

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token(..)")
    }
}

/// The collection that a request is for. Another id is `NOT_FOUND`. Another epoch fails with
/// [`Retry::Reopen`], except that a read with a snapshot may use an old epoch while it is kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub name: String,
    pub id: CollectionId,
    pub epoch: u32,
    /// Whether the client knows that the collection has write-only members. If it has, a read of
    /// the newest rows without this fails with [`Retry::Reopen`], so that the client folds first.
    pub inbox: bool,
}

/// What the server knows of a schema.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// The paper's L.
    pub fanout: u8,
    /// The bytes of a sealed label, for each index. With a primary key, the width of its token
    /// comes last. No label is that narrow.
    #[serde(deserialize_with = "at_most::<_, _, { limits::INDEXES + 1 }>")]
    pub widths: Vec<u16>,
}

impl Settings {
    /// Checks the settings against the limits.
    pub fn check(&self) -> Result<()> {
        let fits = |&width: &u16| width % 16 == 0 && limits::LABEL_BYTES.contains(&width.into());
        if !limits::FANOUT.contains(&self.fanout) {
            return Err(Code::InvalidValue.error("fanout must be a whole number from 4 to 255"));
        }
        if self.indexes() > limits::INDEXES || !self.widths[..self.indexes()].iter().all(fits) {
            return Err(Code::InvalidValue.error("the indexes are too many, or of a wrong width"));
        }
        Ok(())
    }

    /// Whether rows have a primary key, whose token follows their labels.
    pub fn has_key(&self) -> bool {
        self.widths.last() == Some(&(limits::KEY_TOKEN_BYTES as u16))
    }

    /// The number of indexes.
    pub fn indexes(&self) -> usize {
        self.widths.len() - usize::from(self.has_key())
    }

    /// Where the token of the primary key lies among a row's labels.
    pub fn token_column(&self) -> Option<std::ops::Range<usize>> {
        self.has_key().then(|| self.stride() - limits::KEY_TOKEN_BYTES..self.stride())
    }

    /// The bytes of all of one row's labels, with its token.
    pub fn stride(&self) -> usize {
        self.widths.iter().map(|&width| usize::from(width)).sum()
    }

    /// Where an index's label lies among a row's labels.
    pub fn column(&self, index: usize) -> Option<std::ops::Range<usize>> {
        let width = usize::from(*self.widths[..self.indexes()].get(index)?);
        let start = self.widths[..index].iter().map(|&width| usize::from(width)).sum();
        Some(start..start + width)
    }
}

/// One key epoch of a collection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u32,
    pub settings: Settings,
    /// Opaque to the server.
    pub header: Bytes,
}

/// A collection as the server keeps it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CollectionInfo {
    pub id: CollectionId,
    pub current: Epoch,
    /// The epoch of an unfinished rekey.
    pub pending: Option<Epoch>,
    /// The number that the next rekey must take. Abandoned numbers are not used again.
    pub next_epoch: u32,
}

/// One atomic record of the log.
///
/// With rows alone it inserts, and with positions alone it deletes. With both it updates: row `i`
/// replaces position `i`, and only if that row is live. With neither it only leaves its memo.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    pub target: Target,
    pub id: WriteId,
    /// Kept with the id for good, and returned to a repeat. An id without one expires.
    pub memo: Option<Bytes>,
    pub rows: Batch,
    pub deletes: Positions,
    /// Ids that the server need not remember: each was sent exactly once, and acknowledged.
    #[serde(deserialize_with = "at_most::<_, _, { limits::CALLS }>")]
    pub forget: Vec<WriteId>,
}

/// The outcome of a write. For a repeated id, that of the first.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Written {
    /// Rows inserted, deleted or replaced.
    pub changed: u32,
    pub memo: Option<Bytes>,
}

/// The steps of a rekey. Rows keep their positions, so deletes carry over.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Rekey {
    /// Starts the epoch `next_epoch` in place of any pending one, provided that the current header
    /// equals `old`; or, given the pending epoch and its header, resumes it. Gets `Staged`.
    Begin { old: Bytes, settings: Settings, header: Bytes },
    /// Supplies every live row of the positions `from..to`, in order, where `to - from` is at most
    /// [`STAGE_SPAN`]. Ignored unless `from` is what has been copied. Gets `Staged`.
    Stage { from: u64, to: u64, positions: Positions, rows: Batch },
    /// Switches over if every row is copied, and gets `Collection`; repeating it then succeeds.
    /// Otherwise gets `Staged`, and with `fence` holds writes back for a moment to allow a catch-up.
    /// The inbox must be empty too.
    Commit { fence: bool },
    /// As `Begin`, for an epoch whose rows may differ from the old ones. `Begin` cannot resume it, and
    /// after its commit an earlier epoch fails with [`Retry::Migrated`]. It came with [`V2`].
    Migrate { old: Bytes, settings: Settings, header: Bytes },
    /// The `Begin` or `Migrate` of a collection with members. Their slots switch together with the header.
    BeginWithMembers {
        old: Bytes,
        settings: Settings,
        header: Bytes,
        members: Members,
        migrates: bool,
    },
}

/// The most positions that one [`Rekey::Stage`] covers.
pub const STAGE_SPAN: u64 = 1 << 20;

/// An error on the wire.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub code: u8,
    pub retry: u8,
    pub message: String,
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        Self {
            code: error.code() as u8,
            retry: error.retry() as u8,
            message: error.message().into(),
        }
    }
}

impl From<Failure> for Error {
    /// The message is the peer's and ends up in logs, so it is cut short and kept printable.
    fn from(failure: Failure) -> Self {
        let printable =
            |byte: u8| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' };
        let message: String = failure.message.bytes().take(400).map(printable).collect();
        let retry = match failure.retry {
            1 => Retry::Again,
            2 | 4 => Retry::Reopen,
            3 => Retry::Renew,
            _ => Retry::No,
        };
        let code = Code::from_number(failure.code).unwrap_or(Code::UnsupportedVersion);
        code.error(message).with_retry(retry)
    }
}

/// Encodes a frame.
pub fn encode<M: Serialize>(id: CallId, message: &M) -> Vec<u8> {
    to_bytes(&(id, message), 0)
}

/// Decodes a frame, which must be one whole message.
pub fn decode<M: DeserializeOwned>(frame: &[u8]) -> Result<(CallId, M)> {
    if frame.len() > limits::FRAME_BYTES {
        return Err(Code::TooLarge.error("a frame is larger than 4 MiB"));
    }
    match postcard::take_from_bytes(frame) {
        Ok((message, [])) => Ok(message),
        _ => Err(malformed("frame")),
    }
}

/// The error for something from the peer that does not parse or does not belong.
pub fn malformed(what: &str) -> Error {
    Code::Integrity.error(format!("the peer sent a malformed or unexpected {what}"))
}

/// Reads a list, and refuses a long one before allocating for it.
fn at_most<'de, D, T, const MOST: usize>(deserializer: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct List<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("a short list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::new();
            while let Some(item) = items.next_element()? {
                if list.len() == self.0 {
                    return Err(de::Error::custom("a list is too long"));
                }
                list.push(item);
            }
            Ok(list)
        }
    }

    deserializer.deserialize_seq(List(MOST, PhantomData))
}
