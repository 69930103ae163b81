// The collections that the soak kills a server under, each on a server of its own.
//
// The debug log names only the sort of a commit. So each scene leaves out the work that it could confuse with its own,
// and `renamed` says what those sorts then mean.

import assert from "node:assert/strict";
import { SWITCH } from "./activity.mjs";
import { fieldsWith } from "./ledger.mjs";

/**
 * `aims` are the kinds of work that its kills take turns to interrupt; `undefined` is any moment. `workers` gives steps
 * that are repeated side by side.
 */
export const SCENES = [
  {
    definition: { fanout: 8, fields: fieldsWith(true) },
    renamed: { checkpoint: "sealed checkpoint" },
    aims: [
      ...["insert", "split", "sealed checkpoint", "delete", "update", "compaction", "rekey"],
      ...["migration", SWITCH, undefined],
    ],
    workers: ({ table, ledger, split }) => [...writers(ledger, table, "insert insert update delete delete"), split],
  },
  {
    // With no tree, every checkpoint is the map's. With no update, every replacement is a put.
    definition: { fields: fieldsWith({ conceal: true }), primaryKey: "id" },
    renamed: { update: "put", checkpoint: "checkpoint of the key map" },
    aims: ["put", "checkpoint of the key map", "put", undefined],
    workers: ({ table, ledger }) => writers(ledger, table, "insert put put put delete"),
  },
  {
    // Only devices insert. There is no primary key, which would hide a row that is folded twice.
    definition: { fanout: 8, fields: fieldsWith(true) },
    renamed: { insert: "deposit", checkpoint: "sealed checkpoint" },
    aims: ["fold", "deposit", "fold", undefined],
    members: { north: "write-only", south: "write-only", folder: "full" },
    workers: ({ table, ledger, members: { north, south, folder } }) => [
      ...[north, south].map((device) => () => ledger.insert(device)),
      ...[table, folder].map((reader) => async () => assert.equal((await reader.fold()).setAside, 0)),
      ...writers(ledger, table, "update delete delete"),
    ],
  },
];

const writers = (ledger, table, kinds) => kinds.split(" ").map((kind) => () => ledger[kind](table));
