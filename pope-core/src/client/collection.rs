//! An open collection: its keys, and how they follow a change of key or epoch.

use super::members::{Standing, Team};
use super::query_state::QueryState;
use super::view::{self, View};
use super::write::Outbox;
use super::{Link, lock};
use crate::cipher::{
    Access, CursorSealer, Header, Migrations, Opener, Random, Roster, Sealer, Secret,
};
use crate::protocol::{
    Bytes, CollectionId, CollectionInfo, Epoch, MemberId, Request, Settings, Target, TreeKey,
    TreeRef,
};
use crate::schema::Schema;
use crate::{Code, Result, Retry};
use futures_util::future::BoxFuture;
use std::sync::{Arc, Mutex};

/// One key epoch of a collection, with its header opened.
pub struct Opened {
    pub target: Target,
    pub settings: Settings,
    pub schema: Arc<Schema>,
    pub sealer: Sealer,
    pub opener: Opener,
    pub cursors: CursorSealer,
    /// One for each index.
    pub tree_keys: Vec<TreeKey>,
    pub(super) migrations: Migrations,
    pub(super) header: Header,
    /// The header as the server has it, and the secret that opens it.
    pub(super) sealed: Bytes,
    pub(super) secret: Secret,
    /// What that secret allows if it is a member's, and not the owner's.
    pub member: Option<Access>,
    /// A write-only member's identity, under which their rows go to the inbox.
    pub(super) sender: Option<MemberId>,
    /// Once it has been fetched. A full member's has only the write-only members.
    pub(super) roster: Mutex<Option<Arc<Roster>>>,
}

impl Opened {
    pub(super) fn new(
        name: &str,
        id: CollectionId,
        epoch: &Epoch,
        secret: Secret,
    ) -> Result<Arc<Self>> {
        let header = Header::open(&secret, name, &id, epoch)?;
        Ok(Arc::new(Self::with_header(name, id, epoch, header, secret)))
    }

    pub(super) fn with_header(
        name: &str,
        id: CollectionId,
        epoch: &Epoch,
        header: Header,
        secret: Secret,
    ) -> Self {
        let inbox = header.revision.inbox;
        Self {
            target: Target { name: name.into(), id, epoch: epoch.number, inbox },
            settings: epoch.settings.clone(),
            schema: header.schema().clone(),
            sealer: header.sealer(&id),
            opener: header.opener(&id),
            cursors: header.cursor_sealer(&id),
            tree_keys: (0..epoch.settings.indexes() as u8)
                .map(|index| header.tree_key(&id, index))
                .collect(),
            migrations: header.migrations(),
            header,
            sealed: epoch.header.clone(),
            secret,
            member: None,
            sender: None,
            roster: Mutex::default(),
        }
    }

    /// The sealed tree of an index.
    pub fn tree(&self, index: u8) -> TreeRef {
        TreeRef { index, key: Some(self.tree_keys[usize::from(index)].clone()) }
    }

    pub(super) fn opens_with(&self, secret: &Secret) -> bool {
        Header::open(secret, &self.target.name, &self.target.id, &self.epoch()).is_ok()
    }

    fn is_later_than(&self, other: &Self) -> bool {
        self.target.epoch > other.target.epoch
            || self.header.revision.number > other.header.revision.number
    }
}

/// A handle on a collection. Clones share their keys and their batches.
#[derive(Clone)]
pub struct Collection(Arc<Inner>);

struct Inner {
    link: Link,
    queries: Arc<QueryState>,
    name: String,
    opened: Mutex<Arc<Opened>>,
    /// What a rekey on this handle is changing the key to. Other calls can meet the new header before
    /// that rekey hears of its success, if it ever does.
    expected_secret: Mutex<Option<Secret>>,
    outbox: Mutex<Outbox>,
    view: View,
    standing: Arc<Standing>,
    team: Arc<Team>,
}

impl Collection {
    pub(super) fn new(
        link: Link,
        queries: Arc<QueryState>,
        opened: Arc<Opened>,
        view: View,
        team: Arc<Team>,
    ) -> Self {
        let name = opened.target.name.clone();
        let standing = queries.standings.of(&name, opened.target.id);
        standing.note(&opened.header.revision);
        let (opened, (expected_secret, outbox)) = (Mutex::new(opened), Default::default());
        let inner =
            Inner { link, queries, name, opened, expected_secret, outbox, view, standing, team };
        Self(Arc::new(inner))
    }

    /// A separate handle that starts from this one's epoch. It shares this one's folds.
    pub(super) fn with_view(&self, view: View) -> Self {
        let Inner { link, queries, team, .. } = &*self.0;
        Self::new(link.clone(), queries.clone(), self.opened(), view, team.clone())
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn link(&self) -> &Link {
        &self.0.link
    }

    /// The newest epoch that this handle has seen.
    pub fn opened(&self) -> Arc<Opened> {
        lock(&self.0.opened).clone()
    }

    /// The header after `stale`, which the server has refused with [`Retry::Reopen`].
    ///
    /// It fails unless the header has moved on, so a caller may loop on it: each turn takes a change
    /// by a holder of the key.
    pub async fn reopen(&self, stale: &Opened) -> Result<Arc<Opened>> {
        let mut opened = self.opened();
        if !opened.is_later_than(stale) {
            opened = self.refresh().await?.0;
        }
        if !opened.is_later_than(stale) {
            return Err(Code::Conflict.error(
                "the server refused the collection's key epoch but has no newer one; try again",
            ));
        }
        Ok(opened)
    }

    /// Rewraps the data key under another key or passphrase, in one round.
    pub async fn change_key(&self, next: Secret) -> Result<()> {
        match self.rewrap(&self.opened(), &next).await {
            Err(error) if error.retry() == Retry::Reopen || error.code() == Code::Conflict => {}
            outcome => return outcome,
        }
        let known = self.opened();
        let info = self.fetch().await?;
        match self.adopt(&known, &info, known.secret.clone()) {
            Ok(opened) => self.rewrap(&opened, &next).await,
            // An earlier call may have made this very change and lost its acknowledgement.
            Err(error) if error.code() == Code::WrongKey => {
                self.adopt(&known, &info, next).map(drop)
            }
            Err(error) => Err(error),
        }
    }

    async fn rewrap(&self, opened: &Arc<Opened>, next: &Secret) -> Result<()> {
        self.replace_header(opened, &opened.header, next).await
    }

    /// Puts a header with the same data key in place of `opened`'s.
    pub(super) async fn replace_header(
        &self,
        opened: &Arc<Opened>,
        header: &Header,
        next: &Secret,
    ) -> Result<()> {
        self.link().check_open()?;
        self.link().platform().prepare(next, None).await;
        // The key of an earlier rekey must not open a header for this handle after it is replaced.
        self.expect_secret(None);
        let members = self.next_members(opened, None).await?;
        self.store_header(opened, header.clone(), next, &members).await
    }

    /// Refreshes if another handle of this connection has seen a removal that this one has not. A
    /// server that wants the removed member to read on would never tell it.
    pub(super) async fn catch_up_with_removals(&self) -> Result<()> {
        if self.0.standing.has_removal_after(&self.opened().header.revision) {
            self.refresh().await?;
        }
        Ok(())
    }

    /// Reads the collection's header again. It is boxed, since most calls hold its state.
    pub(super) fn refresh(&self) -> BoxFuture<'_, Result<(Arc<Opened>, CollectionInfo)>> {
        Box::pin(async {
            let floor = self.0.standing.floor();
            let (opened, info) = self.read_header().await?;
            if !opened.header.revision.follows(&floor) {
                return Err(self.link().breach(Standing::went_back()));
            }
            Ok((opened, info))
        })
    }

    async fn read_header(&self) -> Result<(Arc<Opened>, CollectionInfo)> {
        let known = self.opened();
        let info = self.fetch().await?;
        let unchanged = (info.id, info.current.number) == (known.target.id, known.target.epoch)
            && info.current.header == known.sealed;
        if unchanged {
            // The handle may have moved on to another key while this reply was on its way.
            return Ok((self.opened(), info));
        }
        if let (Some(_), Secret::Key(key)) = (known.member, &known.secret) {
            self.check_succession(&known, &info)?;
            let (fresh, info) = Opened::by_slot(self.link(), self.name(), &info.id, key).await?;
            self.check_succession(&known, &info)?;
            // Removed and added again, they are another member, and may have other access.
            if (fresh.member, fresh.sender) != (known.member, known.sender) {
                return Err(Code::WrongKey
                    .error("the member was removed and added again; open the collection again"));
            }
            return Ok((self.take_on(&known, fresh)?, info));
        }
        let expected = lock(&self.0.expected_secret).clone();
        for secret in [Some(&known.secret), expected.as_ref()].into_iter().flatten() {
            self.link().platform().prepare(secret, Some(&info.current.header)).await;
        }
        let opened = match (self.adopt(&known, &info, self.opened().secret.clone()), expected) {
            (Err(error), Some(next)) if error.code() == Code::WrongKey => {
                self.adopt(&known, &info, next)
            }
            (opened, _) => opened,
        };
        Ok((opened?, info))
    }

    /// Lets the handle follow a header that is sealed under `next`, as well as its own secret.
    pub(super) fn expect_secret(&self, next: Option<Secret>) {
        *lock(&self.0.expected_secret) = next;
    }

    async fn fetch(&self) -> Result<CollectionInfo> {
        self.link().ask(Request::Open { name: self.0.name.clone() }).await
    }

    /// Takes on what the server said in reply to a request that was sent when `known` was current.
    pub(super) fn adopt(
        &self,
        known: &Arc<Opened>,
        info: &CollectionInfo,
        secret: Secret,
    ) -> Result<Arc<Opened>> {
        self.check_succession(known, info)?;
        self.take_on(known, Opened::new(self.name(), info.id, &info.current, secret)?)
    }

    fn check_succession(&self, known: &Opened, info: &CollectionInfo) -> Result<()> {
        if info.id != known.target.id {
            return Err(Code::NotFound
                .error("the collection was dropped, and another has its name; open it again"));
        }
        if info.current.number < known.target.epoch {
            let error = Code::Integrity.error("the server went back to an older key epoch");
            return Err(self.link().breach(error));
        }
        Ok(())
    }

    fn take_on(&self, known: &Opened, fresh: Arc<Opened>) -> Result<Arc<Opened>> {
        // Only a migration lifts concealment, so this is the header of a rekey that the server kept back.
        if fresh.migrations.count <= known.migrations.count
            && known.schema.concealed().any(|field| !fresh.schema.conceals(field))
        {
            let error =
                Code::Integrity.error("the server gave a header that no longer conceals an index");
            return Err(self.link().breach(error));
        }
        if !fresh.header.revision.follows(&known.header.revision) {
            return Err(self.link().breach(Standing::went_back()));
        }
        self.0.standing.note(&fresh.header.revision);
        let mut opened = lock(&self.0.opened);
        if !self.0.view.is_migrating && fresh.target.epoch >= opened.target.epoch {
            view::check_follows(&opened, &fresh)?;
        }
        // Replies to concurrent calls can be handled in any order.
        if fresh.header.revision.follows(&opened.header.revision)
            && (fresh.target.epoch > opened.target.epoch
                || fresh.target.epoch == opened.target.epoch && fresh.sealed != known.sealed)
        {
            *opened = fresh;
        }
        Ok(opened.clone())
    }

    pub(super) fn random(&self) -> &dyn Random {
        self.link().platform().random()
    }

    pub(super) fn view(&self) -> &View {
        &self.0.view
    }

    pub(super) fn queries(&self) -> &Arc<QueryState> {
        &self.0.queries
    }

    pub(super) fn standing(&self) -> &Standing {
        &self.0.standing
    }

    pub(super) fn team(&self) -> &Team {
        &self.0.team
    }

    pub(super) fn outbox(&self) -> std::sync::MutexGuard<'_, Outbox> {
        lock(&self.0.outbox)
    }
}
