// Concealed indexes: their definition, their costs, and turns on the event loop. The model test checks their answers.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Key } from "pope-wasm";
import { column, CONCEALED, fails, filled, freshName, numbered, NUMBERS, open, range } from "./support.mjs";

test("fields gives conceal back, and a definition that differs is refused either way", async (t) => {
  const db = await open(t);
  const [tree, hidden] = [freshName(), freshName()];
  const declined = { n: { type: "number", index: { conceal: false } } };
  assert.deepEqual((await db.collection(tree, { fields: declined })).fields, NUMBERS);
  await db.collection(hidden, { fields: CONCEALED });
  assert.deepEqual((await db.collection(hidden)).fields, CONCEALED);
  await fails("SCHEMA_MISMATCH", () => db.collection(tree, { fields: CONCEALED }), /"n" is not concealed/);
  for (const fields of [NUMBERS, declined]) {
    await fails("SCHEMA_MISMATCH", () => db.collection(hidden, { fields }), /"n" is concealed/);
  }
});

test("a slip in a definition or an option is refused, so that it never gives a tree", async (t) => {
  const db = await open(t);
  for (const [definition, cause] of [
    [{ type: "number", index: { conceal: "true" } }, /conceal of field "n"/],
    [{ type: "number", index: { conceal: 1 } }, /conceal of field "n"/],
    [{ type: "number", index: { conceal: null } }, /conceal of field "n"/],
    [{ type: "number", index: { conceal: undefined } }, /index of field "n"/],
    [{ type: "number", index: { granularity: 5, concealed: true } }, /concealed/],
    [{ type: "number", index: "conceal" }, /index of field "n"/],
    [{ type: "number", index: true, conceal: true }, /conceal/],
    [{ type: "text", index: { prefixBytes: 2, granularity: 2, conceal: true } }, /index of field "n"/],
    [{ type: "boolean", index: { conceal: true } }, /index/],
  ]) {
    await fails("INVALID_VALUE", () => db.collection("slip", { fields: { n: definition } }), cause);
  }
  await fails("INVALID_VALUE", () => db.collection("slip", { fields: NUMBERS, conceal: ["n"] }), /conceal/);
  await fails("NOT_FOUND", () => db.collection("slip"));
  for (const indexMemory of [-1, 1.5, "1", 2 ** 31]) {
    await fails("INVALID_VALUE", () => open(t, { indexMemory }), /indexMemory/);
  }
  for (const indexCache of [null, true, "folder", { get() {} }]) {
    await fails("INVALID_VALUE", () => open(t, { indexCache }), /indexCache/);
  }
});

test("a rekey conceals an index under a handle that is open, and cannot lift that", async (t) => {
  const key = await Key.generate();
  const { collection } = await filled(t, NUMBERS, numbered(500), { key });
  const other = await (await open(t, { key })).collection(collection.name);
  assert.equal(await other.where("n", { lt: 9 }).count(), 9);
  await fails("INVALID_VALUE", () => collection.rekey({ conceal: ["n"] }), /conceal/);
  await collection.rekey({ fields: CONCEALED });
  assert.deepEqual(await column(other.where("n", { lt: 9 }), "n"), range(9));
  const { pivots, fetchedRows } = await other.leakage("n");
  assert.deepEqual([other.fields, pivots, fetchedRows], [CONCEALED, 0, 9]);
  await fails("SCHEMA_MISMATCH", () => collection.rekey({ fields: NUMBERS }), /must stay concealed/);
  await collection.rekey();
  assert.deepEqual(collection.fields, CONCEALED);
});

test("the first query downloads the labels, and later ones only what is new, in one round or two", async (t) => {
  const { db, collection } = await filled(t, CONCEALED, numbered(50_000));
  const few = collection.where("n", { gte: 100, lt: 200 });
  const before = db.stats().bytesReceived;
  assert.equal(await few.count(), 100);
  assert.ok(db.stats().bytesReceived - before <= 36 * 50_000);
  for (const [ask, answer, rounds, fetchedRows] of [
    [() => few.count(), 100, 1, 0],
    [() => collection.histogram("n", [0, 10, 30]), [10, 20], 1, 0],
    [() => collection.quantile("n", 1), 49_999, 1, 0],
    [() => column(few, "n"), range(200).slice(100), 2, 100],
    [() => column(collection.where("n", { gte: 0, lt: 150 }), "n"), range(150), 2, 200],
  ]) {
    await collection.insertMany(Array(1000).fill({ n: -1 }));
    const start = db.stats();
    assert.deepEqual(await ask(), answer);
    assert.deepEqual([db.stats().rounds - start.rounds, db.stats().labels - start.labels], [rounds, 1000]);
    assert.equal((await collection.leakage("n")).fetchedRows, fetchedRows);
  }
});

test("progress says whether the labels are kept or streamed, and a cancelled download spoils nothing", async (t) => {
  // These labels are more than a server sends ahead. Fewer could all be opened before the abort is heard.
  for (const [phase, indexMemory] of Object.entries({ index: undefined, stream: 1000 })) {
    const { collection } = await filled(t, CONCEALED, numbered(160_000), { indexMemory });
    const [query, controller, seen] = [collection.where("n", { gte: 159_998 }), new AbortController(), []];
    const cancelled = query.toArray({ signal: controller.signal, onProgress: () => controller.abort("enough") });
    await assert.rejects(cancelled, (reason) => reason === "enough");
    assert.deepEqual(await query.toArray({ onProgress: (now) => seen.push(now) }), [{ n: 159_998 }, { n: 159_999 }]);
    assert.deepEqual([...new Set(seen.map((now) => now.phase))], [phase, "fetch"]);
    assert.deepEqual(seen.at(-2), { phase, done: 160_000, total: 160_000 });
  }
});

test("downloading, sorting, saving and loading a large index all give the event loop turns", async (t) => {
  const [key, entries, steps] = [await Key.generate(), new Map(), []];
  const { collection } = await filled(t, CONCEALED, numbered(300_000), { key });
  let turns = 0;
  const tick = () => ((turns += 1), (ticking = setImmediate(tick)));
  let ticking = setImmediate(tick);
  t.after(() => clearImmediate(ticking));
  const note = (step) => (steps.push({ step, turns }), (turns = 0));
  const indexCache = {
    get: async (name) => (note("get"), entries.get(name)),
    set: async (name, bytes) => (note("set"), entries.set(name, bytes)),
  };
  // On this clock every chance to pause is overdue, whatever the machine's speed.
  let clock = Date.now();
  t.mock.method(Date, "now", () => (clock += 100));
  async function visit() {
    const db = await open(t, { key, indexCache, timeout: 86_400_000 });
    const all = (await db.collection(collection.name)).where("n", {});
    assert.equal(await all.count({ onProgress: () => note("frame") }), 300_000);
    return steps.splice(0);
  }

  const [, ...frames] = await visit();
  const saving = frames.pop();
  const [, loading] = await visit();
  assert.ok(frames.length >= 15 && frames.every(({ turns }) => turns > 0), JSON.stringify(frames));
  assert.ok(saving.step === "set" && saving.turns >= 35, JSON.stringify(saving));
  assert.ok(loading.step === "get" && loading.turns >= 30, JSON.stringify(loading));
});
