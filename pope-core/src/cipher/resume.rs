//! What a resumable insert derives from its id, so that a repeat sends the same writes.
//!
//! An insert may resume under a later release, so none of this may change.

use super::Shuffle;
use super::schedule::InsertKey;
use crate::protocol::WriteId;
use crate::schema::PlainRows;
use blake2::Blake2bMac;
use blake2::digest::{KeyInit, Mac, consts::U32};

/// The rows that are hashed in one call, which costs more than a small row does.
const GROUP: usize = 64;

/// The secret of one resumable insert.
#[derive(Clone)]
pub struct Resume(pub(super) InsertKey);

impl Resume {
    /// The id of a window's batch.
    pub fn write_id(&self, window: u64, batch: u64) -> WriteId {
        self.0.write_id(window, batch)
    }

    /// The order in which a window's `n` rows are sent.
    pub fn shuffle(&self, window: u64, n: usize) -> Shuffle {
        Shuffle::seeded(&self.0.shuffle_seed(window), n)
    }

    /// A keyed digest of the rows that `order` names, which a rekey does not change.
    pub fn digest(&self, rows: &PlainRows, order: &[u32]) -> [u8; 32] {
        let key = self.0.digest_key();
        let mut mac = Blake2bMac::<U32>::new_from_slice(&key.0[..]).expect("32 bytes fit");
        let mut input = Vec::new();
        for group in order.chunks(GROUP) {
            input.clear();
            for row in rows.fetch(group) {
                let length = stable_len(row);
                input.extend_from_slice(&(length as u32).to_le_bytes());
                input.extend_from_slice(&row[..length]);
            }
            mac.update(&input);
        }
        mac.finalize().into_bytes().into()
    }
}

/// A row's length without its last zeros. The nulls that a rekey adds to a row are zeros at its
/// end, so this stays the same.
#[inline]
pub fn stable_len(row: &[u8]) -> usize {
    row.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
}
