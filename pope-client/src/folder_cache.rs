//! Keeping sealed local indexes in a folder.

use crate::IndexCache;
use futures_util::future::BoxFuture;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, io};
use tokio::task::spawn_blocking;

/// An [`IndexCache`] with a file for each entry. Several processes may share the folder, and it may
/// be deleted at any time.
#[derive(Clone, Debug)]
pub struct FolderCache(PathBuf);

impl FolderCache {
    /// The folder is made when it is first needed.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self(folder.into())
    }

    /// Writes beside the file and renames, so that a reader finds the old bytes or the new.
    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        fs::create_dir_all(&self.0)?;
        let draft =
            self.0.join(format!("{name}.{}.{}", std::process::id(), DRAFTS.fetch_add(1, Relaxed)));
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, self.0.join(name)));
        written.inspect_err(|_| drop(fs::remove_file(&draft)))
    }
}

impl IndexCache for FolderCache {
    fn get(&self, name: String, most_bytes: usize) -> BoxFuture<'static, Option<Vec<u8>>> {
        let path = self.0.join(name);
        let read = move || {
            fs::metadata(&path)
                .ok()
                .filter(|file| file.is_file() && file.len() <= most_bytes as u64)?;
            fs::read(path).ok()
        };
        Box::pin(async { spawn_blocking(read).await.ok()? })
    }

    fn set(&self, name: String, bytes: Vec<u8>) -> BoxFuture<'static, bool> {
        let cache = self.clone();
        let write = move || cache.replace(&name, &bytes).is_ok();
        Box::pin(async { spawn_blocking(write).await.unwrap_or(false) })
    }
}
