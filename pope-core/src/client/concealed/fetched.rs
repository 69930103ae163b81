//! Which rows a connection has fetched through each concealed index: all that the server learns.

use crate::protocol::CollectionId;
use crate::sync::lock;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// Rows keep their positions through a rekey, so this goes by the field's name and spans epochs.
#[derive(Default)]
pub(in crate::client) struct Fetched(Mutex<BTreeMap<(CollectionId, String), Bitmap>>);

/// A word of bits for each 64 positions that have any.
type Bitmap = BTreeMap<u64, u64>;

impl Fetched {
    pub fn add(&self, collection: CollectionId, field: &str, ascending: &[u64]) {
        let mut all = lock(&self.0);
        let bitmap = all.entry((collection, field.into())).or_default();
        for near in ascending.chunk_by(|a, b| a / 64 == b / 64) {
            let bits = near.iter().fold(0, |bits, position| bits | 1 << (position % 64));
            *bitmap.entry(near[0] / 64).or_default() |= bits;
        }
    }

    pub fn count(&self, collection: CollectionId, field: &str) -> u64 {
        let all = lock(&self.0);
        let words = all.get(&(collection, field.into())).into_iter().flat_map(Bitmap::values);
        words.map(|word| u64::from(word.count_ones())).sum()
    }
}
