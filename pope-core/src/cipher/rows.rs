//! Sealing and opening rows and their labels.

use super::Random;
use super::bulk::{Pass, RowKeys, Workers};
use super::schedule::DataKey;
use crate::limits::{FRAME_BYTES, KEY_TOKEN_BYTES, LABEL_TAG_BYTES, SEALED_ROW_BYTES};
use crate::protocol::{Batch, Bytes, CollectionId, SealedRow, varint};
use crate::schema::{Index, PlainRows, Schema};
use crate::{Code, Error, Result};
use pope_modes::Keystream;
use pope_modes::aead::{self, NONCE_BYTES, TAG_BYTES};
use pope_modes::block::has_host_aes;
use pope_modes::siv::Siv;
use std::ops::Range;
use std::sync::Arc;

/// The bytes that sealing adds to a padded row.
const OVERHEAD: usize = NONCE_BYTES + TAG_BYTES;
/// The rows laid out together, few enough to stay in the processor's cache between passes.
const GROUP: usize = 256;
/// Where a nonce has its row's id. Its other 96 bits are drawn afresh for every batch, so a row
/// that is sealed again under the same id still gets another nonce.
const ID_IN_NONCE: Range<usize> = 8..20;

/// A row's identity, which is part of its nonce. Two authentic rows share it only if they are the
/// same row.
pub type RowId = [u8; 12];

/// The id of the row that comes `places` after `first` in a run of new rows.
pub fn row_id_after(mut first: RowId, places: u32) -> RowId {
    let counter = first.last_chunk_mut().expect("an id has 12 bytes");
    *counter = u32::from_le_bytes(*counter).wrapping_add(places).to_le_bytes();
    first
}

/// A plain row's size class, which is all that the server may learn of its length: steps of 16
/// bytes up to 256, then eight classes for each doubling.
#[inline]
pub fn padded_len(plain_len: usize) -> usize {
    let mask = (1 << ((plain_len | 128).ilog2() - 3)) - 1;
    // The nulls that a rekey adds can take the largest row past 1 MiB, into a shortened class.
    ((plain_len + mask) & !mask).min(SEALED_ROW_BYTES - OVERHEAD).max(plain_len)
}

/// What rows keep when they are sealed more than once, in the order of sealing.
#[derive(Clone, Copy, Default)]
pub struct Kept<'a> {
    /// Each row's id, so that a reader notices a server that holds on to both copies. The ids must
    /// differ from each other. Rows without one get a new one.
    pub ids: &'a [RowId],
    /// For each index, the rows' plaintext labels, or nothing. Their tie-breaking bits are kept:
    /// with fresh bits, two rows that changed places would be seen to tie.
    pub labels: &'a [Vec<u8>],
}

/// Seals rows for one epoch of a collection, and offers no way to open one.
pub struct Sealer(Ciphers);

/// Opens the rows and labels of one epoch of a collection, and offers no way to seal one.
pub struct Opener(Ciphers);

struct Ciphers {
    schema: Arc<Schema>,
    keys: RowKeys,
    /// Makes the tokens of primary keys, if the schema has one.
    tokens: Option<Siv>,
}

/// Rows that are ready to be sealed: the inputs of [`Pass::Seal`].
pub struct Draft {
    labels: Vec<u8>,
    rows: Vec<u8>,
}

impl Ciphers {
    fn new(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self {
            keys: RowKeys::new(data, id, schema.indexes(), schema.settings(0).stride()),
            tokens: schema.primary_key().map(|_| Siv::new(&data.identity_key(id).0, 0)),
            schema,
        }
    }

    /// For the rows of an inbox.
    fn unlabelled(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self { keys: RowKeys::new(data, id, &[], 0), tokens: None, schema }
    }
}

impl Draft {
    fn inputs(&self) -> [&[u8]; 2] {
        [&self.labels, &self.rows]
    }

    fn batch(&self, sealed: Option<Vec<u8>>) -> Batch {
        let mut rows = Bytes::from(sealed.expect("a draft has room for each row's tag"));
        Batch { labels: rows.split_off(self.rows.len()), rows }
    }
}

impl Sealer {
    pub(super) fn unlabelled(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self(Ciphers::unlabelled(data, id, schema))
    }

    pub(super) fn new(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self(Ciphers::new(data, id, schema))
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.0.schema
    }

    /// The bytes that a plain row of this length adds to a batch, with its labels.
    #[inline]
    pub fn sealed_len(&self, plain_len: usize) -> usize {
        let sealed = padded_len(plain_len) + OVERHEAD;
        self.0.keys.stride + sealed.ilog2() as usize / 7 + 1 + sealed
    }

    /// The token of each primary key. There are none if the schema has no primary key.
    pub fn tokens(&self, keys: &[&[u8]]) -> Vec<[u8; KEY_TOKEN_BYTES]> {
        self.0.tokens.as_ref().map_or(Vec::new(), |cipher| cipher.tags_of_padded(keys))
    }

    /// Seals the rows that `order` names, in that order. They must be of this epoch's schema.
    pub fn seal(&self, rows: &PlainRows, order: &[u32], random: &dyn Random) -> Result<Batch> {
        self.seal_keeping(rows, order, Kept::default(), random)
    }

    /// As [`Self::seal`], for rows that have been sealed before or may be sealed again.
    pub fn seal_keeping(
        &self,
        rows: &PlainRows,
        order: &[u32],
        kept: Kept<'_>,
        random: &dyn Random,
    ) -> Result<Batch> {
        Ok(self.seal_draft(&self.draft(rows, order, kept, random)?))
    }

    pub(super) fn seal_draft(&self, draft: &Draft) -> Batch {
        draft.batch(self.0.keys.pass(Pass::Seal, draft.inputs()))
    }

    /// Seals a draft on another thread if it is large and one is idle, or else on this one.
    pub async fn seal_on(&self, draft: Draft, workers: Option<&dyn Workers>) -> Batch {
        let own = usize::from(RowKeys::shares(workers, draft.rows.len()) == 1);
        draft.batch(self.0.keys.spread(Pass::Seal, &[draft.inputs()], own, workers).await)
    }

    /// The first half of [`Self::seal_keeping`], which needs the schema and draws all that is random.
    pub fn draft(
        &self,
        rows: &PlainRows,
        order: &[u32],
        kept: Kept<'_>,
        random: &dyn Random,
    ) -> Result<Draft> {
        Ok(self.draft_from(Keystream::new(&*random.secret()?), rows, order, kept))
    }

    pub(super) fn draft_from(
        &self,
        mut stream: Keystream,
        rows: &PlainRows,
        order: &[u32],
        kept: Kept<'_>,
    ) -> Draft {
        let Ciphers { keys, schema, tokens } = &self.0;
        let indexes = &schema.indexes()[..keys.labels.len()];
        let mut nonce = [0; NONCE_BYTES];
        stream.fill(&mut nonce);
        let first_id = std::array::from_fn(|at| nonce[ID_IN_NONCE.start + at]);
        let mut labels = vec![0; order.len() * (keys.stride - indexes.len() * LABEL_TAG_BYTES)];
        let mut framed = Vec::new();
        for (first, part) in (0..).step_by(GROUP).zip(order.chunks(GROUP)) {
            let (group, mut column) = (rows.fetch(part), 0);
            for index in indexes {
                let (width, earlier) =
                    (index.width(), kept.labels.get(usize::from(index.number())));
                let plain = &mut labels[column + first * width..][..group.len() * width];
                match earlier.and_then(|labels| labels.get(first * width..)?.get(..plain.len())) {
                    Some(labels) => plain.copy_from_slice(labels),
                    None => stream.fill(plain),
                }
                for (row, label) in group.iter().zip(plain.chunks_exact_mut(width)) {
                    index.label(row, label);
                }
                column += order.len() * width;
            }
            if let (Some(key), Some(_)) = (&schema.key, tokens) {
                let mut words = [[0; 8]; GROUP];
                let keys = group.iter().zip(&mut words).map(|(row, word)| key.key_of(row, word));
                let tokens = self.tokens(&keys.collect::<Vec<_>>());
                labels[column + first * KEY_TOKEN_BYTES..][..group.len() * KEY_TOKEN_BYTES]
                    .copy_from_slice(tokens.as_flattened());
            }
            if first == 0 {
                let room: usize = group.iter().map(|row| self.sealed_len(row.len())).sum();
                framed.reserve((room / group.len()).saturating_mul(order.len()).min(FRAME_BYTES));
            }
            for (place, row) in (first..).zip(group) {
                let id = kept.ids.get(place).copied();
                let id = id.unwrap_or_else(|| row_id_after(first_id, place as u32));
                nonce[ID_IN_NONCE].copy_from_slice(&id);
                let length = padded_len(row.len()) + OVERHEAD;
                varint::put(&mut framed, length as u64);
                aead::lay_out(&nonce, row, length, &mut framed);
            }
        }
        Draft { labels, rows: framed }
    }
}

impl Opener {
    pub(super) fn unlabelled(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self(Ciphers::unlabelled(data, id, schema))
    }

    pub(super) fn new(data: &DataKey, id: &CollectionId, schema: Arc<Schema>) -> Self {
        Self(Ciphers::new(data, id, schema))
    }

    pub fn schema(&self) -> &Arc<Schema> {
        &self.0.schema
    }

    /// Replaces `out` with the plaintexts of an index's sealed labels, back to back. One label
    /// that fails authentication fails them all.
    pub fn open_labels(&self, index: usize, sealed: &[u8], out: &mut Vec<u8>) -> Result<()> {
        if self.0.keys.labels.get(index).is_some_and(|cipher| cipher.open(sealed, out)) {
            return Ok(());
        }
        out.clear();
        Err(forged("label"))
    }

    /// As [`Self::open_labels`], with a share of them on each idle worker.
    pub async fn open_many_labels(
        &self,
        index: &Index,
        sealed: &[u8],
        workers: Option<&dyn Workers>,
    ) -> Result<Vec<u8>> {
        // The host's AES is quicker than handing labels over.
        let (workers, width) =
            (workers.filter(|_| !has_host_aes()), index.width() + LABEL_TAG_BYTES);
        let each = (sealed.len() / width / RowKeys::shares(workers, sealed.len()) + 1) * width;
        let shares: Vec<_> = sealed.chunks(each).map(|labels| [labels, &[]]).collect();
        let opened = self.0.keys.spread(Pass::OpenLabels(index.number()), &shares, 1, workers);
        opened.await.ok_or_else(|| forged("label"))
    }

    /// Appends all the rows of a batch that has been parsed, as [`RowOpener::open`] would, and gives
    /// their ids. A share of them goes to each idle worker.
    pub async fn open_many_rows(
        &self,
        batch: &Batch,
        rows: &mut PlainRows,
        workers: Option<&dyn Workers>,
    ) -> Result<Vec<RowId>> {
        let shares = self.divide(batch, RowKeys::shares(workers, batch.rows.len()));
        let opened = self.0.keys.spread(Pass::OpenRows, &shares, 1, workers).await;
        let opened = opened.ok_or_else(|| forged("row"))?;
        rows.grow_to(opened.len());
        let (mut rest, mut ids) = (&opened[..], Vec::new());
        while let Some((nonce, text, _)) = varint::take_bytes(&mut rest).and_then(aead::split) {
            rows.push(&text[..self.0.schema.measure_row(text)?]);
            ids.push(id_in(nonce));
        }
        Ok(ids)
    }

    /// A batch in shares of whole rows, of about the same size.
    fn divide<'a>(&self, batch: &'a Batch, count: usize) -> Vec<[&'a [u8]; 2]> {
        let (mut labels, mut rows, mut shares) = (&batch.labels[..], &batch.rows[..], Vec::new());
        for left in (1..count).rev() {
            let (mut rest, mut label_bytes) = (rows, 0);
            while rest.len() > batch.rows.len() / count * left
                && varint::take_bytes(&mut rest).is_some()
            {
                label_bytes += self.0.keys.stride;
            }
            let (own, later) = labels.split_at(label_bytes.min(labels.len()));
            shares.push([own, &rows[..rows.len() - rest.len()]]);
            (labels, rows) = (later, rest);
        }
        shares.push([labels, rows]);
        shares
    }

    /// As [`RowOpener::open`], for a single row.
    pub fn open_row(&self, row: SealedRow<'_>, rows: &mut PlainRows) -> Result<RowId> {
        self.rows().open(row, rows)
    }

    pub fn rows(&self) -> RowOpener<'_> {
        let Ciphers { keys, schema, .. } = &self.0;
        RowOpener { run: aead::Run::new(&keys.row_key, &keys.id), schema }
    }
}

/// Opens one row after another, which is quickest for rows that were sealed together.
pub struct RowOpener<'a> {
    run: aead::Run<'a>,
    schema: &'a Schema,
}

impl RowOpener<'_> {
    /// Appends a row to `rows` if it is authentic under its labels, and well formed.
    pub fn open(&mut self, row: SealedRow<'_>, rows: &mut PlainRows) -> Result<RowId> {
        let mut id = RowId::default();
        rows.push_opened(|bytes| {
            let start = bytes.len();
            id = id_in(self.run.open(row.sealed, row.labels, bytes).ok_or_else(|| forged("row"))?);
            self.schema.measure_row(&bytes[start..])
        })?;
        Ok(id)
    }
}

fn id_in(nonce: &[u8; NONCE_BYTES]) -> RowId {
    nonce[ID_IN_NONCE].try_into().unwrap_or_default()
}

fn forged(what: &str) -> Error {
    Code::Integrity.error(format!("a {what} fails authentication: it is altered or misplaced"))
}
