// How an import hands rows to `insertMany` in bulk. It is no part of the public API.

import type { EncodedColumn } from "./encode.js";

/** Registered, because each entry of the package has its own copy of this module. */
export const BATCHES: unique symbol = Symbol.for("pope-wasm.batches");

/** So many rows that an `Encoder` has already written. */
export interface EncodedRows {
  length: number;
  encoded: Uint8Array;
}

export type RowBatch<Row> = Row[] | EncodedRows;

/** An async iterable of rows that can give the same rows in batches, without a promise for each. */
export interface Batched<Row> extends AsyncIterable<Row> {
  [BATCHES](columns: readonly EncodedColumn[]): AsyncIterable<RowBatch<Row>>;
}
