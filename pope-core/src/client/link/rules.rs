//! What a reply may contain. Every reply passes these checks before any other code reads it.
//!
//! They need no key: they hold a reply to the request that it answers and to the replies before it.
//! What a server may ask the client to compare is the business of `split/guard.rs`.

use crate::protocol::{
    Admission, Batch, Bytes, CollectionInfo, Delta, Goal, InboxPage, Leakage, Positions, Rekey,
    Reply, Request, Rows, SealedRow, Snapshot, Summary, Written, malformed,
};
use crate::{Code, Error, Result, limits};
use std::ops::Range;

/// No log is longer, so a server cannot keep a client busy with empty stretches of one.
const MOST_POSITIONS: u64 = 1 << 40;

/// The error for a server that has broken a rule.
pub fn broken(rule: &str) -> Error {
    Code::Integrity.error(format!(
        "the server {rule}; it is faulty or malicious, or its index needs `pope-server reindex`"
    ))
}

/// The error for counts that cannot be true.
pub fn miscounted() -> Error {
    broken("gave counts that contradict its rows")
}

fn misnumbered() -> Error {
    broken("sent another number of rows than it announced")
}

fn unexpected() -> Error {
    malformed("reply")
}

/// What the next reply of a call may be.
pub(super) enum Expected {
    /// The one reply of a short call. Its kind is checked when it becomes an [`Answer`].
    Single,
    /// Valid names that ascend from this one.
    Names {
        after: String,
    },
    /// The outcome of a rekey's step. Only a commit may switch epochs.
    Rekey {
        commit: bool,
    },
    /// The front of an inbox: without rows, or with some if there are any from this one on.
    Inbox {
        from: Option<u64>,
    },
    /// A step, if this is a search, or else the start of a result.
    StepOrResult(Asked),
    /// The step of one frame that follows rows which were sent ahead.
    LastStep(Asked),
    /// The further labels of a step.
    Labels(Asked),
    /// The further rows of a result: how many, and the positions that they may still have.
    Rows {
        left: u64,
        positions: Range<u64>,
    },
    /// The changes after a place in the log, or with none only the name of its head.
    Delta {
        since: Option<Snapshot>,
    },
    Nothing,
}

/// What a request says about its result.
#[derive(Clone, Copy)]
pub(super) struct Asked {
    snapshot: Option<Snapshot>,
    from: u64,
    most_rows: Option<u64>,
    counts: usize,
    /// Whether it may be sent ahead of a step.
    ahead: bool,
}

impl Expected {
    pub fn of(request: &Request) -> Self {
        let asked = |snapshot, from, most_rows, counts| {
            Self::StepOrResult(Asked { snapshot, from, most_rows, counts, ahead: false })
        };
        let count = |positions: &Positions| positions.parse().map_or(0, |all| all.len() as u64);
        match request {
            Request::List { after } => Self::Names { after: after.clone() },
            Request::Rekey { step, .. } => {
                Self::Rekey { commit: matches!(step, Rekey::Commit { .. }) }
            }
            Request::Search(search) => {
                let counts = match &search.goal {
                    Goal::Range { .. } => 0,
                    Goal::Count { open } => open.len(),
                    Goal::Rank(_) => 1,
                };
                let (snapshot, from, ahead) =
                    (search.snapshot, search.from, search.goal.releases());
                Self::StepOrResult(Asked { snapshot, from, most_rows: None, counts, ahead })
            }
            &Request::Scan { snapshot, from, limit, .. } => asked(snapshot, from, limit, 1),
            // A row that replaces another is newer than any snapshot in which that one was live.
            Request::Successors { since, positions, .. } => {
                asked(None, since.rows, Some(count(positions)), 0)
            }
            &Request::CatchUp { snapshot, .. } => asked(snapshot, 0, None, 0),
            Request::Fetch { snapshot, positions, .. } => {
                asked(Some(*snapshot), 0, Some(count(positions)), 0)
            }
            &Request::Follow { since, .. } => Self::Delta { since },
            Request::Lookup { tokens, .. } => {
                asked(None, 0, Some((tokens.len() / limits::KEY_TOKEN_BYTES) as u64), 0)
            }
            Request::Pending { .. } => Self::Inbox { from: None },
            &Request::Collect { from, .. } => Self::Inbox { from: Some(from) },
            _ => Self::Single,
        }
    }

    /// Whether a reply asks for comparisons, which only a search may do. This is checked on arrival,
    /// even for a call that is over.
    pub fn check_asker(reply: &Reply, is_search: impl FnOnce() -> bool) -> Result<()> {
        if matches!(reply, Reply::Step(_) | Reply::Labels(_)) && !is_search() {
            return Err(Code::Integrity.error("the server asked for comparisons outside any query"));
        }
        Ok(())
    }

    /// Checks the call's next reply, and moves on to what may follow it.
    pub fn check(&mut self, reply: &Reply) -> Result<()> {
        let after_labels =
            |last, asked| if last { Self::StepOrResult(asked) } else { Self::Labels(asked) };
        *self = match (std::mem::replace(self, Self::Nothing), reply) {
            (Self::Single, _) => Self::Nothing,
            (Self::Names { after }, Reply::Names { names, more }) => {
                check_names(&after, names, *more).map(|()| Self::Nothing)?
            }
            (Self::Rekey { .. }, Reply::Staged { copied: ..=MOST_POSITIONS })
            | (Self::Rekey { commit: true }, Reply::Collection(_)) => Self::Nothing,
            (Self::Inbox { from }, Reply::Inbox(page)) if is_inbox_page(from, page) => {
                Self::Nothing
            }
            (Self::StepOrResult(asked), Reply::Step(step)) => after_labels(step.labels.last, asked),
            (Self::LastStep(asked), Reply::Step(step)) if step.labels.last => {
                Self::StepOrResult(asked)
            }
            (Self::Labels(asked), Reply::Labels(labels)) => after_labels(labels.last, asked),
            (
                Self::StepOrResult(asked),
                Reply::Rows(rows @ Rows { summary: Some(summary), .. }),
            ) => asked.check(rows, summary)?,
            (
                Self::StepOrResult(asked @ Asked { ahead: true, .. }),
                Reply::Ahead(rows @ Rows { summary: Some(summary), last: true, .. }),
            ) if summary.below.is_none() && summary.above.is_none() => {
                asked.check(rows, summary).map(|_| Self::LastStep(asked))?
            }
            (Self::Rows { left, positions }, Reply::Rows(rows @ Rows { summary: None, .. })) => {
                check_rows(rows, left, positions)?
            }
            (Self::Delta { since }, Reply::Delta(delta)) => {
                check_delta(since, delta).map(|()| Self::Nothing)?
            }
            _ => return Err(unexpected()),
        };
        Ok(())
    }
}

fn is_inbox_page(asked: Option<u64>, InboxPage { span, end, .. }: &InboxPage) -> bool {
    let Some(rows) = span.to.checked_sub(span.from) else { return false };
    let fits = match asked {
        None => rows == 0 && span.to <= *end,
        Some(from) if rows == 0 => span.from >= from.max(*end),
        Some(from) => span.from >= from && span.to <= *end && rows <= limits::BATCH_ROWS as u64,
    };
    fits && *end <= MOST_POSITIONS
}

fn check_names(after: &str, names: &[String], more: bool) -> Result<()> {
    let ascend = names.first().map_or(!more, |first| after < first.as_str())
        && names.is_sorted_by(|a, b| a < b);
    let valid = names.iter().all(|name| limits::check_name(name).is_ok());
    if ascend && valid { Ok(()) } else { Err(unexpected()) }
}

impl Asked {
    /// Checks the first frame of a result.
    fn check(self, rows: &Rows, summary: &Summary) -> Result<Expected> {
        if self.snapshot.is_some_and(|snapshot| snapshot != summary.snapshot) {
            return Err(broken("read at another position of the log"));
        }
        if self.most_rows.is_some_and(|most| summary.total > most) {
            return Err(broken("sent more rows than were asked for"));
        }
        let possible = summary.counts.iter().chain([&summary.snapshot.rows]);
        if summary.counts.len() != self.counts
            || summary.snapshot.deletes > summary.snapshot.rows
            || possible.max() > Some(&MOST_POSITIONS)
        {
            return Err(miscounted());
        }
        check_rows(rows, summary.total, self.from..summary.snapshot.rows)
    }
}

fn check_rows(rows: &Rows, left: u64, allowed: Range<u64>) -> Result<Expected> {
    let positions = rows.positions.parse()?;
    let left = left.checked_sub(positions.len() as u64).ok_or_else(misnumbered)?;
    if rows.last != (left == 0) || (positions.is_empty() && !rows.last) {
        return Err(misnumbered());
    }
    let allowed = check_ascending(&positions, allowed)?;
    Ok(if rows.last { Expected::Nothing } else { Expected::Rows { left, positions: allowed } })
}

/// Gives what is allowed after these positions.
fn check_ascending(positions: &[u64], mut allowed: Range<u64>) -> Result<Range<u64>> {
    for position in positions {
        if !allowed.contains(position) {
            return Err(broken("sent a row twice or out of turn"));
        }
        allowed.start = position + 1;
    }
    Ok(allowed)
}

fn check_delta(since: Option<Snapshot>, delta: &Delta) -> Result<()> {
    let (from, to, deleted) = (since.unwrap_or(delta.to), delta.to, delta.deleted.parse()?);
    let onward = (from.rows..=MOST_POSITIONS).contains(&to.rows)
        && (from.deletes..=MOST_POSITIONS).contains(&to.deletes)
        && to.mark.is_some_and(|mark| mark.step >= from.mark.unwrap_or_default().step);
    if !onward || (delta.more && (from.rows, from.deletes) == (to.rows, to.deletes)) {
        return Err(broken("sent changes that do not follow the last"));
    }
    if deleted.len() as u64 > to.deletes - from.deletes {
        return Err(miscounted());
    }
    check_ascending(&deleted, 0..from.rows)?;
    check_ascending(&delta.inserted.parse()?, from.rows..to.rows).map(drop)
}

/// A reply of the kind that a caller waits for.
pub trait Answer: Sized {
    fn from_reply(reply: Reply) -> Result<Self>;
}

/// A page of the names of collections, and whether more follow.
pub struct Names(pub Vec<String>, pub bool);

/// How a rekey stands after one of its steps.
pub enum RekeyState {
    /// The pending epoch holds every position below this one.
    Copied(u64),
    Switched(CollectionInfo),
}

/// The server's answer to a write.
pub struct Receipt {
    pub written: Written,
    /// The positions that it passed over, if it lists them.
    pub passed: Option<Vec<u64>>,
    /// The numbers of the rows that it left out because their primary keys were taken.
    pub taken: Vec<u64>,
}

macro_rules! answers {
    ($($kind:ty { $($reply:pat => $answer:expr),+ })*) => {$(
        impl Answer for $kind {
            fn from_reply(reply: Reply) -> Result<Self> {
                match reply {
                    $($reply => Ok($answer),)+
                    _ => Err(unexpected()),
                }
            }
        }
    )*};
}

answers! {
    () { Reply::Done => () }
    CollectionInfo { Reply::Collection(info) => info }
    Delta { Reply::Delta(delta) => delta }
    Admission { Reply::Admitted(admission) => admission }
    InboxPage { Reply::Inbox(page) => page }
    Leakage { Reply::Leakage(leakage) => leakage }
    Names { Reply::Names { names, more } => Names(names, more) }
    RekeyState {
        Reply::Staged { copied } => RekeyState::Copied(copied),
        Reply::Collection(info) => RekeyState::Switched(info)
    }
    Receipt {
        Reply::Written(written) => Receipt { written, passed: None, taken: Vec::new() },
        Reply::Missed { written, passed } => {
            Receipt { written, passed: Some(passed.parse()?), taken: Vec::new() }
        },
        Reply::Taken { written, passed, taken } => {
            Receipt { written, passed: Some(passed.parse()?), taken: taken.parse()? }
        }
    }
    Rows { Reply::Rows(rows) => rows }
    crate::protocol::Labels { Reply::Labels(labels) => labels }
}

/// One frame of a result. Its contents can be read only as one item for each position.
pub struct Frame {
    pub positions: Vec<u64>,
    batch: Batch,
}

impl Frame {
    pub(super) fn new(rows: Rows) -> Result<Self> {
        Self::of(&rows.positions, rows.batch)
    }

    pub fn of(positions: &Positions, batch: Batch) -> Result<Self> {
        Ok(Self { positions: positions.parse()?, batch })
    }

    /// The sealed rows, whose labels take `stride` bytes.
    pub fn rows(&self, stride: usize) -> Result<Vec<SealedRow<'_>>> {
        let rows = self.batch.parse(stride)?;
        if rows.len() == self.positions.len() { Ok(rows) } else { Err(misnumbered()) }
    }

    /// The batch, for a caller that has checked it with [`Self::rows`].
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// The sealed labels, of `width` bytes each, in a result that has no rows.
    pub fn labels(&self, width: usize) -> Result<&Bytes> {
        let whole = self.batch.labels.len() == self.positions.len() * width;
        if whole && self.batch.rows.is_empty() {
            Ok(&self.batch.labels)
        } else {
            Err(misnumbered())
        }
    }
}
