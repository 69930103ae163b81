//! The working keys of one epoch: they seal and open labels, rows and cursor tokens.

use super::random;
use super::schedule::{self, Wiped};
use crate::limits::{FRAME_BYTES, LABEL_TAG_BYTES, SEALED_ROW_BYTES};
use crate::protocol::{Batch, CollectionId, SealedRow, varint};
use crate::schema::{PlainRows, Schema};
use crate::{Code, Result};
use base64ct::{Base64UrlUnpadded, Encoding};
use pope_modes::Keystream;
use pope_modes::aead::{self, Aead, NONCE_BYTES, TAG_BYTES};
use pope_modes::siv::Siv;
use std::borrow::Cow;
use std::sync::Arc;

/// The bytes that sealing adds to a padded row.
const OVERHEAD: usize = NONCE_BYTES + TAG_BYTES;
/// The rows sealed together, few enough to stay in the processor's cache between passes.
const GROUP: usize = 256;
/// A token's length is a multiple of this before sealing, to blur that of the value inside.
const TOKEN_STEP: usize = 64;

/// The last 16 bytes of a row's nonce. Two authentic rows share them only if one is a copy.
pub type RowId = [u8; 16];

/// The keys of one epoch of a collection.
pub struct Keys {
    id: CollectionId,
    schema: Arc<Schema>,
    labels: Vec<Siv>,
    /// The bytes of one row's sealed labels.
    stride: usize,
    row: Wiped,
    token: Wiped,
}

impl Keys {
    pub(super) fn new(data: &Wiped, id: &CollectionId, schema: Arc<Schema>) -> Self {
        let indexes = schema.indexes().iter();
        Self {
            id: *id,
            stride: indexes.clone().map(|index| index.width() + LABEL_TAG_BYTES).sum(),
            labels: indexes
                .map(|index| {
                    Siv::new(&schedule::label_key(data, id, index.number()), index.width())
                })
                .collect(),
            row: schedule::row_key(data, id),
            token: schedule::token_key(data, id),
            schema,
        }
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.schema
    }

    /// The bytes that a plain row of this length adds to a batch, with its labels.
    #[inline]
    pub fn sealed_len(&self, plain_len: usize) -> usize {
        let sealed = padded(plain_len) + OVERHEAD;
        self.stride + sealed.ilog2() as usize / 7 + 1 + sealed
    }

    /// Seals the rows that `order` names, in that order. They must be of this epoch's schema.
    pub fn seal(&self, rows: &PlainRows, order: &[u32]) -> Result<Batch> {
        self.reseal(rows, order, &[])
    }

    /// As [`Self::seal`], but keeps the tie-breaking bits of earlier labels. `earlier` has, for each
    /// index, the plaintext labels of the rows to be sealed, or nothing. With fresh bits, two rows
    /// that changed places would be seen to tie.
    pub fn reseal(&self, rows: &PlainRows, order: &[u32], earlier: &[Vec<u8>]) -> Result<Batch> {
        Ok(self.seal_from(Keystream::new(&*random::secret()?), rows, order, earlier))
    }

    pub(super) fn seal_from(
        &self,
        mut random: Keystream,
        rows: &PlainRows,
        order: &[u32],
        earlier: &[Vec<u8>],
    ) -> Batch {
        // The rows of a batch share 16 random bytes of nonce, and count up from the other 8.
        let mut nonce = [0; NONCE_BYTES];
        random.fill(&mut nonce);
        let cipher = Aead::new(&self.row, &nonce);
        let mut labels = vec![0; order.len() * self.stride];
        let mut sealed = Vec::new();
        let (mut plain, mut associated) = (Vec::new(), self.id.to_vec());
        for (number, part) in order.chunks(GROUP).enumerate() {
            let group = rows.fetch(part);
            if number == 0 {
                let bytes = |row: &&[u8]| self.sealed_len(row.len()) - self.stride;
                let expected = group.iter().map(bytes).sum::<usize>() / group.len();
                sealed.reserve(expected.saturating_mul(order.len()).min(FRAME_BYTES));
            }
            let labels = &mut labels[number * GROUP * self.stride..][..group.len() * self.stride];
            self.seal_labels(&group, &mut random, (earlier, number * GROUP), &mut plain, labels);
            for (at, row) in group.iter().enumerate() {
                associated.truncate(self.id.len());
                associated.extend_from_slice(&labels[at * self.stride..][..self.stride]);
                let length = padded(row.len());
                varint::put(&mut sealed, (length + OVERHEAD) as u64);
                sealed.extend_from_slice(&nonce);
                let start = sealed.len();
                sealed.extend_from_slice(row);
                sealed.resize(start + length, 0);
                let tag = cipher.seal(&nonce, &associated, &mut sealed[start..]);
                sealed.extend_from_slice(&tag);
                let counter = nonce.last_chunk_mut().expect("a nonce has 24 bytes");
                *counter = u64::from_le_bytes(*counter).wrapping_add(1).to_le_bytes();
            }
        }
        Batch { labels: labels.into(), rows: sealed.into() }
    }

    fn seal_labels(
        &self,
        rows: &[&[u8]],
        random: &mut Keystream,
        (earlier, first_row): (&[Vec<u8>], usize),
        plain: &mut Vec<u8>,
        out: &mut [u8],
    ) {
        let mut offset = 0;
        for (index, cipher) in self.schema.indexes().iter().zip(&self.labels) {
            plain.resize(rows.len() * index.width(), 0);
            let kept = earlier
                .get(usize::from(index.number()))
                .and_then(|labels| labels.get(first_row * index.width()..)?.get(..plain.len()));
            match kept {
                Some(labels) => plain.copy_from_slice(labels),
                None => random.fill(plain),
            }
            for (row, label) in rows.iter().zip(plain.chunks_exact_mut(index.width())) {
                index.label(row, label);
            }
            cipher.seal(plain, out, self.stride, offset);
            offset += index.width() + LABEL_TAG_BYTES;
        }
    }

    /// Replaces `out` with the plaintexts of an index's sealed labels, back to back. One label
    /// that fails authentication fails them all.
    pub fn open_labels(&self, index: usize, sealed: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if self.labels.get(index).is_some_and(|cipher| cipher.open(sealed, out)) {
            return Ok(());
        }
        out.clear();
        Err(Code::Integrity.error("a label fails authentication: it is altered or misplaced"))
    }

    /// Appends a row to `rows` if it is authentic under its labels, and well formed.
    pub fn open_row(&self, row: SealedRow<'_>, rows: &mut PlainRows) -> Result<RowId> {
        let forged =
            || Code::Integrity.error("a row fails authentication: it is altered or misplaced");
        let (nonce, text, tag) = aead::split(row.sealed).ok_or_else(forged)?;
        // The labels of a few indexes fit on the stack.
        let mut few = [0; 160];
        let associated = match few.get_mut(..self.id.len() + row.labels.len()) {
            Some(few) => {
                few[..self.id.len()].copy_from_slice(&self.id);
                few[self.id.len()..].copy_from_slice(row.labels);
                Cow::Borrowed(&*few)
            }
            None => Cow::Owned([&self.id, row.labels].concat()),
        };
        rows.push_opened(text, |text| {
            if !Aead::new(&self.row, nonce).open(nonce, &associated, text, tag) {
                return Err(forged());
            }
            self.schema.measure_row(text)
        })?;
        Ok(std::array::from_fn(|at| nonce[8 + at]))
    }

    /// Seals a cursor's state into URL-safe text that opens only under the same `associated`.
    pub fn seal_token(&self, plain: &[u8], associated: &[u8]) -> Result<String> {
        let nonce: [u8; NONCE_BYTES] = random::random()?;
        let mut text = Vec::new();
        varint::put(&mut text, plain.len() as u64);
        text.extend_from_slice(plain);
        text.resize(text.len().next_multiple_of(TOKEN_STEP), 0);
        let tag = Aead::new(&self.token, &nonce).seal(&nonce, associated, &mut text);
        Ok(Base64UrlUnpadded::encode_string(&[&nonce[..], &text, &tag].concat()))
    }

    /// The state inside a token. Tokens come from the caller, so a bad one is `INVALID_VALUE`.
    pub fn open_token(&self, token: &str, associated: &[u8]) -> Result<Vec<u8>> {
        let open = || {
            let sealed = Base64UrlUnpadded::decode_vec(token).ok()?;
            let (nonce, text, tag) = aead::split(&sealed)?;
            let mut text = text.to_vec();
            Aead::new(&self.token, nonce).open(nonce, associated, &mut text, tag).then_some(())?;
            varint::take_bytes(&mut &text[..]).map(<[u8]>::to_vec)
        };
        open().ok_or_else(|| {
            Code::InvalidValue.error(
                "the cursor is damaged, from another query, or from before a rekey; \
                 start again from the first page",
            )
        })
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Keys(..)")
    }
}

/// A row's size class: steps of 16 bytes up to 256, then eight classes for each doubling.
#[inline]
pub(super) fn padded(length: usize) -> usize {
    let mask = (1 << ((length | 128).ilog2() - 3)) - 1;
    // The nulls that a rekey adds can take the largest row past 1 MiB, into a shortened class.
    ((length + mask) & !mask).min(SEALED_ROW_BYTES - OVERHEAD).max(length)
}
