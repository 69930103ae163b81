//! A node's unsorted buffer, as a list of pages.

use std::collections::VecDeque;
use std::sync::Arc;

/// Sealed labels of one width, with the positions of their rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entries {
    pub positions: Vec<u64>,
    pub labels: Vec<u8>,
}

impl Entries {
    pub fn with_capacity(count: usize, width: usize) -> Self {
        Self { positions: Vec::with_capacity(count), labels: Vec::with_capacity(count * width) }
    }

    #[inline]
    pub fn push(&mut self, position: u64, label: &[u8]) {
        self.positions.push(position);
        self.labels.extend_from_slice(label);
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    pub fn is_empty(&self) -> bool {
        self.positions.is_empty()
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.positions.capacity() * 8 + self.labels.capacity() + 128
    }

    pub fn iter(&self, width: usize) -> impl Iterator<Item = (u64, &[u8])> {
        self.positions.iter().copied().zip(self.labels.chunks_exact(width))
    }
}

/// Where a page's entries are.
#[derive(Clone, Debug)]
pub enum Source {
    /// Still in the log: every position from the page's oldest to its newest.
    Log,
    /// Changed since the last checkpoint.
    Memory(Arc<Entries>),
    /// In the checkpoint, under the page's id.
    Stored,
}

/// A part of a buffer. It is never empty.
#[derive(Clone, Debug)]
pub struct BufferPage {
    /// Identifies the page in memory, wherever it moves and whatever is deleted from it.
    pub key: u64,
    /// Its id in the checkpoint, once it is there.
    pub id: u64,
    pub count: u32,
    /// The least and the greatest of its positions.
    pub oldest: u64,
    pub newest: u64,
    pub source: Source,
    /// A client has been asked about it, so it takes no more entries.
    pub frozen: bool,
    /// Built by the first delete that reads the page, so that later ones need not.
    pub filter: Option<Filter>,
}

impl BufferPage {
    pub(super) fn in_memory(key: u64, entries: Entries) -> Self {
        Self {
            key,
            id: 0,
            count: entries.len() as u32,
            oldest: entries.positions.iter().copied().min().unwrap_or(0),
            newest: entries.positions.iter().copied().max().unwrap_or(0),
            source: Source::Memory(Arc::new(entries)),
            frozen: false,
            filter: None,
        }
    }

    /// The memory that only a checkpoint can free.
    pub(super) fn resident(&self) -> usize {
        match &self.source {
            Source::Memory(entries) => entries.bytes(),
            Source::Log | Source::Stored => 0,
        }
    }
}

/// A blocked Bloom filter of a page's positions, at about 12 bits each.
#[derive(Clone, Debug)]
pub struct Filter(Arc<[u64]>);

impl Filter {
    pub fn new(positions: &[u64]) -> Self {
        let mut words = vec![0; positions.len() / 5 + 1];
        for &position in positions {
            let (word, bits) = Self::probe(position, words.len());
            words[word] |= bits;
        }
        Self(words.into())
    }

    pub fn may_hold(&self, position: u64) -> bool {
        let (word, bits) = Self::probe(position, self.0.len());
        self.0[word] & bits == bits
    }

    fn probe(position: u64, words: usize) -> (usize, u64) {
        let product = u128::from(position ^ 0x5555_5555_5555_5555) * 0x9e37_79b9_7f4a_7c15;
        let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (1..=5).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63));
        ((((hash >> 36) * words as u64) >> 28) as usize, bits)
    }
}

#[derive(Debug, Default)]
pub struct Buffer {
    pub pages: VecDeque<BufferPage>,
    pub count: u64,
}

impl Buffer {
    pub(super) fn add(&mut self, page: BufferPage) {
        // Most buffers are small leaves with one page.
        if self.pages.capacity() == 0 {
            self.pages.reserve_exact(1);
        }
        self.count += u64::from(page.count);
        self.pages.push_back(page);
    }

    /// Pages are streamed and answered from the front, so the search is short.
    pub(super) fn find(&self, key: u64) -> Option<usize> {
        self.pages.iter().position(|page| page.key == key)
    }
}
