//! The stores, and the one place that chooses between them.

mod sqlite;

pub use sqlite::SqliteStore;

use pope_core::Result;
use pope_core::store::Store;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Where the data is.
#[derive(clap::Args, Clone)]
pub(crate) struct Location {
    /// The folder for the database and the secret file
    #[arg(long, env = "POPE_DATA", value_name = "DIR", default_value = "pope-data")]
    pub data: PathBuf,
}

/// An open store, with what the command line needs beyond the engine's trait.
pub(crate) enum Backend {
    Sqlite(Arc<SqliteStore>),
}

impl Location {
    /// Opens the store, and creates it if there is none.
    pub async fn open(&self) -> Result<Backend> {
        Ok(Backend::Sqlite(Arc::new(SqliteStore::open(&self.data)?)))
    }

    /// Opens a store that must exist, so that a mistyped path is not reported as sound and empty.
    pub async fn open_existing(&self) -> Result<Backend> {
        sqlite::existing(&self.data)?;
        self.open().await
    }

    /// Copies the store, as of one moment, into a new data folder.
    pub fn backup(&self, destination: &Path) -> Result<()> {
        sqlite::backup(&self.data, destination)
    }
}

impl Backend {
    pub fn store(&self) -> Arc<dyn Store> {
        match self {
            Self::Sqlite(store) => store.clone(),
        }
    }

    /// Checks the store's own structures, below what the engine can see.
    pub async fn verify(&self) -> Result<()> {
        match self {
            Self::Sqlite(store) => store.verify().await,
        }
    }
}
