//! XChaCha20-Poly1305, with the step that depends on the nonce's first 16 bytes done once.

use super::schedule::Wiped;
use chacha20::{R20, hchacha};
use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit, Nonce};

pub const NONCE_BYTES: usize = 24;
pub const TAG_BYTES: usize = 16;

/// The cipher for all nonces with one prefix.
pub struct Aead(ChaCha20Poly1305);

impl Aead {
    pub fn new(key: &Wiped, nonce: &[u8; NONCE_BYTES]) -> Self {
        let prefix = std::array::from_fn(|at| nonce[at]);
        Self(ChaCha20Poly1305::new(&hchacha::<R20>((&**key).into(), &prefix.into())))
    }

    /// Encrypts in place and gives the tag. The nonce must start as the one given to `new` did.
    pub fn seal(&self, nonce: &[u8; NONCE_BYTES], associated: &[u8], text: &mut [u8]) -> [u8; 16] {
        let tag = self.0.encrypt_inout_detached(&short(nonce), associated, text.into());
        tag.ok().expect("the text is shorter than 256 GiB").into()
    }

    /// Decrypts in place if the tag is right.
    #[must_use]
    pub fn open(
        &self,
        nonce: &[u8; NONCE_BYTES],
        associated: &[u8],
        text: &mut [u8],
        tag: &[u8; TAG_BYTES],
    ) -> bool {
        self.0.decrypt_inout_detached(&short(nonce), associated, text.into(), tag.into()).is_ok()
    }
}

/// The nonce, ciphertext and tag of something sealed.
pub fn split(sealed: &[u8]) -> Option<(&[u8; NONCE_BYTES], &[u8], &[u8; TAG_BYTES])> {
    let (nonce, rest) = sealed.split_first_chunk()?;
    let (text, tag) = rest.split_last_chunk()?;
    Some((nonce, text, tag))
}

fn short(nonce: &[u8; NONCE_BYTES]) -> Nonce {
    let mut short = Nonce::default();
    short[4..].copy_from_slice(&nonce[16..]);
    short
}
