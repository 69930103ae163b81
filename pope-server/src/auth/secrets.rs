//! The secret file: one secret a line. The first signs, and all of them verify.

use crate::files::{self, io_failure};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use pope_core::{Code, Result};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;

/// RFC 7518 asks for a key at least as long as the hash.
const SECRET_BYTES: usize = 32;
const FILE_BYTES: u64 = 64 << 10;

/// Never empty. A secret is the bytes of its line, as a JWT library would take a string.
#[derive(PartialEq)]
pub struct Secrets(Vec<String>);

impl Secrets {
    pub fn read(path: &Path) -> Result<Self> {
        let mut text = String::new();
        File::open(path)
            .and_then(|file| file.take(FILE_BYTES + 1).read_to_string(&mut text))
            .map_err(io_failure("read the secret file", path))?;
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        let secrets: Vec<_> = lines.map(String::from).collect();
        let short = secrets.iter().any(|secret| secret.len() < SECRET_BYTES);
        if secrets.is_empty() || short || text.len() as u64 > FILE_BYTES {
            return Err(Code::InvalidValue.error(format!(
                "{} must hold one secret a line, each of at least 32 characters, in at most 64 KiB",
                path.display()
            )));
        }
        Ok(Self(secrets))
    }

    pub fn read_or_create(path: &Path) -> Result<Self> {
        if !path.exists() {
            files::create_private_folder(files::folder_of(path))?;
            // A link never replaces a file, so processes that start together agree on one secret.
            Self(vec![generate()]).publish(path, |draft| match fs::hard_link(draft, path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                Err(_) if !path.exists() => fs::rename(draft, path),
                outcome => outcome,
            })?;
            tracing::info!(path = %path.display(), "wrote a new secret file");
        }
        #[cfg(unix)]
        if fs::metadata(path)
            .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o007 != 0)
        {
            tracing::warn!(path = %path.display(), "every user can open the secret file; chmod 600 it");
        }
        Self::read(path)
    }

    pub fn signing(&self) -> &[u8] {
        self.0[0].as_bytes()
    }

    pub fn all(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(String::as_bytes)
    }

    /// Puts a new secret first.
    pub fn rotate(&mut self) {
        self.0.insert(0, generate());
    }

    /// Keeps only the first secret.
    pub fn retire(&mut self) {
        self.0.truncate(1);
    }

    /// Replaces the file in one step. It keeps its owner, so that a server can still read what
    /// root has rotated.
    pub fn write(&self, path: &Path) -> Result<()> {
        self.publish(path, |draft| {
            #[cfg(unix)]
            if let Ok(old) = fs::metadata(path) {
                use std::os::unix::fs::{MetadataExt, chown};
                chown(draft, Some(old.uid()), Some(old.gid()))?;
            }
            fs::rename(draft, path)
        })
    }

    fn publish(&self, path: &Path, place: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
        let draft = path.with_added_extension(&generate()[..12]);
        let written = files::private().create_new(true).open(&draft).and_then(|mut file| {
            writeln!(file, "{}", self.0.join("\n"))?;
            file.sync_all()?;
            place(&draft)
        });
        let _ = fs::remove_file(&draft);
        written.map_err(io_failure("write the secret file", path))?;
        files::sync_folder(files::folder_of(path))
    }
}

fn generate() -> String {
    BASE64_URL_SAFE_NO_PAD.encode(crate::host::random())
}
