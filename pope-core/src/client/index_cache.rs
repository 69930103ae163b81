//! The application's store for what a connection knows of an index, and the sealing of its entries.

use super::concealed::feed::Source;
use crate::cipher::{CacheEntry, CacheSealer};
use futures_util::future::{BoxFuture, Either, select};
use std::sync::Arc;
use std::time::Duration;

/// Somewhere to keep sealed local indexes and pivots between runs. Nothing that it gives back is trusted.
///
/// A name is letters, digits and `-`. A query waits for these calls, up to the connection's timeout.
pub trait IndexCache: Send + Sync + 'static {
    /// The bytes that were last set under a name. A failure counts as there being none, and so do
    /// more than `most_bytes`, which need not be read.
    fn get(&self, name: String, most_bytes: usize) -> BoxFuture<'static, Option<Vec<u8>>>;

    /// Replaces the bytes under a name, and says whether it did. A failure fails no query.
    fn set(&self, name: String, bytes: Vec<u8>) -> BoxFuture<'static, bool>;
}

#[derive(Clone)]
pub(super) struct Cache {
    pub store: Arc<dyn IndexCache>,
    pub timeout: Duration,
}

/// One of an index's entries.
#[derive(Clone, Copy)]
pub(super) enum Part {
    /// A copy of a concealed index.
    Whole,
    /// What has changed since that copy.
    Changes,
    /// The known pivots of a tree.
    Pivots,
}

impl Cache {
    /// An entry, unless it is missing, damaged, another's, or much larger than `memory`.
    pub async fn read(&self, source: Source<'_>, part: Part, memory: usize) -> Option<CacheEntry> {
        let name = part.name(source);
        let getting = self.store.get(name.clone(), memory.saturating_add(1 << 10));
        let mut entry = CacheEntry::sealed(self.patiently(source, getting).await??)?;
        let sealer = sealer(source);
        for segment in 0..entry.segments() {
            sealer.open(&name, &mut entry, segment).then_some(())?;
            source.link.pause().await;
        }
        Some(entry)
    }

    /// Seals an entry and stores it, or with none empties it. Says whether that worked.
    pub async fn write(&self, source: Source<'_>, part: Part, entry: Option<CacheEntry>) -> bool {
        let (name, mut bytes) = (part.name(source), Vec::new());
        if let Some(mut entry) = entry {
            let sealer = sealer(source);
            for segment in 0..entry.segments() {
                sealer.seal(&name, &mut entry, segment);
                source.link.pause().await;
            }
            bytes = entry.into_sealed();
        }
        self.patiently(source, self.store.set(name, bytes)).await == Some(true)
    }

    async fn patiently<T>(&self, source: Source<'_>, call: BoxFuture<'static, T>) -> Option<T> {
        match select(call, source.link.platform().sleep(self.timeout)).await {
            Either::Left((outcome, _)) => Some(outcome),
            Either::Right(_) => None,
        }
    }
}

impl Part {
    /// The name is the same in every key epoch, so that an entry replaces the one from before a rekey.
    fn name(self, source: Source<'_>) -> String {
        let id = u128::from_be_bytes(source.opened.target.id);
        let part = match self {
            Self::Whole => "whole",
            Self::Changes => "changes",
            Self::Pivots => "pivots",
        };
        format!("pope-{id:032x}-{}-{part}", source.index.number())
    }
}

fn sealer(source: Source<'_>) -> CacheSealer {
    source.opened.header.cache_sealer(&source.opened.target.id)
}
