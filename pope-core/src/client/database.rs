//! A connection with a key: creating, opening, listing and dropping collections.

use super::{Collection, Link, Options, Platform};
use crate::cipher::{Header, Secret};
use crate::protocol::{CollectionInfo, Reply, Request, Target};
use crate::schema::Schema;
use crate::{Code, Result, limits};
use std::sync::Arc;

/// The most names that [`Database::collections`] takes from a server.
const MOST_NAMES: usize = 1 << 20;

/// What a collection is created with, or must match if it exists.
#[derive(Clone)]
pub struct Definition {
    pub schema: Arc<Schema>,
    /// The paper's L. `None` is the default for a new collection, and matches any stored one.
    pub fanout: Option<u8>,
}

/// A connection to a server. It closes when its last clone, collection and cursor are dropped.
#[derive(Clone)]
pub struct Database {
    link: Link,
    secret: Option<Secret>,
}

impl Database {
    /// Connects. Without a secret, each collection must be given its own.
    pub async fn connect(
        platform: Arc<dyn Platform>,
        secret: Option<Secret>,
        options: Options,
    ) -> Result<Self> {
        Ok(Self { link: Link::connect(platform, options).await?, secret })
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Opens a collection, or with a definition creates it if it is missing.
    pub async fn collection(
        &self,
        name: &str,
        definition: Option<&Definition>,
        secret: Option<Secret>,
    ) -> Result<Collection> {
        self.link.check_open()?;
        limits::check_name(name)?;
        let Some(secret) = secret.or_else(|| self.secret.clone()) else {
            return Err(Code::InvalidValue
                .error("give a key or a passphrase, to the connection or to the collection"));
        };
        if let Some(definition) = definition {
            definition.settings().check()?;
        }
        // Opening comes first, because most roles may not create.
        let info =
            match (describe(&self.link, Request::Open { name: name.into() }).await, definition) {
                (Err(error), Some(definition)) if error.code() == Code::NotFound => {
                    self.create(name, definition, &secret).await?
                }
                (info, _) => info?,
            };
        let collection = Collection::new(self.link.clone(), name, &info, secret)?;
        if let Some(definition) = definition {
            definition.check_against(&collection)?;
        }
        Ok(collection)
    }

    /// The paper's Setup. If another creator wins the race, this gives that one's collection.
    async fn create(
        &self,
        name: &str,
        definition: &Definition,
        secret: &Secret,
    ) -> Result<CollectionInfo> {
        let random = self.link.platform().random();
        let target = Target { name: name.into(), id: random.bytes()?, epoch: 1 };
        let settings = definition.settings();
        let header = Header::new(definition.schema.clone(), random)?;
        let header = header.seal(secret, &target, &settings, random)?;
        let Target { name, id, .. } = target;
        describe(&self.link, Request::Create { name, id, settings, header }).await
    }

    /// The names of the collections that the token may see, in order.
    pub async fn collections(&self) -> Result<Vec<String>> {
        let mut all: Vec<String> = Vec::new();
        loop {
            let after = all.last().cloned().unwrap_or_default();
            let Reply::Names { names, more } = self.link.request(Request::List { after }).await?
            else {
                return Err(self.link.unexpected());
            };
            if more && names.is_empty() {
                return Err(self.link.unexpected());
            }
            for name in names {
                if limits::check_name(&name).is_err() || all.last() >= Some(&name) {
                    return Err(self.link.unexpected());
                }
                all.push(name);
            }
            if !more {
                return Ok(all);
            }
            if all.len() >= MOST_NAMES {
                return Err(Code::TooLarge.error(
                    "there are over a million collections; list them with a narrower token",
                ));
            }
        }
    }

    /// Removes a collection and all its rows. It needs no key.
    pub async fn drop_collection(&self, name: &str) -> Result<()> {
        limits::check_name(name)?;
        // Naming the id keeps a repeated request from removing a successor of the same name.
        let id = describe(&self.link, Request::Open { name: name.into() }).await?.id;
        match self.link.request(Request::Drop { name: name.into(), id: Some(id) }).await {
            Ok(Reply::Done) => Ok(()),
            Ok(_) => Err(self.link.unexpected()),
            Err(error) if error.code() == Code::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }
}

impl Definition {
    fn settings(&self) -> crate::protocol::Settings {
        self.schema.settings(self.fanout.unwrap_or(limits::DEFAULT_FANOUT))
    }

    fn check_against(&self, collection: &Collection) -> Result<()> {
        let opened = collection.opened();
        opened.schema.check_same(&self.schema)?;
        match (self.fanout, opened.settings.fanout) {
            (Some(given), stored) if given != stored => Err(Code::SchemaMismatch.error(format!(
                "the collection has a fanout of {stored}, not {given}; leave fanout out to open it"
            ))),
            _ => Ok(()),
        }
    }
}

/// Sends a request whose reply describes a collection.
pub(super) async fn describe(link: &Link, request: Request) -> Result<CollectionInfo> {
    match link.request(request).await? {
        Reply::Collection(info) => Ok(info),
        _ => Err(link.unexpected()),
    }
}
