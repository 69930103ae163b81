// What only an administrator does: columns, keys and members.

import { type Collection, type FieldDefinition, type Fields, PopeError } from "pope-wasm";
import { indexKind } from "../format.js";
import type { Alteration, IndexKind } from "../protocol.js";
import { randomId } from "../random.js";
import type { Call, Handlers } from "./port.js";
import { database, discard, open } from "./session.js";
import { columnOf, columnsOf } from "./values.js";

export const manage: Handlers<"alter" | "rekey" | "drop" | "members" | "addMember" | "removeMember"> = {
  async alter({ collection: name, alteration }, call) {
    const collection = await open(name, call);
    const dropsKey = "drop" in alteration && alteration.drop === collection.primaryKey;
    await migrate(collection, (fields) => altered(fields, alteration), dropsKey ? null : undefined, call);
  },

  rekey: async (name, call) => void (await (await open(name, call)).rekey(call)),

  async drop(name, call) {
    discard(name);
    await database().drop(name, call);
  },

  members: async (name, call) => (await open(name, call)).members(call),

  async addMember({ collection, name, access }, call) {
    return (await (await open(collection, call)).addMember(name, { ...call, access })).export();
  },

  removeMember: async ({ collection, name }, call) =>
    void (await (await open(collection, call)).removeMember(name, call)),
};

/** If a row has no value in the column, or shares one with another, nothing changes. */
export async function setPrimaryKey(collection: Collection, name: string, call: Call): Promise<void> {
  if (collection.primaryKey !== name) await migrate(collection, (fields) => requiring(fields, name), name, call);
}

/** An index on a column that keeps its name and type stays as coarse as it was, so that it reveals no more. */
export function adoptColumns(
  collection: Collection,
  wanted: Fields,
  primaryKey: string | undefined,
  call: Call,
): Promise<void> {
  const adopt = (stored: Fields) => {
    const columns = columnsOf(wanted).map(({ name, definition }) => {
      const index = Object.hasOwn(stored, name) && stored[name].type === definition.type && stored[name].index;
      return [name, withIndex({ ...definition, index } as FieldDefinition, indexKind(definition))] as const;
    });
    return requiring(Object.fromEntries(columns), primaryKey);
  };
  return migrate(collection, adopt, primaryKey ?? null, call);
}

function requiring(fields: Fields, name: string | undefined): Fields {
  return name === undefined ? fields : { ...fields, [name]: { ...columnOf(fields, name).definition, nullable: false } };
}

async function migrate(
  collection: Collection,
  change: (fields: Fields) => Fields,
  primaryKey: string | null | undefined,
  call: Call,
): Promise<void> {
  // Any call brings the handle up to date. A migration would drop a column that a colleague has added unseen.
  await collection.count(call);
  await collection.migrate({ fields: change(collection.fields), primaryKey, id: randomId() }, call);
}

function altered(fields: Fields, alteration: Alteration): Fields {
  if ("drop" in alteration)
    return Object.fromEntries(Object.entries(fields).filter(([name]) => name !== alteration.drop));
  if ("index" in alteration) {
    return { ...fields, [alteration.index]: withIndex(columnOf(fields, alteration.index).definition, alteration.kind) };
  }
  if (Object.hasOwn(fields, alteration.add)) throw new PopeError("INVALID_VALUE", "a column has that name already");
  return { ...fields, [alteration.add]: alteration.definition };
}

/** An index keeps its granularity or its prefix. */
function withIndex({ index, ...definition }: FieldDefinition, kind: IndexKind): FieldDefinition {
  if (kind === "none") return definition;
  return {
    ...definition,
    index: { ...(typeof index === "object" && index), conceal: kind === "concealed" },
  } as FieldDefinition;
}
