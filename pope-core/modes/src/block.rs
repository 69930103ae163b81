//! AES-256 on many blocks: the host's where WebAssembly has been given one, or else the `aes` crate's.

use aes::cipher::array::Array;
use aes::cipher::consts::U16;
use aes::cipher::{
    BlockCipherEncBackend, BlockCipherEncClosure, BlockCipherEncrypt, BlockSizeUser, KeyInit,
    ParBlocks,
};
use aes::{Aes256Enc, Block};
use std::sync::OnceLock;
use zeroize::Zeroizing;

/// Encrypts whole blocks in place under a key, each by itself. If it cannot, it leaves them as they
/// are and gives false.
pub type HostAes = fn(key: &[u8], blocks: &mut [u8]) -> bool;

/// Fewer blocks than this are not worth the host's setting up of a key.
const LEAST_HOST_BLOCKS: usize = 128;

static HOST: OnceLock<HostAes> = OnceLock::new();

/// Has all label ciphers use the host's AES from now on. WebAssembly has no instruction for it.
pub fn use_host_aes(host: HostAes) {
    let _ = HOST.set(host);
}

pub fn has_host_aes() -> bool {
    HOST.get().is_some()
}

pub(crate) struct Aes {
    portable: Aes256Enc,
    key: Zeroizing<[u8; 32]>,
}

impl Aes {
    #[inline]
    pub fn new(key: &[u8; 32]) -> Self {
        Self { portable: Aes256Enc::new(key.into()), key: Zeroizing::new(*key) }
    }

    #[inline(never)]
    pub fn encrypt(&self, blocks: &mut [[u8; 16]]) {
        let host = HOST.get().filter(|_| blocks.len() >= LEAST_HOST_BLOCKS);
        if !host.is_some_and(|host| host(&*self.key, blocks.as_flattened_mut())) {
            self.portable.encrypt_with_backend(InBatches(Block::cast_slice_from_core_mut(blocks)));
        }
    }
}

/// Pads the last blocks to a whole batch. In WebAssembly that is quicker than encrypting them one by
/// one, which takes a second copy of the cipher.
struct InBatches<'a>(&'a mut [Block]);

impl BlockSizeUser for InBatches<'_> {
    type BlockSize = U16;
}

impl BlockCipherEncClosure for InBatches<'_> {
    fn call<B: BlockCipherEncBackend<BlockSize = U16>>(self, backend: &B) {
        let (batches, rest) = Array::slice_as_chunks_mut(self.0);
        for batch in batches {
            backend.encrypt_par_blocks_inplace(batch);
        }
        if !rest.is_empty() {
            let mut batch = ParBlocks::<B>::default();
            batch[..rest.len()].copy_from_slice(rest);
            backend.encrypt_par_blocks_inplace(&mut batch);
            rest.copy_from_slice(&batch[..rest.len()]);
        }
    }
}
