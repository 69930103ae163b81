//! Writing postcard into a vector of the exact size.

use postcard::ser_flavors::Flavor;
use serde::Serialize;

/// Counts bytes, and keeps them if it has somewhere to. Both passes use it, so that the code which
/// writes each message is compiled once.
struct Sink {
    size: usize,
    bytes: Option<Vec<u8>>,
}

impl Flavor for Sink {
    type Output = Self;

    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.try_extend(&[byte])
    }

    fn try_extend(&mut self, more: &[u8]) -> postcard::Result<()> {
        self.size += more.len();
        if let Some(bytes) = &mut self.bytes {
            bytes.extend_from_slice(more);
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<Self> {
        Ok(self)
    }
}

/// Serializes a message, with room for `spare` more bytes.
pub(crate) fn to_bytes<M: Serialize>(message: &M, spare: usize) -> Vec<u8> {
    let pass = |bytes| match postcard::serialize_with_flavor(message, Sink { size: 0, bytes }) {
        Ok(sink) => sink,
        Err(_) => unreachable!("postcard can encode every message"),
    };
    let Sink { size, .. } = pass(None);
    pass(Some(Vec::with_capacity(size + spare))).bytes.unwrap_or_default()
}
