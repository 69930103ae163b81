//! The check that no row comes twice.

use crate::Result;
use crate::cipher::RowId;
use crate::client::link::rules::broken;
use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

/// The rows of a result so far, by 96 bits of their nonces. Among a billion rows, two share those
/// with probability under 2⁻³⁶.
#[derive(Default)]
pub(in crate::client) struct Seen(HashSet<[u32; 3], BuildHasherDefault<Mix>>);

impl Seen {
    /// Notes a row that has been authenticated.
    pub fn insert(&mut self, id: RowId) -> Result<()> {
        let (words, _) = id.as_chunks();
        let new = self.0.insert([0, 1, 2].map(|at| u32::from_le_bytes(words[at])));
        if new { Ok(()) } else { Err(broken("sent a row twice")) }
    }
}

/// Nonces are chosen by holders of the key, so a quick mix of their bytes is a safe hash.
#[derive(Default)]
struct Mix(u64);

impl Hasher for Mix {
    fn write(&mut self, bytes: &[u8]) {
        for word in bytes.as_chunks().0 {
            let product =
                (self.0 ^ u64::from(u32::from_le_bytes(*word))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            self.0 = product ^ (product >> 32);
        }
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
