//! AES-256-SIV (RFC 5297) for many labels at once, with no associated data.
//!
//! AES is fast only on many independent blocks, and one label's blocks depend on each other. So
//! each step of the mode runs across a group of labels. A label is a whole number of blocks, which
//! reduces S2V to a CBC-MAC whose last block is masked by a constant of the key.

use crate::block::Aes;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The labels in a group: a multiple of every backend's parallel blocks, within the first cache. In
/// WebAssembly it is also enough to hide the cost of a call to the host's AES.
const GROUP: usize = if cfg!(target_arch = "wasm32") { 2048 } else { 128 };
/// Clears the two bits that RFC 5297 clears in a tag to make the first counter.
const COUNTER_MASK: u128 = !(1 << 63 | 1 << 31);

type Bytes16 = [u8; 16];

/// One index's label cipher.
pub struct Siv {
    mac: Aes,
    ctr: Aes,
    /// S2V's `D` xor CMAC's `K1`.
    last_mask: Zeroizing<Bytes16>,
    /// The blocks in a plaintext label.
    blocks: usize,
}

impl Siv {
    /// It is seldom called, so it is left to the caller's crate to compile, for size.
    #[inline]
    pub fn new(key: &[u8; 64], width: usize) -> Self {
        let [mac, ctr] = [0, 1].map(|half| Aes::new(&key.as_chunks().0[half]));
        let encrypt = |block: u128| {
            let mut block = [block.to_be_bytes()];
            mac.encrypt(&mut block);
            u128::from_be_bytes(block[0])
        };
        let zero = encrypt(0);
        let subkey = (zero << 1) ^ ((zero >> 127) * 0x87);
        let last_mask = Zeroizing::new((encrypt(subkey) ^ subkey).to_be_bytes());
        Self { mac, ctr, last_mask, blocks: width / 16 }
    }

    /// The bytes of a plaintext label.
    pub fn width(&self) -> usize {
        self.blocks * 16
    }

    /// Seals labels that lie back to back. Each goes `offset` bytes into its `stride` of `out`.
    pub fn seal(&self, plain: &[u8], out: &mut [u8], stride: usize, offset: usize) {
        let (plain, out) = (plain.as_chunks().0, out.as_chunks_mut().0);
        let (blocks, stride, offset) = (self.blocks, stride / 16, offset / 16);
        let (mut tags, mut pads) =
            (group(plain.len()), vec![[0; 16]; plain.len().min(GROUP * blocks)]);
        for (plain, out) in plain.chunks(GROUP * blocks).zip(out.chunks_mut(GROUP * stride)) {
            let (tags, pads) = (self.tags(plain, &mut tags), &mut pads[..plain.len()]);
            self.pads(tags, 1, pads);
            for (label, tag) in tags.iter().enumerate() {
                let (out, at) = (&mut out[label * stride + offset..][..=blocks], label * blocks);
                out[0] = *tag;
                for block in 0..blocks {
                    out[1 + block] = xor(&plain[at + block], &pads[at + block]);
                }
            }
        }
    }

    /// Replaces `out` with the plaintexts of labels that lie back to back. If any is not authentic
    /// it leaves `out` empty, and the time taken does not say which.
    #[must_use]
    pub fn open(&self, sealed: &[u8], out: &mut Vec<u8>) -> bool {
        let width = self.width();
        out.resize(sealed.len() / (width + 16) * width, 0);
        let (whole, plain) = (sealed.as_chunks().0, out.as_chunks_mut().0);
        let authentic = sealed.len().is_multiple_of(width + 16) && self.open_blocks(whole, plain);
        if !authentic {
            out.fill(0);
            out.clear();
        }
        authentic
    }

    fn open_blocks(&self, sealed: &[Bytes16], out: &mut [Bytes16]) -> bool {
        let (blocks, mut tags, mut difference) = (self.blocks, group(out.len()), 0);
        for (sealed, out) in sealed.chunks(GROUP * (blocks + 1)).zip(out.chunks_mut(GROUP * blocks))
        {
            self.pads(sealed, blocks + 1, out);
            let labels = || sealed.chunks_exact(blocks + 1);
            for (label, out) in labels().zip(out.chunks_exact_mut(blocks)) {
                out.iter_mut().zip(&label[1..]).for_each(|(out, text)| *out = xor(out, text));
            }
            for (label, tag) in labels().zip(self.tags(out, &mut tags)) {
                difference |= u128::from_ne_bytes(xor(&label[0], tag));
            }
        }
        (difference as u64 | (difference >> 64) as u64).ct_eq(&0).into()
    }

    /// The keystream of each label in a group, whose tags lie `stride` blocks apart.
    #[inline(never)]
    fn pads(&self, tags: &[Bytes16], stride: usize, pads: &mut [Bytes16]) {
        for (tag, pads) in tags.iter().step_by(stride).zip(pads.chunks_exact_mut(self.blocks)) {
            // WebAssembly has no instruction that swaps bytes, so the first counter is made without.
            pads[0] = (u128::from_ne_bytes(*tag) & COUNTER_MASK.to_be()).to_ne_bytes();
            for block in 1..pads.len() {
                pads[block] = (u128::from_be_bytes(pads[0]) + block as u128).to_be_bytes();
            }
        }
        self.ctr.encrypt(pads);
    }

    /// The tag that each message would have, which makes this a pseudorandom function. A message is
    /// padded to whole blocks with one byte 0x80 and then zeros, so its length is not fixed.
    pub fn tags_of_padded(&self, messages: &[&[u8]]) -> Vec<Bytes16> {
        let mut tags = vec![[0; 16]; messages.len()];
        let (mut inputs, mut owners) = (group(messages.len()), vec![0; messages.len().min(GROUP)]);
        for (messages, tags) in messages.chunks(GROUP).zip(tags.chunks_mut(GROUP)) {
            for start in (0..).step_by(16) {
                let mut count = 0;
                for (owner, message) in messages.iter().enumerate() {
                    let Some(rest) = message.get(start..) else { continue };
                    let block = rest.first_chunk().copied().unwrap_or_else(|| {
                        let mut last = [0; 16];
                        last[..rest.len()].copy_from_slice(rest);
                        last[rest.len()] = 0x80;
                        xor(&last, &self.last_mask)
                    });
                    (inputs[count], owners[count]) = (xor(&block, &tags[owner]), owner);
                    count += 1;
                }
                if count == 0 {
                    break;
                }
                self.mac.encrypt(&mut inputs[..count]);
                owners.iter().zip(&inputs[..count]).for_each(|(&owner, tag)| tags[owner] = *tag);
            }
        }
        tags
    }

    /// S2V of each label in a group.
    #[inline(never)]
    fn tags<'a>(&self, plain: &[Bytes16], tags: &'a mut [Bytes16]) -> &'a [Bytes16] {
        let blocks = self.blocks;
        let tags = &mut tags[..plain.len() / blocks];
        for block in 0..blocks {
            let mask = if block + 1 == blocks { *self.last_mask } else { [0; 16] };
            for (tag, label) in tags.iter_mut().zip(plain.chunks_exact(blocks)) {
                let chained = if block == 0 { mask } else { xor(tag, &mask) };
                *tag = xor(&chained, &label[block]);
            }
            self.mac.encrypt(tags);
        }
        tags
    }
}

/// Room for a block for each label of a group, if there are at most so many labels.
fn group(most: usize) -> Vec<Bytes16> {
    vec![[0; 16]; most.min(GROUP)]
}

#[inline(always)]
fn xor(a: &Bytes16, b: &Bytes16) -> Bytes16 {
    (u128::from_ne_bytes(*a) ^ u128::from_ne_bytes(*b)).to_ne_bytes()
}
