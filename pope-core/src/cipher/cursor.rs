//! The cursors of pages, which an application may hand to anyone.

use super::Random;
use super::schedule::CursorKey;
use crate::protocol::varint;
use crate::{Code, Result};
use base64ct::{Base64UrlUnpadded, Encoding};
use pope_modes::aead::{self, Aead, NONCE_BYTES};

/// A cursor's length is a multiple of this before sealing, to blur that of the value inside.
const PADDING_STEP: usize = 64;

/// Seals and opens the cursors of one epoch of a collection.
pub struct CursorSealer(pub(super) CursorKey);

impl CursorSealer {
    /// Seals a cursor's state into URL-safe text that opens only for the same `query`.
    pub fn seal(&self, state: &[u8], query: &[u8], random: &dyn Random) -> Result<String> {
        let nonce: [u8; NONCE_BYTES] = random.bytes()?;
        let mut text = Vec::new();
        varint::put(&mut text, state.len() as u64);
        text.extend_from_slice(state);
        text.resize(text.len().next_multiple_of(PADDING_STEP), 0);
        let tag = Aead::new(&self.0.0, &nonce).seal(&nonce, query, &mut text);
        Ok(Base64UrlUnpadded::encode_string(&[&nonce[..], &text, &tag].concat()))
    }

    /// The state inside a cursor. Cursors come from the caller, so a bad one is `INVALID_VALUE`.
    pub fn open(&self, cursor: &str, query: &[u8]) -> Result<Vec<u8>> {
        let open = || {
            let sealed = Base64UrlUnpadded::decode_vec(cursor).ok()?;
            let (nonce, text, tag) = aead::split(&sealed)?;
            let mut text = text.to_vec();
            Aead::new(&self.0.0, nonce).open(nonce, query, &mut text, tag).then_some(())?;
            varint::take_bytes(&mut &text[..]).map(<[u8]>::to_vec)
        };
        open().ok_or_else(|| {
            Code::InvalidValue.error(
                "the cursor is damaged, from another query, or from before a rekey; \
                 start again from the first page",
            )
        })
    }
}
