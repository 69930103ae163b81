//! The server's logic: the log is the truth, and each index is a tree derived from it.

mod audience;
mod cache;
mod catalog;
mod check;
mod checkpoint;
mod collection;
mod compact;
mod concealed;
mod context;
mod errors;
mod follow;
mod history;
mod host;
mod inbox;
mod index;
mod keys;
mod lease;
mod loaded;
mod log;
mod members;
mod paging;
mod plan;
mod quota;
mod record;
mod rekey;
mod results;
mod search;
mod signal;
mod split;
mod successors;
#[cfg(test)]
mod tests;
mod trees;
mod write;

pub use check::{Placed, Report};
pub use context::{Metrics, Options};
pub use host::{Exchange, Host};

use crate::Result;
use crate::protocol::{Reply, Request, malformed};
use crate::store::{Leases, Store};
use crate::sync::lock;
use collection::Collection;
use context::Context;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use write::Kind;

/// Serves every collection of one store.
pub struct Engine {
    context: Arc<Context>,
    collections: Mutex<HashMap<String, Arc<Collection>>>,
    /// Held to load or drop a collection, so that a dropped one is not loaded back.
    catalog: async_lock::Mutex<()>,
}

impl Engine {
    /// With `leases`, the servers that share the store refine each tree one at a time.
    pub fn new(
        store: Arc<dyn Store>,
        leases: Option<Arc<dyn Leases>>,
        host: Arc<dyn Host>,
        options: Options,
    ) -> Arc<Self> {
        Arc::new(Self {
            context: Arc::new(Context::new(store, leases, host, options)),
            collections: Mutex::default(),
            catalog: async_lock::Mutex::new(()),
        })
    }

    /// Serves one authorized call. The future must run to its end: to cancel, fail the exchange.
    pub async fn serve(&self, request: Request, exchange: &mut dyn Exchange) -> Result<()> {
        let reply = match request {
            Request::Open { name } => {
                Reply::Collection(self.open(&name).await?.state().record.info.clone())
            }
            Request::Create { name, id, settings, header } => {
                Reply::Collection(self.create(&name, id, settings, header).await?)
            }
            Request::Drop { name, id } => self.remove(&name, id).await.map(|()| Reply::Done)?,
            Request::ChangeHeader { target, old, new } => {
                self.find(&target).await?.change_header(&target, old, new, None).await?
            }
            Request::ChangeMembers { target, old, new, members } => {
                self.find(&target).await?.change_header(&target, old, new, Some(members)).await?
            }
            Request::Admit { name, slot } => {
                Reply::Admitted(self.open(&name).await?.state().record.admission(slot))
            }
            Request::Deposit { sender, write } => self.deposit(sender, write).await?,
            Request::Fold { span, write } => self.fold(span, write).await?,
            Request::Pending { target } => Reply::Inbox(self.find(&target).await?.pending().await?),
            Request::Collect { target, header_end, from } => {
                Reply::Inbox(self.find(&target).await?.collect(&target, header_end, from).await?)
            }
            Request::Write(write) => self.write(write).await?,
            Request::Put(write) => self.store(write, Kind::Put).await?,
            Request::Change { since, write } => self.change(since, write).await?,
            Request::Rekey { target, epoch, step } => {
                self.find(&target).await?.rekey(&target, epoch, step).await?
            }
            Request::Leakage { target, tree } => {
                let reading = self.find(&target).await?.read(&target, None).await?;
                let outcome = index::contain(reading.leakage(&tree)).await;
                Reply::Leakage(reading.reclassify_storage_error(outcome).await?)
            }
            Request::Search(search) => {
                let target = &search.target;
                let reading = self.find(target).await?.read(target, search.snapshot).await?;
                let outcome = reading.search(search, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            Request::Scan { target, snapshot, from, limit } => {
                let reading = self.find(&target).await?.read(&target, snapshot).await?;
                let outcome = reading.scan(from, limit, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            Request::Successors { target, since, positions } => {
                let reading = self.find(&target).await?.read(&target, None).await?;
                let outcome = reading.successors(since, &positions, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            Request::CatchUp { target, index, since, snapshot } => {
                let reading = self.find(&target).await?.read(&target, snapshot).await?;
                let outcome = reading.catch_up(index, since, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            Request::Fetch { target, snapshot, positions } => {
                let reading = self.find(&target).await?.read(&target, Some(snapshot)).await?;
                let outcome = reading.fetch(&positions, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            Request::Follow { target, since, folds } => {
                Reply::Delta(self.follow(&target, since, folds, exchange).await?)
            }
            Request::Lookup { target, tokens } => {
                let reading = self.find(&target).await?.read(&target, None).await?;
                let outcome = reading.look_up(&target, &tokens, exchange).await;
                return reading.reclassify_storage_error(outcome).await;
            }
            _ => return Err(malformed("request")),
        };
        exchange.send(reply).await
    }

    /// Up to `limit` names of collections that sort after `after`.
    pub async fn names(&self, after: &str, limit: usize) -> Result<Vec<String>> {
        self.context.store.names(after, limit).await
    }

    /// Writes the checkpoints that are due, and unloads what is idle. Call it every second.
    pub async fn tick(&self) -> Result<()> {
        let saved = self.save_trees(self.context.options.checkpoint_after).await;
        lock(&self.collections)
            .retain(|_, collection| collection.unload_idle() || Arc::strong_count(collection) > 1);
        lock(&self.context.indexes).retain(|index| index.strong_count() > 0);
        saved.and(self.reclaim().await)
    }

    /// Saves all refinement now, and lets other servers have the trees.
    pub async fn checkpoint(&self) -> Result<()> {
        let saved = self.save_trees(Duration::ZERO).await;
        for index in self.indexes() {
            index.end_lease().await;
        }
        saved
    }

    pub fn metrics(&self) -> Metrics {
        let context = &self.context;
        let (cache_bytes, held) = (context.cache.bytes() as u64, context.cache.held());
        let (node_bytes, unsaved_bytes) = (held.nodes as u64, held.unsaved as u64);
        Metrics { cache_bytes, node_bytes, unsaved_bytes, ..*lock(&context.metrics) }
    }

    /// One failure does not keep the other trees from being saved.
    async fn save_trees(&self, older_than: Duration) -> Result<()> {
        let mut outcome = Ok(());
        for index in self.indexes() {
            outcome = outcome.and(index.save_if_older(older_than).await);
        }
        let maps: Vec<_> = lock(&self.collections).values().flat_map(|it| it.key_maps()).collect();
        for map in maps {
            outcome = outcome.and(map.save_if_older(older_than).await);
        }
        outcome
    }

    fn indexes(&self) -> Vec<Arc<index::Index>> {
        lock(&self.collections).values().flat_map(|collection| collection.indexes()).collect()
    }
}
