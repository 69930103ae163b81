//! Sealing a checkpoint's records under the tree key, so that storage shows no order.
//!
//! ```text
//! [cover], nonce, ciphertext, tag
//! ```
//!
//! That is the body of the usual envelope, whose checksum needs no key. Only the root has a cover.
//! What stays in clear must not say which rows a page holds, or where it lies in the tree. So a
//! checkpoint's pages are shuffled before they are numbered, nodes have random ids, records are
//! written in the order of their ids, and a size depends only on a rounded count.

use super::first_id;
use crate::Result;
use crate::protocol::{Bytes, Mark, TreeKey, to_bytes};
use crate::store::format::{self, damaged};
use crate::store::{Extent, TreeId};
use pope_modes::aead::{self, Aead, NONCE_BYTES, TAG_BYTES};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

/// The nonce whose keystream is the hash of a key. Records have random ones.
const NAMING: &[u8; NONCE_BYTES] = b"pope.v1 name of the tree";

/// A tree key, and the index that it is used for.
#[derive(Clone, Debug)]
pub struct Seal {
    key: TreeKey,
    epoch: u32,
    index: u8,
    hash: [u8; 32],
}

/// What a sealed tree shows without its key. The root's tag authenticates it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Cover {
    pub watermark: Extent,
    pub mark: Mark,
    /// When the tree was begun, in milliseconds since 1970.
    pub created: u64,
    /// How many node records and buffer pages the checkpoint has.
    pub nodes: u64,
    pub pages: u64,
}

#[derive(Clone, Copy)]
enum Part {
    Node,
    Page,
}

impl Cover {
    /// Reads it from the root's record, where without the key only the checksum vouches for it.
    pub fn of(root: &Bytes) -> Result<Self> {
        let body = format::unwrap(0, root, Part::Node.what())?;
        Ok(Self::split(&body)?.0)
    }

    fn split(body: &[u8]) -> Result<(Self, &[u8])> {
        postcard::take_from_bytes(body).map_err(|_| damaged(Part::Node.what()))
    }
}

impl Part {
    fn what(self) -> &'static str {
        match self {
            Self::Node => "index node",
            Self::Page => "index page",
        }
    }
}

impl Seal {
    pub fn new(key: TreeKey, epoch: u32, index: u8) -> Self {
        let mut hash = [0; 32];
        Aead::new(key.expose(), NAMING).seal(NAMING, &[], &mut hash);
        Self { key, epoch, index, hash }
    }

    /// The tree's [`TreeId::name`].
    pub fn name(&self) -> u64 {
        let start = u64::from_le_bytes(std::array::from_fn(|at| self.hash[at]));
        (start >> (64 - TreeId::NAME_BITS)).max(1)
    }

    /// A name is short enough for another key to be found that has it. The whole hash is not.
    pub fn has_key_of(&self, other: &Self) -> bool {
        self.hash == other.hash
    }

    /// A page's plaintext, with its padding.
    pub(super) fn open_page(&self, id: u64, stored: &Bytes) -> Result<Bytes> {
        self.open(Part::Page, id, &[], &format::unwrap(id, stored, Part::Page.what())?)
    }

    fn open(&self, part: Part, id: u64, cover: &[u8], sealed: &[u8]) -> Result<Bytes> {
        let (nonce, text, tag) = aead::split(sealed).ok_or_else(|| damaged(part.what()))?;
        let (mut text, place) = (text.to_vec(), self.place(part, id, cover));
        if Aead::new(self.key.expose(), nonce).open(nonce, &place, &mut text, tag) {
            Ok(text.into())
        } else {
            Err(damaged(part.what()))
        }
    }

    /// A record's associated data. The store's number for the collection changes in a copy, and
    /// the key already belongs to one collection.
    fn place(&self, part: Part, id: u64, cover: &[u8]) -> Vec<u8> {
        [&[part as u8, self.index][..], &self.epoch.to_le_bytes(), &id.to_le_bytes(), cover]
            .concat()
    }
}

/// What a sealed tree keeps in memory in order to write its checkpoints.
///
/// No record but the root's is ever changed, so an id is enough to pin its contents.
#[derive(Debug)]
pub struct Sealing {
    seal: Seal,
    random: StdRng,
    created: u64,
    last_page: u64,
    /// How many node records and pages the checkpoint has.
    nodes: u64,
    pub(super) pages: u64,
}

impl Sealing {
    pub fn new(seal: Seal, seed: [u8; 32], created: u64) -> Self {
        let mut random = StdRng::from_seed(seed);
        let last_page = first_id(random.random());
        Self { seal, random, created, last_page, nodes: 1, pages: 0 }
    }

    /// Opens the root's record, and gives its plaintext and the mark that it was saved at.
    pub(super) fn open_root(&mut self, stored: &Bytes) -> Result<(Bytes, Mark)> {
        let body = format::unwrap(0, stored, Part::Node.what())?;
        let (cover, sealed) = Cover::split(&body)?;
        let text = self.seal.open(Part::Node, 0, &body[..body.len() - sealed.len()], sealed)?;
        (self.created, self.nodes, self.pages) = (cover.created, cover.nodes, cover.pages);
        Ok((text, cover.mark))
    }

    pub(super) fn open_node(&self, id: u64, stored: &Bytes) -> Result<Bytes> {
        self.seal.open(Part::Node, id, &[], &format::unwrap(id, stored, Part::Node.what())?)
    }

    /// Draws the next ids afresh, in case the process has been resumed twice from one image.
    pub(super) fn reseed(&mut self, seed: [u8; 32]) {
        self.random = StdRng::from_seed(seed);
    }

    pub(super) fn new_node_id(&mut self) -> u64 {
        1 << 62 | self.random.random::<u64>() >> 2
    }

    /// Pages must take these in a random order. Ids that were random themselves would hide no more,
    /// and would scatter a store's writes over all of its index.
    pub(super) fn new_page_id(&mut self) -> u64 {
        self.last_page += 1;
        self.last_page
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        items.shuffle(&mut self.random);
    }

    /// Seals the concatenated parts, padded to `room` bytes.
    pub(super) fn seal_page(&mut self, id: u64, parts: &[&[u8]], room: usize) -> Bytes {
        self.close(Part::Page, id, &[], parts, room)
    }

    /// Seals a node's record, padded to `room` bytes. Only the root's has the cover.
    pub(super) fn seal_node(&mut self, id: u64, cover: &Cover, text: &[u8], room: usize) -> Bytes {
        let cover = if id == 0 { to_bytes(cover, 0) } else { Vec::new() };
        self.close(Part::Node, id, &cover, &[text], room)
    }

    /// The seal and the cover of the next checkpoint, which has so many more nodes and pages.
    pub(super) fn next_cover(
        &mut self,
        watermark: Extent,
        mark: Mark,
        nodes: i64,
        pages: i64,
    ) -> (Seal, Cover) {
        self.nodes = self.nodes.saturating_add_signed(nodes);
        self.pages = self.pages.saturating_add_signed(pages);
        let Self { created, nodes, pages, .. } = *self;
        (self.seal.clone(), Cover { watermark, mark, created, nodes, pages })
    }

    fn close(&mut self, part: Part, id: u64, cover: &[u8], parts: &[&[u8]], room: usize) -> Bytes {
        let (nonce, place): ([u8; NONCE_BYTES], _) =
            (self.random.random(), self.seal.place(part, id, cover));
        let room = room.max(parts.iter().map(|part| part.len()).sum());
        format::wrap_with(id, cover.len() + NONCE_BYTES + room + TAG_BYTES, |body| {
            body.extend_from_slice(cover);
            body.extend_from_slice(&nonce);
            let start = body.len();
            parts.iter().for_each(|part| body.extend_from_slice(part));
            body.resize(start + room, 0);
            let cipher = Aead::new(self.seal.key.expose(), &nonce);
            let tag = cipher.seal(&nonce, &place, &mut body[start..]);
            body.extend_from_slice(&tag);
        })
    }
}
