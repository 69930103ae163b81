//! Everything that touches a key. `docs/cryptography.md` gives the formats and the reasons.

mod header;
mod key;
mod keys;
mod passphrase;
mod random;
mod resume;
mod schedule;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod vectors;

pub use header::Header;
pub use key::{Key, Secret};
pub use keys::{Keys, RowId};
pub use passphrase::Passphrase;
pub use random::{Shuffle, permutation, random};
pub use resume::{Resume, stable_len};
