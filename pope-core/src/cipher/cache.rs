//! The entries of an index cache. They can be large, so they are sealed in place, a segment at a time.
//!
//! ```text
//! 16 random bytes, ciphertext, a tag for each segment
//! ```
//!
//! A segment's nonce is the random bytes and its number. Its associated data is the length of the
//! whole text and the entry's name, so no segment can be moved, dropped or taken from another entry.

use super::Random;
use super::schedule::CacheKey;
use crate::Result;
use pope_modes::aead::{Aead, NONCE_BYTES, TAG_BYTES};
use std::ops::Range;

const PREFIX_BYTES: usize = 16;
const SEGMENT_BYTES: usize = 256 << 10;

/// Seals and opens the cached local indexes of one epoch of a collection.
pub struct CacheSealer(pub(super) CacheKey);

/// An entry on its way to being sealed or opened.
pub struct CacheEntry {
    /// The random prefix, and then the text.
    bytes: Vec<u8>,
    tags: Vec<[u8; TAG_BYTES]>,
}

impl CacheEntry {
    /// An empty entry, with room for so many bytes of text.
    pub fn new(room: usize, random: &dyn Random) -> Result<Self> {
        let mut bytes =
            Vec::with_capacity(PREFIX_BYTES + room + room.div_ceil(SEGMENT_BYTES) * TAG_BYTES);
        bytes.extend_from_slice(&random.bytes::<PREFIX_BYTES>()?);
        Ok(Self { bytes, tags: Vec::new() })
    }

    /// What a cache has given back, unless no entry has that length.
    pub fn sealed(mut bytes: Vec<u8>) -> Option<Self> {
        let rest = bytes.len().checked_sub(PREFIX_BYTES)?;
        let segments = rest.div_ceil(SEGMENT_BYTES + TAG_BYTES);
        let text = rest.checked_sub(segments * TAG_BYTES)?;
        let tags = bytes.split_off(PREFIX_BYTES + text).as_chunks().0.to_vec();
        let entry = Self { bytes, tags };
        (segments > 0 && entry.segments() == segments).then_some(entry)
    }

    pub fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
    }

    pub fn segments(&self) -> usize {
        self.text().len().div_ceil(SEGMENT_BYTES)
    }

    /// The plaintext, once every segment has been opened.
    pub fn text(&self) -> &[u8] {
        &self.bytes[PREFIX_BYTES..]
    }

    /// The bytes for the cache.
    pub fn into_sealed(mut self) -> Vec<u8> {
        assert_eq!(self.tags.len(), self.segments(), "every segment is sealed before it is stored");
        self.bytes.extend_from_slice(self.tags.as_flattened());
        self.bytes
    }

    /// A segment's nonce, its associated data, and where it lies.
    fn segment(&self, name: &str, number: usize) -> ([u8; NONCE_BYTES], Vec<u8>, Range<usize>) {
        let mut nonce = [0; NONCE_BYTES];
        nonce[..PREFIX_BYTES].copy_from_slice(&self.bytes[..PREFIX_BYTES]);
        nonce[PREFIX_BYTES..].copy_from_slice(&(number as u64).to_le_bytes());
        let associated = [&(self.text().len() as u64).to_le_bytes(), name.as_bytes()].concat();
        let start = PREFIX_BYTES + number * SEGMENT_BYTES;
        (nonce, associated, start..self.bytes.len().min(start + SEGMENT_BYTES))
    }
}

impl CacheSealer {
    /// Seals the segments of a finished text, each once and in order.
    pub fn seal(&self, name: &str, entry: &mut CacheEntry, segment: usize) {
        assert_eq!(entry.tags.len(), segment, "a nonce is used once");
        let (nonce, associated, range) = entry.segment(name, segment);
        let cipher = Aead::new(&self.0.0, &nonce);
        entry.tags.push(cipher.seal(&nonce, &associated, &mut entry.bytes[range]));
    }

    /// Opens a segment, and says whether it is authentic.
    #[must_use]
    pub fn open(&self, name: &str, entry: &mut CacheEntry, segment: usize) -> bool {
        let (nonce, associated, range) = entry.segment(name, segment);
        let cipher = Aead::new(&self.0.0, &nonce);
        cipher.open(&nonce, &associated, &mut entry.bytes[range], &entry.tags[segment])
    }
}
