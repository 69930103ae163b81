//! The ciphers' passes over many rows or labels. They need no schema, so another thread can do them.
//!
//! A pass takes two inputs and gives one output. Rows are framed as in a batch.
//!
//! | Pass | Inputs | Output |
//! | --- | --- | --- |
//! | [`Pass::Seal`] | Each index's plain labels and then the tokens; rows in clear, with room for tags | The sealed rows, then their labels |
//! | [`Pass::OpenRows`] | Sealed labels; sealed rows | The rows, each decrypted in place |
//! | [`Pass::OpenLabels`] | Sealed labels of one index | Their plaintexts |

use super::schedule::{DataKey, Wiped};
use crate::limits::{KEY_TOKEN_BYTES, LABEL_TAG_BYTES};
use crate::protocol::{CollectionId, varint};
use crate::schema::Index;
use futures_util::future::BoxFuture;
use pope_modes::aead::Run;
use pope_modes::siv::Siv;
use zeroize::Zeroizing;

/// Less than this takes about as long to hand to another thread as to do.
const LEAST_ERRAND_BYTES: usize = 48 << 10;

/// Other threads, which can do passes for this one.
pub trait Workers: Send + Sync {
    /// How many of them could take an errand now.
    fn idle(&self) -> usize;

    /// Has one of them call [`run_errand`] on these parts, joined. The first part holds keys. If
    /// this gives nothing, for whatever reason, the caller does the errand itself.
    fn run(&self, errand: [&[u8]; 3]) -> BoxFuture<'static, Option<Vec<u8>>>;
}

#[derive(Clone, Copy)]
pub(super) enum Pass {
    Seal,
    OpenRows,
    OpenLabels(u8),
}

/// The keys of one epoch's rows and labels.
pub(super) struct RowKeys {
    /// All of the following, as an errand carries it.
    packed: Zeroizing<Vec<u8>>,
    pub id: CollectionId,
    pub row_key: Wiped,
    pub labels: Vec<Siv>,
    /// The bytes of one row's sealed labels, with its token.
    pub stride: usize,
}

/// Does what [`Workers::run`] was given.
pub fn run_errand(mut errand: &[u8]) -> Option<Vec<u8>> {
    let pass = match varint::take(&mut errand)? {
        0 => Pass::Seal,
        1 => Pass::OpenRows,
        index => Pass::OpenLabels((index - 2) as u8),
    };
    let keys = RowKeys::unpack(varint::take_bytes(&mut errand)?)?;
    keys.pass(pass, [varint::take_bytes(&mut errand)?, errand])
}

impl RowKeys {
    pub fn new(data: &DataKey, id: &CollectionId, indexes: &[Index], stride: usize) -> Self {
        // It must not grow, which would leave a copy behind.
        let mut packed = Zeroizing::new(Vec::with_capacity(80 * (indexes.len() + 1)));
        packed.extend_from_slice(id);
        packed.extend_from_slice(&*data.row_key(id).0);
        varint::put(&mut packed, stride as u64);
        for index in indexes {
            packed.extend_from_slice(&*data.label_key(id, index.number()).0);
            varint::put(&mut packed, index.width() as u64);
        }
        Self::unpack(&packed).expect("the keys have just been packed")
    }

    fn unpack(packed: &[u8]) -> Option<Self> {
        let (&id, rest) = packed.split_first_chunk()?;
        let (&row_key, mut rest) = rest.split_first_chunk()?;
        let (stride, mut labels) = (varint::take(&mut rest)? as usize, Vec::new());
        while let Some((key, after)) = rest.split_first_chunk() {
            rest = after;
            labels.push(Siv::new(key, varint::take(&mut rest)? as usize));
        }
        Some(Self { packed: packed.to_vec().into(), id, row_key: row_key.into(), labels, stride })
    }

    /// Into how many shares to divide a pass over so many bytes: one for this thread, and one for
    /// each worker that is worth waking.
    pub fn shares(workers: Option<&dyn Workers>, bytes: usize) -> usize {
        let most = bytes / LEAST_ERRAND_BYTES;
        workers.filter(|_| most > 1).map_or(1, |workers| most.min(workers.idle() + 1))
    }

    /// Does a pass over each share, and joins the outputs. Workers get all but the first `own`.
    pub async fn spread(
        &self,
        pass: Pass,
        shares: &[[&[u8]; 2]],
        own: usize,
        workers: Option<&dyn Workers>,
    ) -> Option<Vec<u8>> {
        let mut errands = Vec::new();
        for (number, &share) in shares.iter().enumerate() {
            errands
                .push(workers.filter(|_| number >= own).map(|to| self.delegate(pass, share, to)));
        }
        let mut joined = Vec::new();
        for (errand, &share) in errands.iter_mut().zip(shares) {
            let done = if let Some(errand) = errand { errand.await } else { None };
            let output = done.or_else(|| self.pass(pass, share))?;
            if joined.is_empty() { joined = output } else { joined.extend_from_slice(&output) }
        }
        Some(joined)
    }

    fn delegate(
        &self,
        pass: Pass,
        [first, second]: [&[u8]; 2],
        workers: &dyn Workers,
    ) -> BoxFuture<'static, Option<Vec<u8>>> {
        let mut head = Zeroizing::new(Vec::with_capacity(self.packed.len() + 32));
        let number = match pass {
            Pass::Seal => 0,
            Pass::OpenRows => 1,
            Pass::OpenLabels(index) => 2 + u64::from(index),
        };
        varint::put(&mut head, number);
        varint::put(&mut head, self.packed.len() as u64);
        head.extend_from_slice(&self.packed);
        varint::put(&mut head, first.len() as u64);
        workers.run([&head, first, second])
    }

    /// Gives nothing if what it opens is not authentic.
    pub fn pass(&self, pass: Pass, [labels, rows]: [&[u8]; 2]) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        match pass {
            Pass::OpenLabels(index) => {
                self.labels.get(usize::from(index))?.open(labels, &mut out).then_some(())?;
            }
            Pass::OpenRows => {
                out.extend_from_slice(rows);
                self.each_row(labels, &mut out, Run::open_in_place)?;
            }
            Pass::Seal => {
                let plain_stride = self.stride - self.labels.len() * LABEL_TAG_BYTES;
                let count = labels.len().checked_div(plain_stride).unwrap_or(0);
                out = vec![0; rows.len() + count * self.stride];
                let (sealed_rows, sealed_labels) = out.split_at_mut(rows.len());
                sealed_rows.copy_from_slice(rows);
                self.seal_labels(labels, count, sealed_labels);
                self.each_row(sealed_labels, sealed_rows, Run::seal_in_place)?;
            }
        }
        Some(out)
    }

    fn seal_labels(&self, mut plain: &[u8], count: usize, out: &mut [u8]) {
        let mut offset = 0;
        for cipher in &self.labels {
            let column;
            (column, plain) = plain.split_at(count * cipher.width());
            cipher.seal(column, out, self.stride, offset);
            offset += cipher.width() + LABEL_TAG_BYTES;
        }
        for (row, token) in plain.as_chunks::<KEY_TOKEN_BYTES>().0.iter().enumerate() {
            out[row * self.stride + offset..][..KEY_TOKEN_BYTES].copy_from_slice(token);
        }
    }

    /// Applies the row cipher to each row, under that row's sealed labels.
    fn each_row<'a>(
        &'a self,
        labels: &[u8],
        rows: &mut [u8],
        apply: fn(&mut Run<'a>, &mut [u8], &[u8]) -> bool,
    ) -> Option<()> {
        let (mut run, mut end, mut own) = (Run::new(&self.row_key, &self.id), 0, 0);
        while end < rows.len() {
            let mut rest = &rows[end..];
            let length = varint::take_bytes(&mut rest)?.len();
            end = rows.len() - rest.len();
            let labels = labels.get(own..own + self.stride)?;
            apply(&mut run, &mut rows[end - length..end], labels).then_some(())?;
            own += self.stride;
        }
        Some(())
    }
}
