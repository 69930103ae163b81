// What can be asked about a collection without revealing any order.

import type { Description } from "../protocol.js";
import { follow, unfollow } from "./follow.js";
import { type Handlers, ignoring } from "./port.js";
import { database, discard, open } from "./session.js";
import { columnsOf } from "./values.js";

const STORED_ROWS = 3;

export const collections: Handlers<"list" | "describe" | "unfollow" | "leakage" | "peek"> = {
  list: (_, call) => database().collections(call),

  async describe(input, call) {
    const describe = async (): Promise<Description> => {
      const collection = await open(input.collection, call);
      // Before anything is read, so that no change falls between the two.
      if (input.follow) follow(collection);
      const rows = await collection.count(call).catch(ignoring("FORBIDDEN"));
      const { fields, primaryKey, access, revision } = collection;
      return { columns: columnsOf(fields), primaryKey, rows, access, revision };
    };
    // Another client may have migrated it, or dropped it and made a new one under the same name.
    const described = await describe().catch(ignoring("NOT_FOUND", "SCHEMA_MISMATCH", "WRONG_KEY"));
    if (described) return described;
    discard(input.collection);
    return describe();
  },

  unfollow: () => Promise.resolve(unfollow()),
  leakage: async ({ collection, field }, call) => (await open(collection, call)).leakage(field, call),
  peek: async (name, call) => (await open(name, call)).peek(STORED_ROWS, call),
};
