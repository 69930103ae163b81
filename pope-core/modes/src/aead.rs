//! XChaCha20-Poly1305, with the step that depends on the nonce's first 16 bytes done once.

use chacha20::{R20, hchacha};
use zeroize::Zeroizing;

pub const NONCE_BYTES: usize = 24;
pub const TAG_BYTES: usize = 16;

type Nonce = [u8; NONCE_BYTES];
type Tag = [u8; TAG_BYTES];

/// The cipher for all nonces with one prefix.
pub struct Aead(backend::Cipher);

impl Aead {
    pub fn new(key: &[u8; 32], nonce: &Nonce) -> Self {
        let prefix = std::array::from_fn(|at| nonce[at]);
        let subkey = Zeroizing::new(hchacha::<R20>(key.into(), &prefix.into()).0);
        Self(backend::new(&subkey))
    }

    /// Encrypts in place. The nonce must start as the one given to `new` did.
    pub fn seal(&self, nonce: &Nonce, associated: &[u8], text: &mut [u8]) -> Tag {
        backend::seal(&self.0, short(nonce), associated, text).expect("the text is under 256 GiB")
    }

    /// Decrypts in place, and says whether the tag is right. If it is not, `text` is of no use.
    #[must_use]
    pub fn open(&self, nonce: &Nonce, associated: &[u8], text: &mut [u8], tag: &Tag) -> bool {
        backend::open(&self.0, short(nonce), associated, text, tag)
    }
}

/// Seals or opens one message after another under a key. Neighbours whose nonces start alike share a subkey.
pub struct Run<'a> {
    key: &'a [u8; 32],
    latest: Option<([u8; 16], Aead)>,
    /// What all the messages' associated data starts with, and then the latest one's own.
    associated: Vec<u8>,
    common: usize,
}

impl<'a> Run<'a> {
    pub fn new(key: &'a [u8; 32], common: &[u8]) -> Self {
        Self { key, latest: None, associated: common.to_vec(), common: common.len() }
    }

    /// Appends a message's plaintext to `out`, and gives its nonce if it is authentic. If it is not,
    /// what was appended is of no use.
    #[inline(never)]
    pub fn open<'s>(
        &mut self,
        sealed: &'s [u8],
        own: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<&'s Nonce> {
        let (nonce, text, tag) = split(sealed)?;
        let start = out.len();
        out.extend_from_slice(text);
        let (cipher, associated) = self.prepare(nonce, own);
        cipher.open(nonce, associated, &mut out[start..], tag).then_some(nonce)
    }

    /// Decrypts the text between a message's nonce and its tag, and says whether it is authentic.
    #[inline(never)]
    pub fn open_in_place(&mut self, message: &mut [u8], own: &[u8]) -> bool {
        split_mut(message).is_some_and(|(nonce, text, tag)| {
            let (cipher, associated) = self.prepare(nonce, own);
            cipher.open(nonce, associated, text, tag)
        })
    }

    /// Encrypts the text after a message's nonce, and says whether there was room for its tag.
    #[inline(never)]
    pub fn seal_in_place(&mut self, message: &mut [u8], own: &[u8]) -> bool {
        let Some((nonce, text, tag)) = split_mut(message) else { return false };
        let (cipher, associated) = self.prepare(nonce, own);
        *tag = cipher.seal(nonce, associated, text);
        true
    }

    #[inline(never)]
    fn prepare(&mut self, nonce: &Nonce, own: &[u8]) -> (&Aead, &[u8]) {
        let prefix = std::array::from_fn(|at| nonce[at]);
        self.latest.take_if(|(known, _)| *known != prefix);
        let (_, cipher) = self.latest.get_or_insert_with(|| (prefix, Aead::new(self.key, nonce)));
        self.associated.truncate(self.common);
        self.associated.extend_from_slice(own);
        (cipher, &self.associated)
    }
}

/// Appends a message of `length` bytes for [`Run::seal_in_place`], with its text padded by zeros.
pub fn lay_out(nonce: &Nonce, text: &[u8], length: usize, out: &mut Vec<u8>) {
    let end = out.len() + length;
    out.extend_from_slice(nonce);
    out.extend_from_slice(text);
    out.resize(end, 0);
}

fn split_mut(sealed: &mut [u8]) -> Option<(&Nonce, &mut [u8], &mut Tag)> {
    let (nonce, rest) = sealed.split_first_chunk_mut()?;
    let (text, tag) = rest.split_last_chunk_mut()?;
    Some((nonce, text, tag))
}

/// The nonce, ciphertext and tag of something sealed.
#[inline]
pub fn split(sealed: &[u8]) -> Option<(&Nonce, &[u8], &Tag)> {
    let (nonce, rest) = sealed.split_first_chunk()?;
    let (text, tag) = rest.split_last_chunk()?;
    Some((nonce, text, tag))
}

#[inline]
fn short(nonce: &Nonce) -> [u8; 12] {
    let mut short = [0; 12];
    short[4..].copy_from_slice(&nonce[16..]);
    short
}

/// ChaCha20-Poly1305 from `ring`. On x86 the `poly1305` crate spends several times a small row's
/// whole cost on preparing its vector code.
#[cfg(not(target_arch = "wasm32"))]
mod backend {
    use super::Tag;
    pub use ring::aead::LessSafeKey as Cipher;
    use ring::aead::{Aad, CHACHA20_POLY1305, Nonce, UnboundKey};

    pub fn new(key: &[u8; 32]) -> Cipher {
        Cipher::new(UnboundKey::new(&CHACHA20_POLY1305, key).expect("the key has 32 bytes"))
    }

    pub fn seal(cipher: &Cipher, nonce: [u8; 12], data: &[u8], text: &mut [u8]) -> Option<Tag> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = cipher.seal_in_place_separate_tag(nonce, Aad::from(data), text).ok()?;
        tag.as_ref().try_into().ok()
    }

    pub fn open(cipher: &Cipher, nonce: [u8; 12], data: &[u8], text: &mut [u8], tag: &Tag) -> bool {
        let nonce = Nonce::assume_unique_for_key(nonce);
        cipher.open_in_place_separate_tag(nonce, Aad::from(data), (*tag).into(), text, 0..).is_ok()
    }
}

/// ChaCha20-Poly1305 in pure Rust, so that building the module needs no C compiler.
#[cfg(target_arch = "wasm32")]
mod backend {
    use super::Tag;
    pub use chacha20poly1305::ChaCha20Poly1305 as Cipher;
    use chacha20poly1305::{AeadInOut, KeyInit};

    pub fn new(key: &[u8; 32]) -> Cipher {
        Cipher::new(key.into())
    }

    pub fn seal(cipher: &Cipher, nonce: [u8; 12], data: &[u8], text: &mut [u8]) -> Option<Tag> {
        cipher.encrypt_inout_detached(&nonce.into(), data, text.into()).ok().map(Into::into)
    }

    pub fn open(cipher: &Cipher, nonce: [u8; 12], data: &[u8], text: &mut [u8], tag: &Tag) -> bool {
        cipher.decrypt_inout_detached(&nonce.into(), data, text.into(), tag.into()).is_ok()
    }
}
