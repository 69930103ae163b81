//! The whole key schedule. Every arrow is HKDF-SHA-256.
//!
//! ```text
//! master key    + header's nonce -> header key, key check
//! data key      + collection id  -> row key, token key, a label key for each index
//! resume secret + insert's id    -> digest key, write ids, shuffle seeds
//! ```
//!
//! These strings are part of the stored format. None is the start of another.

use crate::protocol::{CollectionId, WriteId};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

/// Secret bytes, wiped on drop.
pub type Wiped<const N: usize = 32> = Zeroizing<[u8; N]>;

pub fn header_key(master: &Wiped, nonce: &[u8]) -> Wiped {
    derive(master, nonce, "header key", &[])
}

pub fn key_check(master: &Wiped, nonce: &[u8]) -> [u8; 16] {
    *derive(master, nonce, "key check", &[])
}

pub fn row_key(data: &Wiped, id: &CollectionId) -> Wiped {
    derive(data, id, "row key", &[])
}

pub fn token_key(data: &Wiped, id: &CollectionId) -> Wiped {
    derive(data, id, "token key", &[])
}

pub fn label_key(data: &Wiped, id: &CollectionId, index: u8) -> Wiped<64> {
    derive(data, id, "label key", &[index])
}

pub fn insert_key(resume: &Wiped, insert_id: &str) -> Wiped {
    derive(resume, &[], "insert key", insert_id.as_bytes())
}

pub fn digest_key(insert: &Wiped) -> Wiped {
    derive(insert, &[], "digest key", &[])
}

pub fn write_id(insert: &Wiped, window: u64, batch: u64) -> WriteId {
    *derive(insert, &[], "write id", [window, batch].map(u64::to_le_bytes).as_flattened())
}

pub fn shuffle_seed(insert: &Wiped, window: u64) -> Wiped {
    derive(insert, &[], "shuffle seed", &window.to_le_bytes())
}

fn derive<const N: usize>(key: &Wiped, salt: &[u8], purpose: &str, detail: &[u8]) -> Wiped<N> {
    let mut derived = Zeroizing::new([0; N]);
    Hkdf::<Sha256>::new(Some(salt), &key[..])
        .expand_multi_info(&[b"pope.v1 ", purpose.as_bytes(), detail], &mut derived[..])
        .expect("HKDF can give 64 bytes");
    derived
}
