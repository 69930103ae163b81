// What the frozen files of format version 1 hold, and what was asked and answered in the recorded exchange.

import assert from "node:assert/strict";

export const PASSPHRASE = "a frozen tést passphrase";
export const RESUME_ID = "frozen import";

/** The collection `types` began without `added`, which came with a rekey. */
export const fields = {
  id: { type: "number", index: true },
  number: { type: "number", nullable: true, index: { granularity: 0.5 } },
  bigint: { type: "bigint", nullable: true, index: true },
  decimal: { type: "decimal", scale: 2, nullable: true, index: { granularity: "10.00" } },
  date: { type: "date", nullable: true, index: { granularity: 30 } },
  timestamp: { type: "timestamp", nullable: true, index: true },
  text: { type: "text", nullable: true, index: { prefixBytes: 7 } },
  boolean: { type: "boolean", nullable: true },
  bytes: { type: "bytes", nullable: true },
  json: { type: "json", nullable: true },
  added: { type: "text", nullable: true, index: true },
};

export function rowOf(id) {
  const row = {
    number: id === 0 ? -Infinity : (id - 9) / 8,
    bigint: BigInt(id - 9) * 2n ** 58n + 1n,
    decimal: `${3 * (id - 9)}.05`,
    date: `${String(50 + 111 * id).padStart(4, "0")}-02-28`,
    timestamp: new Date((id - 9) * 86_400_001),
    text: `same prefix ${String.fromCodePoint(id < 9 ? 0xff21 + id : 0x1f600 + id)}`,
    boolean: id % 2 === 0,
    bytes: Uint8Array.of(0, id, 255),
    json: { id, list: [null, "é", 1.5] },
    added: id < 12 ? null : `added ${id}`,
  };
  if (id % 7 === 3) for (const name of Object.keys(row)) row[name] = null;
  return { id, ...row };
}

const ids = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
export const [early, resumable] = [ids(0, 12).map(rowOf), ids(12, 20).map(rowOf)];
/** Compaction erased the first two, and has not yet run for the third. */
export const [erased, deleted] = [[4, 13], 6];
export const live = [...early, ...resumable].filter(({ id }) => !erased.includes(id) && id !== deleted);

/** The collection `wide` has these words, and then copies of one sealed row: enough to need several frames. */
export const words = ids(0, 6).map((i) => ({ word: `word ${i}` }));
export const COPIES = 2100;

/** Asks every index of `types`. In every field, the order of the values is that of the ids. */
export async function readTypes(db) {
  const types = await db.collection("types", { fields, fanout: 4 });
  for (const [name, { index }] of Object.entries(fields)) {
    if (index === undefined) continue;
    const valued = live.filter((row) => row[name] !== null);
    const bounds = { gt: valued[0][name], lte: valued[4][name] };
    assert.deepEqual(await types.where(name, bounds).toArray(), valued.slice(1, 5), name);
  }
  const nulls = await types.where("bigint", { eq: null }).toArray();
  assert.deepEqual(nulls.map(({ id }) => id).sort(), [10, 17, 3]);
  assert.deepEqual(await types.where("id", {}).order("desc").limit(2).toArray(), live.slice(-2).reverse());
  assert.deepEqual(await types.histogram("id", [0, 10, 20]), [8, 9]);
  assert.equal(await types.quantile("id", 0.5), 10);
  return types;
}

export const countWords = async (wide) => assert.equal(await wide.where("word", { lt: "word 1" }).count(), 1);

/** One connection each. Where a server draws a sample, its replies differ from run to run. */
export const conversations = {
  async exact(db, key) {
    assert.deepEqual(await db.collections(), ["phrase", "types", "wide"]);
    await assert.rejects(db.collection("missing"), { code: "NOT_FOUND" });
    const types = await readTypes(db);
    assert.equal((await types.leakage("id")).rows, live.length);
    assert.equal(await types.insertMany(resumable, { id: RESUME_ID }), resumable.length);
    assert.equal(await types.count(), live.length);

    const wide = await db.collection("wide");
    await countWords(wide);
    assert.equal((await wide.peek(3000)).length, words.length + 1 + COPIES);

    const fresh = await db.collection("fresh", { fields: { n: { type: "number", index: true } }, fanout: 4 });
    await fresh.insertMany(ids(0, 7).map((n) => ({ n })));
    const only = (n) => fresh.scan().filter((row) => row.n === n);
    assert.equal(await only(0).delete(), 1);
    assert.equal(await only(1).update({ n: 7 }), 1);
    await fresh.changeKey(key);
    assert.deepEqual(await fresh.rekey(), { rows: 6, damaged: [] });
    await db.drop("wide");
  },

  async sampled(db) {
    const fresh = await db.collection("fresh");
    assert.deepEqual(await fresh.where("n", { gte: 6 }).toArray(), [{ n: 6 }, { n: 7 }]);
  },
};
