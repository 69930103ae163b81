//! Finding, creating and dropping collections.

use super::Engine;
use super::collection::Collection;
use super::errors::not_found;
use super::record::{Record, checked_epoch};
use crate::protocol::{Bytes, CollectionId, CollectionInfo, Settings, Target, Write};
use crate::sync::lock;
use crate::{Result, limits};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Engine {
    /// A collection, with all that any server has acknowledged so far.
    pub(super) async fn open(&self, name: &str) -> Result<Arc<Collection>> {
        limits::check_name(name)?;
        if let Some(collection) = self.confirmed(name).await? {
            return Ok(collection);
        }
        let _loading = self.catalog.lock().await;
        if let Some(collection) = self.confirmed(name).await? {
            return Ok(collection);
        }
        let entry = self.context.store.entry(name).await?.ok_or_else(not_found)?;
        let collection = Arc::new(Collection::new(self.context.clone(), name, &entry)?);
        lock(&self.collections).insert(name.into(), collection.clone());
        Ok(collection)
    }

    pub(super) async fn find(&self, target: &Target) -> Result<Arc<Collection>> {
        let collection = self.open(&target.name).await?;
        if collection.state().record.info.id == target.id {
            Ok(collection)
        } else {
            Err(not_found())
        }
    }

    /// An insert need not ask the store first: it refuses one that was checked against an old entry.
    pub(super) async fn find_for_write(&self, write: &Write) -> Result<Arc<Collection>> {
        let matches = |collection: &Arc<Collection>| {
            let info = &collection.state().record.info;
            write.deletes.is_empty()
                && info.id == write.target.id
                && info.current.number == write.target.epoch
        };
        match self.loaded(&write.target.name).filter(matches) {
            Some(collection) => Ok(collection),
            None => self.find(&write.target).await,
        }
    }

    pub(crate) async fn create(
        &self,
        name: &str,
        id: CollectionId,
        settings: Settings,
        header: Bytes,
    ) -> Result<CollectionInfo> {
        limits::check_name(name)?;
        let current = checked_epoch(1, settings, header)?;
        let record = Record::new(CollectionInfo { id, current, pending: None, next_epoch: 2 });
        let entry = self.context.store.create(name, record.encode()).await?;
        Ok(Record::decode(&entry.record)?.info)
    }

    pub(super) async fn remove(&self, name: &str, id: Option<CollectionId>) -> Result<()> {
        limits::check_name(name)?;
        let _dropping = self.catalog.lock().await;
        let entry = self.context.store.entry(name).await?.ok_or_else(not_found)?;
        // Without an id the record is not read, so that a damaged collection can be dropped.
        if id.is_some() && id != Some(Record::decode(&entry.record)?.info.id) {
            return Err(not_found());
        }
        self.context.store.remove(entry.key).await?;
        if let Some(collection) = lock(&self.collections).remove(name) {
            collection.history.end(not_found());
        }
        self.context.unreclaimed.store(true, Relaxed);
        Ok(())
    }

    /// The loaded collection of this name, unless the store now has another, or another history.
    async fn confirmed(&self, name: &str) -> Result<Option<Arc<Collection>>> {
        let Some(collection) = self.loaded(name) else { return Ok(None) };
        match collection.history.confirm().await {
            Err(_) if collection.history.ending().is_some() => Ok(None),
            outcome => outcome.map(|()| Some(collection)),
        }
    }

    pub(super) fn loaded(&self, name: &str) -> Option<Arc<Collection>> {
        lock(&self.collections).get(name).filter(|collection| collection.claim()).cloned()
    }
}
