//! Everything that touches a key. `docs/cryptography.md` gives the formats and the reasons.
//!
//! Each capability is a type, so that code can do only what it has been handed:
//!
//! | Type | What its holder can do |
//! | --- | --- |
//! | [`Secret`], a [`Key`] or a [`Passphrase`] | Unlock a sealed [`Header`] |
//! | [`Header`] | Make any of the following, for one epoch of a collection |
//! | [`Sealer`] | Turn plain rows into sealed rows and labels |
//! | [`Opener`] | Authenticate and read sealed rows and labels |
//! | [`CursorSealer`] | Seal and open the cursors of pages |
//! | [`CacheSealer`] | Seal and open the local indexes and pivots that an application keeps |
//! | [`Roster`] | Seal a slot for each member, given a header |
//! | [`InboxOpener`] | Read the rows that one write-only member has sent |
//! | [`Resume`] | Repeat the writes of one resumable insert |
//!
//! Whatever needs randomness is handed a [`Random`].

mod bulk;
mod cache;
mod cursor;
mod derivation;
mod header;
mod inbox;
mod key;
mod lock;
mod migrations;
mod passphrase;
mod random;
mod resume;
mod revision;
mod roster;
mod rows;
mod schedule;
mod shuffle;
mod slots;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod vectors;

pub use bulk::{Workers, run_errand};
pub use cache::{CacheEntry, CacheSealer};
pub use cursor::CursorSealer;
pub use derivation::{Derivation, Derived, Use, derive_key};
pub use header::Header;
pub use inbox::{InboxOpener, InboxRows};
pub use key::{Key, Secret, generate_key};
pub use migrations::{MigrationName, Migrations, migration_name};
pub use passphrase::Passphrase;
pub use pope_modes::block::use_host_aes;
pub use random::{Random, SystemRandom};
pub use resume::{Note, Resume, RowDigest, Subject, trimmed};
pub use revision::Revision;
pub use roster::{Access, Enrolled, Roster};
pub use rows::{Draft, Kept, Opener, RowId, RowOpener, Sealer, padded_len, row_id_after};
pub use shuffle::Shuffle;
pub use slots::Admitted;
