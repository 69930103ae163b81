//! The messages of a search.
//!
//! Both sides keep the same picture of a descent. It starts as slot 0, which is every label. Each
//! [`Node`] divides one slot by its pivots, and its parts take the next free slot numbers.

use super::{Batch, Bytes, Positions, Snapshot, Target, TreeRef, at_most};
use crate::limits;
use serde::{Deserialize, Serialize};

/// Names a pivot by the first 16 bytes of its sealed form, which are its tag.
pub type PivotName = [u8; limits::LABEL_TAG_BYTES];

/// Opens a descent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Search {
    pub target: Target,
    pub tree: TreeRef,
    /// The log position to read at, from an earlier [`Summary`]. By default, the newest.
    pub snapshot: Option<Snapshot>,
    /// One hint for each endpoint, in ascending order. The endpoints stay in the client.
    #[serde(deserialize_with = "at_most::<_, _, { limits::ENDPOINTS }>")]
    pub endpoints: Vec<Hint>,
    pub goal: Goal,
    /// Leaves out rows before this position, to resume a result.
    pub from: u64,
    /// How many nodes the client will still accept for each endpoint.
    pub steps: u16,
}

/// Two pivots that bracket an endpoint, where `None` is the end of the order. The same pivot twice
/// says that the endpoint lies right after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Hint {
    pub below: Option<PivotName>,
    pub above: Option<PivotName>,
}

/// What a descent is for. The endpoints cut the order into regions, one more than themselves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Goal {
    /// The rows of a range. `lower` and `upper` say which of its ends have an endpoint.
    Range { lower: bool, upper: bool, take: Option<Take> },
    /// The count of each region, with the labels that could be in more than one. Regions marked
    /// `open` are sent instead of counted, and then everything is sent as whole rows.
    Count {
        #[serde(deserialize_with = "at_most::<_, _, { limits::ENDPOINTS + 1 }>")]
        open: Vec<bool>,
    },
    /// The labels between two pivots that bracket this 1-based rank. It has no endpoints.
    Rank(u64),
}

impl Goal {
    /// Whether the client needs no snapshot kept for it, if one frame has the whole result.
    pub fn releases(&self) -> bool {
        matches!(self, Self::Range { take: Some(take), .. } if take.release)
    }
}

/// Asks for only the start of a range that has more than `most` rows: at least `least` of them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Take {
    pub direction: Direction,
    pub least: u64,
    pub most: u64,
    /// Whether the server may end the call by itself, if one frame has the whole range.
    pub release: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Direction {
    Ascending,
    Descending,
}

/// One round of the paper's Split, for all endpoints and any number of levels.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    /// Changes when the tree is replaced.
    pub tree: u64,
    /// Whether the picture starts again from slot 0.
    pub restart: bool,
    /// Parents come before their children.
    #[serde(deserialize_with = "at_most::<_, _, { limits::STEP_NODES }>")]
    pub nodes: Vec<Node>,
    /// The most labels that this step streams, over all of its frames.
    pub total: u64,
    pub labels: Labels,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// The slot that it divides.
    pub slot: u32,
    /// Whether the pivots are a leaf's sample, which the client must sort.
    pub sample: bool,
    pub pivots: Bytes,
}

/// Part of the buffers of a step's nodes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Labels {
    #[serde(deserialize_with = "at_most::<_, _, { limits::STEP_NODES }>")]
    pub runs: Vec<Run>,
    /// Whether the step ends here. Only then may a frame have no labels.
    pub last: bool,
}

/// Sealed labels from one node's buffer.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// An index into the step's nodes.
    pub node: u32,
    pub labels: Bytes,
}

/// The client's answer to one frame of a step.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Routes {
    /// To a `Step` only: for each sample, the indexes of its pivots in ascending order.
    pub orders: Bytes,
    /// To a `Step` only: for each endpoint, a varint of the undivided slot that holds it.
    pub endpoints: Bytes,
    /// For each label, a varint of the undivided slot that holds it, minus the number of the first
    /// slot that its node made.
    pub slots: Bytes,
}

/// Part of a result, in position order. It may hold rows outside the range, for the client to drop.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    /// On the first frame only.
    pub summary: Option<Summary>,
    pub positions: Positions,
    /// Where the goal needs only labels, the searched index's labels and no rows.
    pub batch: Batch,
    /// Whether the result ends here. Only then may a frame have no rows.
    pub last: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub snapshot: Snapshot,
    /// How many rows follow.
    pub total: u64,
    /// For `Count`, the rows of each region that are not sent. For `Rank`, the one count of unsent
    /// rows up to `below`.
    #[serde(deserialize_with = "at_most::<_, _, { limits::ENDPOINTS + 1 }>")]
    pub counts: Vec<u64>,
    /// A sealed pivot that the server chose by rank: the result covers only labels above it.
    pub below: Option<Bytes>,
    /// A sealed pivot that the server chose by rank: the result covers only labels up to it.
    pub above: Option<Bytes>,
    /// Whether the call ends with this frame, and so needs no `Cancel`.
    pub released: bool,
}

/// What the current tree shows of the order of the live rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leakage {
    pub rows: u64,
    pub pivots: u64,
    pub incomparable_pairs: u128,
    /// Rows in the buffers of internal nodes, which are in no bucket yet.
    pub unrouted: u64,
    /// The rows of each leaf in order, with neighbours summed to fit [`Leakage::BUCKETS`].
    #[serde(deserialize_with = "at_most::<_, _, { Leakage::BUCKETS }>")]
    pub buckets: Vec<u64>,
}

impl Leakage {
    pub const BUCKETS: usize = 512;

    /// The share of all pairs of rows whose order is hidden. With no pairs, it is 1.
    pub fn incomparable_fraction(&self) -> f64 {
        let rows = self.rows as f64;
        if self.rows < 2 {
            1.0
        } else {
            self.incomparable_pairs as f64 / (rows * (rows - 1.0) / 2.0)
        }
    }
}
