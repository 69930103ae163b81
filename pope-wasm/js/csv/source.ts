import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Source } from "./types.js";

/** Part of the digest's definition: changing it would make an interrupted import start again. */
const BLOCK_BYTES = 1 << 20;

export type Bytes = Uint8Array<ArrayBuffer>;

export interface Watcher {
  signal?: AbortSignal | undefined;
  /** Sees every block in order, with the offset of its end. */
  onBlock?: (block: Bytes, end: number) => Promise<void> | void;
}

export async function readBytes(source: Source, start: number, length: number): Promise<Bytes> {
  return new Uint8Array(await source.slice(start, Math.min(start + length, source.size)).arrayBuffer());
}

export async function* readBlocks(source: Source, { signal, onBlock }: Watcher = {}): AsyncGenerator<Bytes> {
  let ahead: Promise<Bytes> | undefined;
  for (let start = 0; start < source.size; start += BLOCK_BYTES) {
    signal?.throwIfAborted();
    const block = await (ahead ?? readBytes(source, start, BLOCK_BYTES));
    ahead = start + BLOCK_BYTES < source.size ? readBytes(source, start + BLOCK_BYTES, BLOCK_BYTES) : undefined;
    // Its failure counts only if the reader gets that far.
    ahead?.catch(() => undefined);
    // The watcher's work, such as hashing on another thread, overlaps the parsing of this block.
    const watched = onBlock?.(block, start + block.length);
    yield block;
    await watched;
  }
}

/** SHA-256 of the SHA-256 of each block, because WebCrypto cannot hash a stream. */
export class Digest {
  readonly #outer = sha256.create();

  async add(block: Bytes): Promise<void> {
    // Pages served over plain HTTP have no `crypto.subtle`.
    const { subtle } = crypto as Partial<Crypto>;
    this.#outer.update(subtle ? new Uint8Array(await subtle.digest("SHA-256", block)) : sha256(block));
  }

  finish(): string {
    return bytesToHex(this.#outer.digest());
  }
}
