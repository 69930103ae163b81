//! Who may do what: roles, collection patterns and expiry.

use crate::protocol::{Request, Token};
use crate::store::async_trait;
use crate::{Code, Error, Result, Retry};

/// Turns tokens into grants.
#[async_trait]
pub trait Authority: Send + Sync + 'static {
    /// Fetches whatever a new token's check needs. The connection waits, so this must end soon.
    async fn prepare(&self, _: &Token) -> Result<()> {
        Ok(())
    }

    /// Checks that the token is genuine. The session checks its expiry.
    fn authenticate(&self, token: Option<&Token>, now: u64) -> Result<Grant>;

    /// Changes whenever an accepted token may have stopped being genuine.
    fn generation(&self) -> u64 {
        0
    }
}

/// Lets everyone do everything.
pub struct Anyone;

impl Authority for Anyone {
    fn authenticate(&self, _: Option<&Token>, _: u64) -> Result<Grant> {
        Ok(Grant { roles: vec![Role::Admin], patterns: vec!["*".into()], expires: None })
    }
}

/// What a token's holder may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Everything.
    Admin,
    /// Create, read, insert, delete and update.
    Write,
    /// Open a collection and append to it.
    Insert,
    /// Open, list and query.
    Read,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Admin, Self::Write, Self::Insert, Self::Read];

    /// The role as a token spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Write => "write",
            Self::Insert => "insert",
            Self::Read => "read",
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.as_str() == text)
    }
}

/// The content of a genuine token.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    /// It may do what any of these may.
    pub roles: Vec<Role>,
    /// The collections that it covers. `*` stands for any run of characters, `/` included.
    pub patterns: Vec<String>,
    /// In milliseconds since 1970.
    pub expires: Option<u64>,
}

/// What a request asks to do, and to which collection.
#[derive(Clone)]
pub(super) struct Need {
    action: &'static str,
    roles: &'static [Role],
    pub name: Option<String>,
}

impl Need {
    /// `None` for the requests that touch no data.
    pub fn of(request: &Request) -> Option<Self> {
        use Role::{Admin, Insert, Read, Write};
        const READERS: &[Role] = &[Admin, Write, Read];
        let (action, roles, name): (_, &[Role], _) = match request {
            Request::Hello { .. }
            | Request::Cancel
            | Request::More
            | Request::Routes(_)
            | Request::Accept(_)
            | Request::Ping => return None,
            Request::List { .. } => ("list collections", READERS, None),
            Request::Open { name } => ("open a collection", &Role::ALL, Some(name)),
            Request::Create { name, .. } => ("create a collection", &[Admin, Write], Some(name)),
            Request::Drop { name, .. } => ("drop a collection", &[Admin], Some(name)),
            Request::Write(write) if write.deletes.is_empty() => {
                ("insert rows", &[Admin, Write, Insert], Some(&write.target.name))
            }
            Request::Write(write) | Request::Change { write, .. } => {
                ("delete or update rows", &[Admin, Write], Some(&write.target.name))
            }
            Request::Put(write) => ("replace rows", &[Admin, Write], Some(&write.target.name)),
            Request::Search(search) => ("read rows", READERS, Some(&search.target.name)),
            Request::Follow { target, folds: true, .. } => {
                ("fold an inbox", &[Admin, Write], Some(&target.name))
            }
            Request::Scan { target, .. }
            | Request::Successors { target, .. }
            | Request::CatchUp { target, .. }
            | Request::Fetch { target, .. }
            | Request::Follow { target, .. }
            | Request::Lookup { target, .. }
            | Request::Leakage { target, .. } => ("read rows", READERS, Some(&target.name)),
            Request::Admit { name, .. } => ("open a collection", &Role::ALL, Some(name)),
            Request::ChangeMembers { target, .. } => {
                ("change a collection's keys or members", &[Admin], Some(&target.name))
            }
            Request::Deposit { write, .. } => {
                ("insert rows", &[Admin, Write, Insert], Some(&write.target.name))
            }
            Request::Pending { target } => ("read rows", READERS, Some(&target.name)),
            Request::Collect { target, .. }
            | Request::Fold { write: crate::protocol::Write { target, .. }, .. } => {
                ("fold an inbox", &[Admin, Write], Some(&target.name))
            }
            // Headers are sealed, so the server cannot tell what a new one changes.
            Request::ChangeHeader { target, .. } | Request::Rekey { target, .. } => {
                ("change a collection's fields, indexes or keys", &[Admin], Some(&target.name))
            }
        };
        Some(Self { action, roles, name: name.cloned() })
    }
}

impl Grant {
    pub(super) fn covers(&self, name: &str) -> bool {
        self.patterns.iter().any(|pattern| matches(pattern, name))
    }

    pub(super) fn expired(&self, now: u64) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }

    pub(super) fn allow(&self, need: &Need, now: u64) -> Result<()> {
        if self.expired(now) {
            return Err(expired());
        }
        if !self.roles.iter().any(|role| need.roles.contains(role)) {
            let (role, action, cure) =
                (list(&self.roles, "and"), need.action, list(need.roles, "or"));
            return Err(Code::Forbidden.error(format!(
                "a token with the role {role} may not {action}; use one with the role {cure}"
            )));
        }
        if need.name.as_ref().is_some_and(|name| !self.covers(name)) {
            return Err(Code::Forbidden
                .error("the token's pattern does not cover this collection; use one that does"));
        }
        Ok(())
    }
}

/// Such as `read, write or admin`: the weakest comes first, as the one to prefer.
fn list(roles: &[Role], last_joint: &str) -> String {
    let names = Role::ALL.into_iter().rev().filter(|role| roles.contains(role)).map(Role::as_str);
    match &names.collect::<Vec<_>>()[..] {
        [others @ .., last] if !others.is_empty() => {
            format!("{} {last_joint} {last}", others.join(", "))
        }
        one => one.concat(),
    }
}

/// Whether a pattern matches the whole of a name. `*` stands for any run of characters.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let between = name.strip_prefix(head).and_then(|rest| rest.strip_suffix(last));
    // Taking each literal at its first place is always right, so nothing backtracks.
    let after = |rest| middle.split('*').try_fold(rest, past);
    between.and_then(after).is_some()
}

fn past<'a>(text: &'a str, literal: &str) -> Option<&'a str> {
    Some(text.split_once(literal)?.1)
}

pub(super) fn expired() -> Error {
    Code::Unauthorized.error("the token has expired; get a fresh one").with_retry(Retry::Renew)
}
