// The choice of a column's type and index, in the same words wherever it is made.

import type { FieldDefinition } from "pope-wasm";
import type { IndexKind } from "../protocol.js";

/** The client's default `indexMemory`. */
const INDEX_MEMORY = 256 * 2 ** 20;

const TYPES = ["text", "number", "decimal", "bigint", "date", "timestamp", "boolean", "bytes", "json"] as const;

export const TYPE_OPTIONS = TYPES.map((type) => [type, type] as const);

export const INDEX_NAMES: Record<IndexKind, string> = {
  none: "No index",
  concealed: "Concealed index",
  tree: "Tree index",
};

export const INDEX_EFFECTS: Record<IndexKind, string> = {
  none: "Conditions download every row, and reveal no order.",
  concealed:
    "A concealed index is sorted in this browser, so the server sees only which rows you fetch, though many fetches add up to their order.",
  tree: "A tree is sorted on the server, which suits very large collections, but the running server learns most of the order from the first query.",
};

/** Whether concealed indexes on these columns fit in a client's memory together. */
export function fitsConcealed(rows: number, definitions: FieldDefinition[]): boolean {
  return definitions.reduce((bytes, { type }) => bytes + rows * (type === "text" ? 41 : 25), 0) <= INDEX_MEMORY;
}
