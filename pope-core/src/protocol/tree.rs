//! Naming the tree that a request is for.

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::sync::Arc;
use zeroize::Zeroizing;

/// The key under which the server stores one index's tree. It opens no label and no row.
///
/// Clones share one copy, which is wiped when the last is dropped. It stays out of `Debug`.
#[derive(Clone, PartialEq)]
pub struct TreeKey(Arc<Zeroizing<[u8; 32]>>);

impl TreeKey {
    pub fn new(bytes: &[u8; 32]) -> Self {
        Self(Arc::new(Zeroizing::new(*bytes)))
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl std::fmt::Debug for TreeKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TreeKey(..)")
    }
}

/// One of an index's trees: the one that is sealed under a key, or else the clear one.
#[derive(Clone, Debug, PartialEq)]
pub struct TreeRef {
    pub index: u8,
    /// Only a server with [`V2`](super::V2) can read one.
    pub key: Option<TreeKey>,
}

impl TreeRef {
    pub fn clear(index: u8) -> Self {
        Self { index, key: None }
    }
}

/// Set in `index` on the wire when a key follows. Version 1 never sets it.
const KEYED: u8 = 1 << 7;

impl Serialize for TreeRef {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.key {
            Some(key) => (self.index | KEYED, key.expose()).serialize(serializer),
            None => (self.index & !KEYED,).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for TreeRef {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, TreeFields)
    }
}

struct TreeFields;

impl<'de> Visitor<'de> for TreeFields {
    type Value = TreeRef;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a tree")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<TreeRef, A::Error> {
        let short = || A::Error::custom("a tree's name is cut short");
        let index: u8 = fields.next_element()?.ok_or_else(short)?;
        let key = match index & KEYED {
            0 => None,
            _ => Some(TreeKey::new(&Zeroizing::new(fields.next_element()?.ok_or_else(short)?))),
        };
        Ok(TreeRef { index: index & !KEYED, key })
    }
}
