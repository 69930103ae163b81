import assert from "node:assert/strict";
import { test } from "node:test";
import { Key } from "pope-wasm";
import { column, fails, filled, numbered, NUMBERS, range } from "./support.mjs";

test("rekey with a key or a passphrase locks out the one before, and an earlier insert still counts", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, []);
  await collection.insertMany(numbered(3), { id: "early" });
  let old = {};
  for (const next of [{ key: await Key.generate() }, { passphrase: "open sesame" }, { key: await Key.generate() }]) {
    const revoked = await db.collection(collection.name, undefined, old);
    assert.deepEqual(await collection.rekey(next), { rows: 3, damaged: [] });
    await fails("WRONG_KEY", () => revoked.insert({ n: 9 }));
    await fails("WRONG_KEY", () => db.collection(collection.name, undefined, old));
    const reopened = await db.collection(collection.name, undefined, next);
    assert.equal(await reopened.insertMany(numbered(3), { id: "early" }), 3);
    assert.deepEqual(await column(reopened.where("n", {}), "n"), range(3));
    old = next;
  }
});

test("rekey refuses a key that is missing, of the wrong kind or given twice, and changes nothing", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, numbered(1));
  const [key, before] = [await Key.generate(), await collection.peek(1)];
  for (const options of [{ key: undefined }, { key: key.export() }, { key, passphrase: "x" }, { passphrase: "" }]) {
    await fails("INVALID_VALUE", () => collection.rekey(options));
  }
  assert.deepEqual(await (await db.collection(collection.name)).peek(1), before);
});
