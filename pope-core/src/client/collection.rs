//! An open collection: its keys, and how they follow a change of key or epoch.

use super::database::describe;
use super::write::Outbox;
use super::{Link, lock};
use crate::cipher::{CursorSealer, Header, Opener, Random, Sealer, Secret};
use crate::protocol::{Bytes, CollectionId, CollectionInfo, Epoch, Request, Settings, Target};
use crate::schema::Schema;
use crate::{Code, Result, Retry};
use std::sync::{Arc, Mutex};

/// One key epoch of a collection, with its header opened.
pub struct Opened {
    pub target: Target,
    pub settings: Settings,
    pub schema: Arc<Schema>,
    pub sealer: Sealer,
    pub opener: Opener,
    pub cursors: CursorSealer,
    pub(super) header: Header,
    /// The header as the server has it, and the secret that opens it.
    pub(super) sealed: Bytes,
    pub(super) secret: Secret,
}

impl Opened {
    pub(super) fn new(
        name: &str,
        id: CollectionId,
        epoch: &Epoch,
        secret: Secret,
    ) -> Result<Arc<Self>> {
        let header = Header::open(&secret, name, &id, epoch)?;
        Ok(Arc::new(Self {
            target: Target { name: name.into(), id, epoch: epoch.number },
            settings: epoch.settings.clone(),
            schema: header.schema().clone(),
            sealer: header.sealer(&id),
            opener: header.opener(&id),
            cursors: header.cursor_sealer(&id),
            header,
            sealed: epoch.header.clone(),
            secret,
        }))
    }
}

/// A handle on a collection. Clones share their keys and their batches.
#[derive(Clone)]
pub struct Collection(Arc<Inner>);

struct Inner {
    link: Link,
    name: String,
    opened: Mutex<Arc<Opened>>,
    outbox: Mutex<Outbox>,
}

impl Collection {
    pub(super) fn new(
        link: Link,
        name: &str,
        info: &CollectionInfo,
        secret: Secret,
    ) -> Result<Self> {
        let opened = Mutex::new(Opened::new(name, info.id, &info.current, secret)?);
        Ok(Self(Arc::new(Inner { link, name: name.into(), opened, outbox: Mutex::default() })))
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

    /// The epoch after `stale`, which the server has refused with [`Retry::Reopen`].
    ///
    /// It fails unless the epoch has moved on, so a caller may loop on it: each turn takes a rekey
    /// by a holder of the key.
    pub async fn reopen(&self, stale: &Opened) -> Result<Arc<Opened>> {
        let mut opened = self.opened();
        if opened.target.epoch <= stale.target.epoch {
            opened = self.refresh().await?.0;
        }
        if opened.target.epoch <= stale.target.epoch {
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
        self.link().check_open()?;
        let new = opened.header.seal(next, &opened.target, &opened.settings, self.random())?;
        let (target, old) = (opened.target.clone(), opened.sealed.clone());
        let info = describe(self.link(), Request::ChangeHeader { target, old, new }).await?;
        self.adopt(opened, &info, next.clone()).map(drop)
    }

    /// Reads the collection's header again.
    pub(super) async fn refresh(&self) -> Result<(Arc<Opened>, CollectionInfo)> {
        let known = self.opened();
        let info = self.fetch().await?;
        Ok((self.adopt(&known, &info, self.opened().secret.clone())?, info))
    }

    async fn fetch(&self) -> Result<CollectionInfo> {
        describe(self.link(), Request::Open { name: self.0.name.clone() }).await
    }

    /// Takes on what the server said in reply to a request that was sent when `known` was current.
    pub(super) fn adopt(
        &self,
        known: &Arc<Opened>,
        info: &CollectionInfo,
        secret: Secret,
    ) -> Result<Arc<Opened>> {
        if info.id != known.target.id {
            return Err(Code::NotFound
                .error("the collection was dropped, and another has its name; open it again"));
        }
        if info.current.number < known.target.epoch {
            let error = Code::Integrity.error("the server went back to an older key epoch");
            return Err(self.link().breach(error));
        }
        let fresh = Opened::new(self.name(), info.id, &info.current, secret)?;
        let mut opened = lock(&self.0.opened);
        // Replies to concurrent calls can be handled in any order.
        if fresh.target.epoch > opened.target.epoch
            || fresh.target.epoch == opened.target.epoch && fresh.sealed != known.sealed
        {
            *opened = fresh;
        }
        Ok(opened.clone())
    }

    pub(super) fn random(&self) -> &dyn Random {
        self.link().platform().random()
    }

    pub(super) fn outbox(&self) -> std::sync::MutexGuard<'_, Outbox> {
        lock(&self.0.outbox)
    }
}
