//! Naming a moment of a collection, so that a later call can read at it.

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A position in the log: how many rows have been appended, and how many deleted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub rows: u64,
    pub deletes: u64,
    /// Says which history the counts belong to. Only a connection with [`V2`](super::V2) gets one.
    pub mark: Option<Mark>,
}

/// A point in one history of a collection.
///
/// A store that is restored from a backup gives the positions that it lost to other rows, so counts
/// alone do not say what a log holds. A mark does: every store that *holds* a mark has had the same
/// writes and catalog changes up to it. The default mark comes before all changes, so every
/// collection holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The catalog entry's version, plus the rows appended and deleted. Each change raises it.
    pub step: u64,
    /// The random name of the unbroken run of one writer's changes that reached that step. A writer
    /// never uses a name twice for one step.
    #[serde(with = "postcard::fixint::le")]
    pub branch: u64,
}

/// Set in `rows` on the wire when a mark follows the counts. Version 1 never sets it.
const MARKED: u64 = 1 << 63;

impl Serialize for Snapshot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.mark {
            Some(mark) => (self.rows | MARKED, self.deletes, mark).serialize(serializer),
            None => (self.rows & !MARKED, self.deletes).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Snapshot {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(3, SnapshotFields)
    }
}

struct SnapshotFields;

impl<'de> Visitor<'de> for SnapshotFields {
    type Value = Snapshot;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a snapshot")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Snapshot, A::Error> {
        let short = || A::Error::custom("a snapshot is cut short");
        let rows: u64 = fields.next_element()?.ok_or_else(short)?;
        let deletes = fields.next_element()?.ok_or_else(short)?;
        let mark = match rows & MARKED {
            0 => None,
            _ => Some(fields.next_element()?.ok_or_else(short)?),
        };
        Ok(Snapshot { rows: rows & !MARKED, deletes, mark })
    }
}
