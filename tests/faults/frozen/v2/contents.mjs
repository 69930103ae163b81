// What the frozen files of format version 2 hold, and what was asked and answered in the recorded exchange.
//
// They have the collections of version 1, written afresh, and those below.

import assert from "node:assert/strict";
import { Key } from "pope-wasm";
import * as v1 from "../v1/contents.mjs";

const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
const byId = (rows) => rows.toSorted((a, b) => a.id - b.id);
export const rowOf = (id) => ({ id, word: `word ${String(id).padStart(4, "0")}` });
export const rowsOf = (from, to) => range(from, to).map(rowOf);
export const fieldsWith = (index) => ({ id: { type: "number", index }, word: { type: "text", index } });
const [PLAIN, TREE, CONCEALED] = [false, true, { conceal: true }].map(fieldsWith);

/** Its map was saved with `SAVED` keys and compacted to two pages. The put and the insert came after that. */
export const keyed = {
  definition: { fields: PLAIN, primaryKey: "id" },
  SAVED: 1100,
  KEPT: 520,
  put: { id: 7, word: "put" },
  /** An insert with an `id`, whose first key was taken. */
  partlyTaken: [rowOf(3), rowOf(2000)],
  live: [...rowsOf(0, 520).with(7, { id: 7, word: "put" }), rowOf(2000)],
};

/** The cached local indexes are whole up to row 40, and have the delete and the last rows as changes. */
export const concealed = { definition: { fields: CONCEALED }, live: rowsOf(0, 42).toSpliced(5, 1) };

/** A full member and a device were removed. Rows 0 to 5 were folded, and the others wait in the inbox. */
export const team = {
  definition: { fields: TREE, fanout: 4 },
  members: [
    { name: "analyst", access: "full" },
    { name: "pump", access: "write-only" },
  ],
  waiting: rowsOf(6, 9),
  live: rowsOf(0, 9),
};

/** It began under `formerKey`, with `number` for `id`. A second migration failed, and left its epoch pending. */
export const migrated = {
  first: { fields: { number: { type: "number" }, word: { type: "text" } } },
  migration: { id: "frozen migration", fields: TREE, row: ({ number, word }) => ({ id: number + 1, word }) },
  live: rowsOf(0, 6).map(({ id, word }) => ({ id: id + 1, word })),
};

/** Its rekey was interrupted once every row had been copied. `analyst` is a member. */
export const rekeying = { definition: { fields: TREE }, live: rowsOf(0, 5) };

/** Queries of `types` whose second pages have frozen cursors. */
export const pagedQueries = (types) => ({
  range: types.where("id", {}),
  scan: types.scan(),
  orderBy: types.scan().orderBy("boolean").orderBy("id", "desc"),
});

/** Stands in for a browser and its authenticator, whose PRF gives back its input reversed. */
export function pretendPasskey() {
  const answer = async ({ publicKey }) => ({
    rawId: Uint8Array.of(1, 2, 3).buffer,
    getClientExtensionResults: () => ({ prf: { results: { first: publicKey.extensions.prf.eval.first.toReversed() } } }),
  });
  globalThis.PublicKeyCredential = class {};
  const navigator = { credentials: { create: answer, get: answer } };
  Object.defineProperty(globalThis, "navigator", { value: navigator, configurable: true });
}

/** The keys among the frozen secrets. */
export async function parseKeys(texts) {
  const parse = async ([name, text]) => [name, await Key.parse(text)];
  return Object.fromEntries(await Promise.all(Object.entries(texts).map(parse)));
}

export async function readConcealed(db, live = concealed.live) {
  const table = await db.collection("v2/concealed", concealed.definition);
  assert.deepEqual(await table.where("id", { gte: 0 }).toArray(), live);
  assert.deepEqual(await table.where("word", { prefix: "word" }).toArray(), live);
  return table;
}

async function readKeyed(db) {
  const table = await db.collection("v2/keyed", keyed.definition);
  const ids = [0, 7, keyed.KEPT - 1, keyed.KEPT, 2000];
  assert.deepEqual(await table.getMany(ids), ids.map((id) => keyed.live.find((row) => row.id === id)));
  return table;
}

/** Folds the inbox on the way. */
async function readTeam(db, keys) {
  const owner = await db.collection("v2/team", team.definition, { minRevision: 1_000_000 });
  assert.deepEqual(await owner.members(), team.members);
  for (const key of [keys.removedAnalyst, keys.removedPump]) {
    await assert.rejects(db.collection("v2/team", undefined, { key }), { code: "WRONG_KEY" });
  }
  const pump = await db.collection("v2/team", team.definition, { key: keys.pump });
  assert.equal(await pump.insertMany(team.waiting, { id: v1.RESUME_ID }), team.waiting.length);
  const analyst = await db.collection("v2/team", team.definition, { key: keys.analyst });
  assert.equal(await analyst.pending(), team.waiting.length);
  assert.deepEqual(await analyst.fold(), { rows: team.waiting.length, setAside: 0 });
  assert.deepEqual(byId(await analyst.scan().toArray()), team.live);
  return { owner, pump };
}

/** Reads every collection but `phrase`, on any store. It can be done once, since it empties the inbox. */
export async function readAll(db, keys) {
  const types = await v1.readTypes(db);
  await v1.countWords(await db.collection("wide"));
  const tables = { types, concealed: await readConcealed(db), keyed: await readKeyed(db), ...(await readTeam(db, keys)) };
  assert.deepEqual(await tables.keyed.getMany(keyed.live.map(({ id }) => id)), keyed.live);
  assert.equal(await tables.keyed.count(), keyed.live.length);
  assert.deepEqual(await tables.owner.where("id", {}).toArray(), team.live);
  for (const [name, { live }] of Object.entries({ migrated, rekeying })) {
    tables[name] = await db.collection(`v2/${name}`);
    assert.deepEqual(await tables[name].where("id", {}).toArray(), live);
  }
  return tables;
}

/** The first batch of changes. */
export async function nextChange(table, after) {
  for await (const change of table.changes({ after })) return change;
}

/** A connection that lists only the collections that version 1 has. */
const withOldNames = (db) => ({
  collection: (...args) => db.collection(...args),
  drop: (name) => db.drop(name),
  collections: async () => (await db.collections()).filter((name) => !name.startsWith("v2/")),
});

/** One connection each. Only in `sampled` does the server draw a sample, and only in `roster` do members change. */
export const conversations = {
  exact: (db, keys) => v1.conversations.exact(withOldNames(db), keys.key),

  async sampled(db) {
    await v1.conversations.sampled(db);
    // The query did not wait for its last frame to arrive.
    assert.ok((await db.collections()).includes("fresh"));
  },

  async keys(db) {
    const table = await readKeyed(db);
    await table.put({ id: 8, word: "put again" });
    await assert.rejects(table.insert(rowOf(9)), { code: "CONFLICT" });
    const race = () => table.whereKey(9).update(({ word }) => ({ word: `${word}!` }));
    assert.deepEqual(await Promise.all([race(), race()]), [1, 1]);
    assert.equal((await table.get(9)).word, `${rowOf(9).word}!!`);
  },

  async members(db, keys) {
    await readTeam(db, keys);
  },

  async roster(db, keys) {
    const owner = await db.collection("v2/team");
    await owner.addMember("guest", { key: keys.formerKey });
    assert.deepEqual(await owner.rekey(), { rows: team.live.length, damaged: [] });
    await (await db.collection("v2/team", undefined, { key: keys.pump })).insert(rowOf(9));
  },

  async migration(db) {
    const table = await db.collection("v2/migrated");
    assert.equal((await table.migrate({ fields: PLAIN })).rows, migrated.live.length);
  },

  async concealed(db) {
    const table = await readConcealed(db);
    await table.insert(rowOf(42));
    const { inserted } = await nextChange(table, "start");
    assert.deepEqual(byId(inserted.map(({ row }) => row)), [...concealed.live, rowOf(42)]);
  },
};
