import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { Key } from "pope-wasm";
import {
  column,
  fails,
  filled,
  freshName,
  numbered,
  NUMBERS,
  open,
  range,
  recorder,
  sharedServer,
} from "./support.mjs";

const shown = (value) =>
  [inspect(value, { showHidden: true, depth: Infinity, getters: true }), JSON.stringify(value), String(value)].join();

test("a key survives as text, and a mistyped one fails its checksum", async () => {
  const text = (await Key.generate()).export();
  assert.equal((await Key.parse(text)).export(), text);
  assert.notEqual((await Key.generate()).export(), text);
  const mistyped = text.slice(0, 20) + (text[20] === "q" ? "p" : "q") + text.slice(21);
  const error = await fails("WRONG_KEY", () => Key.parse(mistyped), /checksum/);
  assert.ok(!shown(error).includes(text.slice(30)));
  await fails("INVALID_VALUE", () => Key.parse(undefined));
  await fails("INVALID_VALUE", () => new Key(text), /Key\.generate/);
});

test("keys, passphrases and tokens stay out of logs and JSON", async (t) => {
  const key = await Key.generate();
  const { db, collection } = await filled(t, NUMBERS, [], { key, token: "the-token" });
  const other = await open(t, { passphrase: "the-passphrase" });
  assert.match(shown(key), /^\w+ \{\},\{\},\[object Object\]$/);
  const text = [db, other, collection, collection.scan(), collection.scan().iterate()].map(shown).join();
  for (const secret of [key.export(), "the-token", "the-passphrase"]) assert.ok(!text.includes(secret), secret);
});

test("a wrong key writes nothing, and the right one then opens", async (t) => {
  const [key, wrong] = [await Key.generate(), await Key.generate()];
  const { name } = (await filled(t, NUMBERS, numbered(3), { key })).collection;
  const db = await open(t, { key: wrong });
  for (const definition of [undefined, { fields: NUMBERS }]) {
    const error = await fails("WRONG_KEY", () => db.collection(name, definition));
    assert.ok(![key, wrong].some((secret) => shown(error).includes(secret.export().slice(10, 30))));
  }
  assert.deepEqual(await column((await db.collection(name, undefined, { key })).where("n", {}), "n"), range(3));
});

test("a passphrase opens in either Unicode form, and another does not", async (t) => {
  const { name } = (await filled(t, NUMBERS, numbered(3), { passphrase: "caf\u00E9 au lait" })).collection;
  const db = await open(t, { passphrase: "cafe\u0301 au lait" });
  assert.equal(await (await db.collection(name)).count(), 3);
  await fails("WRONG_KEY", () => db.collection(name, undefined, { passphrase: "cafe au lait" }));
  await fails("WRONG_KEY", async () => db.collection(name, undefined, { key: await Key.generate() }), /passphrase/);
});

test("changeKey takes one round, and locks out the key before", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, numbered(3));
  const [second, third] = [await Key.generate(), await Key.generate()];
  let old = {};
  for (const [next, secret = next] of [[second, { key: second }], [{ passphrase: "open sesame" }], [{ key: third }]]) {
    const { rounds } = db.stats();
    await collection.changeKey(next);
    assert.equal(db.stats().rounds, rounds + 1);
    await fails("WRONG_KEY", () => db.collection(collection.name, undefined, old));
    assert.deepEqual(
      await column((await db.collection(collection.name, undefined, secret)).where("n", {}), "n"),
      range(3),
    );
    old = secret;
  }
});

test("rekey reseals every row, forgets the order, and can add an index and a field", async (t) => {
  const rows = range(500).map((n) => ({ n, word: `w${n}` }));
  const { db, collection } = await filled(t, { ...NUMBERS, word: { type: "text" } }, rows);
  const stale = await db.collection(collection.name);
  await collection.where("n", { eq: 250 }).count();
  assert.ok((await collection.leakage("n")).incomparableFraction < 1);
  const [before] = await collection.peek(1);

  const fields = { added: { type: "date", nullable: true }, word: { type: "text", index: true }, ...NUMBERS };
  assert.deepEqual(await collection.rekey({ fields }), { rows: 500, damaged: [] });
  const [after] = await collection.peek(1);
  assert.deepEqual([before.labels.length, after.labels.length, after.position], [1, 2, before.position]);
  assert.notDeepEqual(after.labels[0], before.labels[0]);
  assert.equal((await collection.leakage("n")).incomparableFraction, 1);
  assert.deepEqual(collection.fields, fields);
  assert.deepEqual(await collection.where("word", { eq: "w7" }).toArray(), [{ n: 7, word: "w7", added: null }]);

  await collection.where("n", { eq: 7 }).update({ added: "2020-01-01" });
  assert.equal(await stale.where("n", { eq: 7 }).update((row) => ({ ...row, word: "seven" })), 1);
  assert.deepEqual(await stale.where("n", { eq: 7 }).toArray(), [{ n: 7, word: "seven", added: "2020-01-01" }]);
  await fails("SCHEMA_MISMATCH", () => collection.rekey({ fields: NUMBERS }));
});

test("every row is readable while a rekey is interrupted and run again, and no write is lost", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, numbered(30_000));
  const [other, controller] = [await db.collection(collection.name), new AbortController()];
  const onProgress = ({ done }) => done > 0 && controller.abort();
  await assert.rejects(collection.rekey({ signal: controller.signal, onProgress }), { name: "AbortError" });
  assert.equal((await other.scan().toArray()).length, 30_000);
  await Promise.all([collection.rekey(), other.insert({ n: 30_000 }), other.where("n", { eq: 0 }).delete()]);
  await other.insert({ n: 30_001 });
  assert.deepEqual(await column(collection.where("n", {}), "n"), range(30_002).slice(1));
});

test("a damaged row fails a scan and a rekey, until skipDamaged removes it", async (t) => {
  const key = await Key.generate();
  const { name } = (await filled(t, NUMBERS, numbered(3), { key })).collection;
  const reopen = async (options) => (await open(t, { key, ...options })).collection(name);
  // Only a write is this long, and its sealed row comes just before the end.
  const { url } = await recorder(
    t,
    (await sharedServer()).url,
    (frame) => frame.length > 100 && (frame[frame.length - 5] ^= 1),
  );
  await (await reopen({ url })).insert({ n: 3 });
  await fails("INTEGRITY", async () => (await reopen()).scan().toArray());
  await fails("INTEGRITY", async () => (await reopen()).rekey());
  const collection = await reopen();
  assert.deepEqual(await collection.rekey({ skipDamaged: true }), { rows: 3, damaged: [3] });
  assert.deepEqual(await column(collection.where("n", {}), "n"), range(3));
});

test("a leakage budget stops new comparisons, and allows those already paid for", async (t) => {
  const { collection } = await filled(t, NUMBERS, numbered(5000), { leakageBudget: 200 });
  const find = (eq) => column(collection.where("n", { eq }), "n");
  assert.deepEqual(await find(2500), [2500]);
  await fails("LEAKAGE_BUDGET", async () => {
    for (let n = 0; n < 5000; n += 50) await find(n);
  });
  assert.ok((await collection.leakage("n")).pivots <= 200);
  assert.deepEqual(await find(2500), [2500]);
  assert.equal((await collection.scan().toArray()).length, 5000);
});

test("collections on one connection may have keys of their own", async (t) => {
  const [db, key, name] = [await open(t), await Key.generate(), freshName()];
  await db.collection(name, { fields: NUMBERS }, { key });
  await fails("WRONG_KEY", () => db.collection(name));
});
