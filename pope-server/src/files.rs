//! Files that only their owner may read.

use pope_core::{Code, Error, Result};
use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::path::Path;

/// Options that write a file, and give a new one mode 0600.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

pub fn create_private_folder(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).map_err(io_failure("create the folder", path))?;
    sync_folder(folder_of(path))
}

/// Makes the names in a folder durable.
pub fn sync_folder(path: &Path) -> Result<()> {
    if cfg!(unix) {
        File::open(path).and_then(|folder| folder.sync_all()).map_err(io_failure("sync", path))?;
    }
    Ok(())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The error for the operator. It names a path, so it is never sent to a client.
pub fn io_failure(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Code::Storage.error(format!("cannot {verb} {}: {error}", path.display()))
}
