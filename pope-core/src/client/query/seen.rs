//! The check that no row comes twice.

use crate::Result;
use crate::cipher::RowId;
use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

/// The rows of a result so far, by 96 bits of their nonces. Among a billion rows, two share those
/// with probability under 2⁻³⁶.
#[derive(Default)]
pub(in crate::client) struct Seen(HashSet<[u32; 3], BuildHasherDefault<Prefix>>);

impl Seen {
    /// Notes a row that has been authenticated.
    pub fn insert(&mut self, id: RowId) -> Result<()> {
        let (words, _) = id.as_chunks();
        let new = self.0.insert([0, 1, 2].map(|at| u32::from_le_bytes(words[at])));
        if new { Ok(()) } else { Err(super::breach("sent a row twice")) }
    }
}

/// A nonce is random and chosen by a holder of the key, so its start is a good hash.
#[derive(Default)]
struct Prefix(u64);

impl Hasher for Prefix {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().map_or(self.0, |start| u64::from_le_bytes(*start));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
