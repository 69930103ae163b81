// Node's AES, which uses the processor's instructions. WebAssembly has none, and a browser's AES cannot encrypt
// independent blocks.

import { nodeModule } from "./globals.js";

/** FIPS 197, appendix C.3: the key counts up from 0, and the block counts up in steps of 0x11. */
const EXAMPLE = "8ea2b7ca516745bfeafc49904b496089";

let agrees: boolean | undefined;

/** Whether there may be one. Loading it takes a few milliseconds, so that waits for its first use. */
export const hasHostAes = (): boolean => nodeModule("node:util") !== undefined;

/** The `HostAes` of pope-core/modes. Both arguments are views of Rust's memory. It never throws. */
export function hostAes(key: Uint8Array, blocks: Uint8Array): boolean {
  try {
    const counting = (length: number, step: number) => Uint8Array.from({ length }, (_, at) => at * step);
    // Other runtimes imitate Node's module, and need not have this mode.
    if (agrees === undefined) {
      agrees = false;
      agrees = encrypt(counting(32, 1), counting(16, 0x11))?.toString("hex") === EXAMPLE;
    }
    const encrypted = agrees ? encrypt(key, blocks) : undefined;
    if (encrypted?.length !== blocks.length) return false;
    blocks.set(encrypted);
    encrypted.fill(0);
    return true;
  } catch {
    return false;
  }
}

function encrypt(key: Uint8Array, blocks: Uint8Array): Buffer | undefined {
  const cipher = nodeModule("node:crypto")?.createCipheriv("aes-256-ecb", key, null).setAutoPadding(false);
  const encrypted = cipher?.update(blocks);
  // This frees the expanded key, and wipes it.
  cipher?.final();
  return encrypted;
}
