// Adding, editing and deleting rows.

import { type Collection, type KeyValue, PopeError, type Query, type Row } from "pope-wasm";
import type { Entries, Selection } from "../protocol.js";
import type { Handlers } from "./port.js";
import { select } from "./select.js";
import { open } from "./session.js";
import { columnOf, rowOf, textOf } from "./values.js";

export const changes: Handlers<"add" | "change"> = {
  async add({ collection: name, row }, call) {
    const collection = await open(name, call);
    await collection.insert(rowOf(row, collection.fields), call);
  },

  async change({ only, patch, ...selection }, call) {
    const collection = await open(selection.collection, call);
    const target = only ? find(collection, selection, only) : select(collection, selection);
    const changed = await (patch ? target.update(rowOf(patch, collection.fields), call) : target.delete(call));
    if (only && changed === 0) throw new PopeError("CONFLICT", "that row has been changed or deleted meanwhile");
  },
};

/**
 * One row that still has all these values. The limit spares its exact copies. Without a primary key it is sought in the
 * selection that showed it: asking an index for its own value would be quicker, but would mark out its ties.
 */
function find(collection: Collection, selection: Selection, values: Entries): Query {
  const { fields, primaryKey } = collection;
  const isIt = (row: Row) =>
    values.every(([name, text]) => textOf(row[name], columnOf(fields, name).definition) === text);
  const [key] = Object.values(
    rowOf(
      values.filter(([name]) => name === primaryKey),
      fields,
    ),
  );
  const near = key === undefined ? select(collection, selection) : collection.whereKey(key as KeyValue);
  return near.filter(isIt).limit(1);
}
