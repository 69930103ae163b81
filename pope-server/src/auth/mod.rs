//! Access tokens, and the secrets that sign them.

pub mod secrets;
pub mod token;

use pope_core::protocol::Token;
use pope_core::session::{Authority, Grant};
use pope_core::{Code, Result};
use secrets::Secrets;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Accepts the tokens signed by any secret in a file, and follows changes to that file.
pub struct Keyring {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    secrets: Secrets,
    generation: u64,
    unreadable: bool,
}

impl Keyring {
    pub fn open(path: PathBuf) -> Result<Self> {
        let secrets = Secrets::read_or_create(&path)?;
        Ok(Self { path, state: Mutex::new(State { secrets, generation: 0, unreadable: false }) })
    }

    /// Reads the file again. If it is unusable, as in the middle of an edit, nothing changes.
    pub fn reload(&self) {
        let mut state = self.state();
        let read = Secrets::read(&self.path);
        let known = std::mem::replace(&mut state.unreadable, read.is_err());
        match read {
            Ok(secrets) if secrets != state.secrets => {
                tracing::info!(secrets = secrets.all().count(), "the secret file changed");
                (state.secrets, state.generation) = (secrets, state.generation + 1);
            }
            Err(error) if !known => tracing::error!(%error, "keeping the earlier secrets"),
            _ => {}
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Authority for Keyring {
    fn authenticate(&self, token: Option<&Token>, now: u64) -> Result<Grant> {
        let Some(Token(token)) = token else {
            return Err(Code::Unauthorized
                .error("this server needs a token; make one with pope-server token"));
        };
        let verify = || token::verify(token, &self.state().secrets, now);
        // The token may be signed by a secret that was added a moment ago.
        verify().or_else(|_| {
            self.reload();
            verify()
        })
    }

    fn generation(&self) -> u64 {
        self.state().generation
    }
}
