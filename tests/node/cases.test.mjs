// Values and uses that are known to trip encrypted and browser databases.

import assert from "node:assert/strict";
import { test } from "node:test";
import vm from "node:vm";
import { wasmMemoryBytes } from "../support/memory.mjs";
import { allPages, column, fails, filled, INDEX_KINDS, numbered, NUMBERS, range } from "./support.mjs";

process.env.TZ = "Pacific/Chatham";

/** A test on each kind of index. `holding` makes a collection of one indexed field, and ways to ask about it. */
function onEach(name, run) {
  for (const { kind, index, options } of INDEX_KINDS) {
    test(`${name}, on ${kind}`, (t) =>
      run(async function holding(definition, values, more) {
        const rows = values.map((v) => ({ v }));
        const { collection } = await filled(t, { v: { index, ...definition } }, rows, { ...options, ...more });
        return { collection, find: (bounds = {}) => column(collection.where("v", bounds), "v") };
      }));
  }
}

onEach("numbers of both signs ascend, and NaN is refused as a value and as a bound", async (holding) => {
  const { collection, find } = await holding({ type: "number" }, [0.5, -1.1, -10.8, Infinity, -Infinity]);
  assert.deepEqual(await find(), [-Infinity, -10.8, -1.1, 0.5, Infinity]);
  await fails("INVALID_VALUE", () => collection.insert({ v: NaN }), /NaN/);
  await fails("INVALID_VALUE", () => find({ gt: NaN }), /NaN/);
});

onEach("negative zero equals zero", async (holding) => {
  const { find } = await holding({ type: "number" }, [0, -0]);
  assert.equal((await find({ eq: 0 })).length, 2);
  assert.equal((await find({ eq: -0 })).length, 2);
  assert.deepEqual(await find({ lt: 0 }), []);
});

onEach("integers past 2^53 stay distinct and exact, and a bound may be finer or larger than its type", async (holding) => {
  const values = [-(2n ** 63n), 1n, 2n ** 53n, 2n ** 53n + 1n, 2n ** 63n - 1n];
  const { find } = await holding({ type: "bigint" }, values);
  assert.deepEqual(await find({ gt: -(10n ** 50n), lt: Infinity }), values);
  assert.deepEqual(await find({ eq: 2n ** 53n + 1n }), [2n ** 53n + 1n]);
  assert.deepEqual(await find({ gt: 0.5, lte: 2 ** 53 }), [1n, 2n ** 53n]);
});

onEach("decimals are exact, and are never rounded", async (holding) => {
  const extremes = ["-92233720368547758.08", "-90071992547409.93", "-0.01", "0.00", "90071992547409.93"];
  const { collection, find } = await holding({ type: "decimal", scale: 2 }, ["1.10", 1.1, ...extremes]);
  assert.deepEqual(await find({ eq: 1.1 }), ["1.10", "1.10"]);
  assert.deepEqual(await find({ gt: "1.095", lt: "1.105" }), ["1.10", "1.10"]);
  assert.deepEqual(await find(), extremes.toSpliced(4, 0, "1.10", "1.10"));
  await fails("INVALID_VALUE", () => collection.insert({ v: "1.105" }), /scale/);
  assert.deepEqual(await (await holding({ type: "decimal", scale: 0 }, [-7, "12"])).find(), ["-7", "12"]);
});

onEach("times do not depend on the machine's zone, and may come before 1970", async (holding) => {
  const values = ["2024-03-10T12:00:00.123+02:00", new Date(-1), new Date(8.64e15), new Date(-8.64e15)];
  const { find } = await holding({ type: "timestamp" }, values);
  assert.deepEqual(
    await find(),
    [-8.64e15, -1, "2024-03-10T10:00:00.123Z", 8.64e15].map((time) => new Date(time)),
  );
  assert.deepEqual(await find({ gt: new Date(-2), lt: "1970-01-01T00:00:00Z" }), [new Date(-1)]);
});

onEach("old and distant dates are exact", async (holding) => {
  const dates = ["0000-01-01", "0050-06-15", "1582-10-10", "1969-12-31", "2024-02-29", "9999-12-31"];
  const { collection, find } = await holding({ type: "date" }, dates);
  assert.deepEqual(await find(), dates);
  assert.equal(await collection.quantile("v", 0.3), "0050-06-15");
});

onEach("text is ordered by code point", async (holding) => {
  const { find } = await holding({ type: "text" }, ["Z", "\u{1D659}", "\uFF3A"]);
  assert.deepEqual(await find(), ["Z", "\uFF3A", "\u{1D659}"]);
});

onEach("a lone surrogate is refused, and a byte-order mark is kept", async (holding) => {
  const { collection, find } = await holding({ type: "text" }, ["\uFEFFa", "\uFFFD"]);
  for (const v of ["\uD83D", "a\uDE00b", `${"a".repeat(500)}\uD83D`]) {
    await fails("INVALID_VALUE", () => collection.insert({ v }), /surrogate/);
    await fails("INVALID_VALUE", () => find({ eq: v }), /surrogate/);
  }
  assert.deepEqual(await find(), ["\uFEFFa", "\uFFFD"]);
  assert.equal(await collection.min("v"), "\uFEFFa");
});

onEach("text of every length comes back, in ASCII and beyond it", async (holding) => {
  const lengths = [...range(140), 16_383, 16_384, 300_000];
  const values = lengths.flatMap((length) => ["", "\0", "\x7F", "\x80", "😀"].map((end) => "x".repeat(length) + end));
  const { find } = await holding({ type: "text" }, values);
  assert.deepEqual((await find()).sort(), values.sort());
});

onEach("a prefix finds text that goes on with any character", async (holding) => {
  const { find } = await holding({ type: "text" }, ["a😀", "ab", "b"]);
  assert.deepEqual(await find({ prefix: "a" }), ["ab", "a😀"]);
});

onEach("text that differs only past its label is told apart", async (holding) => {
  const values = ["a", "b", "c"].map((last) => "x".repeat(300) + last);
  const { collection, find } = await holding({ type: "text" }, values);
  assert.deepEqual(await find({ gte: values[1] }), values.slice(1));
  assert.equal(await collection.where("v", { gte: values[1] }).count(), 2);
});

onEach("empty text is no null", async (holding) => {
  const { collection, find } = await holding({ type: "text", nullable: true }, ["", " ", "a", null]);
  assert.deepEqual(await find(), ["", " ", "a"]);
  assert.deepEqual(await find({ eq: null }), [null]);
  assert.deepEqual([await collection.min("v"), await collection.max("v")], ["", "a"]);
});

for (const copies of [2, 700]) {
  onEach(`${copies} ties at each bound fall on the right side`, async (holding) => {
    const { find } = await holding(
      { type: "number" },
      range(3 * copies).map((n) => 1 + (n % 3)),
      { fanout: 4 },
    );
    assert.deepEqual(await find({ gt: 1, lte: 2 }), Array(copies).fill(2));
  });
}

test("paging through equal values gives each row once, in both directions", async (t) => {
  const { collection } = await filled(
    t,
    { ...NUMBERS, id: { type: "number" } },
    range(3).map((id) => ({ n: 7, id })),
  );
  for (const order of ["asc", "desc"]) {
    const rows = await allPages(collection.where("n", {}).order(order), 2);
    assert.deepEqual(rows.map(({ id }) => id).sort(), [0, 1, 2]);
  }
});

onEach("a quantile's q means its shortest decimal", async (holding) => {
  const { collection } = await holding(
    { type: "number" },
    range(100).map((n) => n + 1),
  );
  assert.equal(await collection.quantile("v", 0.07), 7);
});

test("a 17 MiB row is refused at once, and the connection lives", async (t) => {
  const fields = {
    text: { type: "text", nullable: true },
    bytes: { type: "bytes", nullable: true },
    json: { type: "json", nullable: true },
  };
  const { db, collection } = await filled(t, fields, []);
  const before = db.stats();
  const huge = "x".repeat(17 << 20);
  const halves = { text: "x".repeat(600_000), bytes: new Uint8Array(600_000) };
  for (const row of [{ text: huge }, { bytes: Buffer.from(huge) }, { json: [huge] }, halves]) {
    await fails("TOO_LARGE", () => collection.insert(row), /1 MiB/);
  }
  assert.deepEqual(db.stats(), before);
  await collection.insert({ bytes: new Uint8Array(1_000_000) });
  assert.equal((await collection.scan().first()).bytes.length, 1_000_000);
});

test("fields may have the names of built-in properties", async (t) => {
  const names = ["__proto__", "constructor", "toString", "then", "0", 'a"b\n'];
  const fields = Object.fromEntries(names.map((name) => [name, { type: "json", nullable: true }]));
  const full = Object.fromEntries(names.map((name) => [name, { polluted: name }]));
  const { collection } = await filled(t, fields, [full]);
  assert.deepEqual(collection.fields, fields);
  assert.deepEqual(await collection.scan().toArray(), [full]);
  await collection.scan().update({ ["__proto__"]: 1 });
  assert.deepEqual(await collection.scan().first(), { ...full, ["__proto__"]: 1 });
  await collection.scan().delete();
  await collection.insert({});
  assert.deepEqual(await collection.scan().first(), Object.fromEntries(names.map((name) => [name, null])));
});

test("a row may have its keys in any order, be of a class, or come from another realm", async (t) => {
  const fields = { ...NUMBERS, at: { type: "timestamp", nullable: true }, raw: { type: "bytes", nullable: true } };
  class Reading {
    n = 2;
    get at() {
      return new Date(2);
    }
  }
  const foreign = vm.runInNewContext("({ raw: new Uint8Array([9]), n: 3, at: new Date(3) })");
  const { collection } = await filled(t, fields, [
    { at: new Date(0), n: 0 },
    { n: 1, raw: undefined },
    new Reading(),
    foreign,
  ]);
  assert.deepEqual(await collection.where("n", vm.runInNewContext("({ gte: 0 })")).toArray(), [
    { n: 0, at: new Date(0), raw: null },
    { n: 1, at: null, raw: null },
    { n: 2, at: new Date(2), raw: null },
    { n: 3, at: new Date(3), raw: new Uint8Array([9]) },
  ]);
});

test("null is a value of a json field that is not nullable", async (t) => {
  const { collection } = await filled(t, { json: { type: "json" } }, [{ json: null }]);
  assert.deepEqual(await collection.scan().toArray(), [{ json: null }]);
  await fails("INVALID_VALUE", () => collection.insert({}), /missing/);
});

test("callbacks may call the client", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, numbered(200));
  const other = await db.collection(`${collection.name}/other`, { fields: NUMBERS });
  const inner = [];
  const reenter = () => inner.push(other.insert({ n: db.stats().rounds }), collection.where("n", { lt: 3 }).count());
  await other.insertMany(numbered(10), { onProgress: reenter });
  await other.insertMany([
    {
      get n() {
        return reenter();
      },
    },
  ]);
  const query = collection.where("n", { gte: 195 }).filter(reenter);
  assert.deepEqual(await query.toArray({ onProgress: reenter }), numbered(200).slice(195));
  assert.equal(await query.update((row) => (reenter(), row)), 5);
  assert.ok(inner.length >= 2 * 18);
  assert.deepEqual(
    await Promise.all(inner),
    inner.map((_, index) => (index % 2 ? 3 : undefined)),
  );
  assert.equal(await other.count(), 11 + inner.length / 2);
});

test("bytes that were kept are unchanged after a million more rows", async (t) => {
  const { db, collection } = await filled(t, { raw: { type: "bytes" } }, [{ raw: Uint8Array.from(range(256)) }]);
  const { raw } = await collection.scan().first();
  const [{ sealed }] = await collection.peek(1);
  const [sealedCopy, memory] = [sealed.slice(), wasmMemoryBytes()];
  const many = await db.collection(`${collection.name}/many`, {
    fields: { n: { type: "number" }, text: { type: "text" } },
  });
  assert.equal(await many.insertMany(Array(1_000_000).fill({ n: 1, text: "x".repeat(24) })), 1_000_000);
  assert.ok(wasmMemoryBytes() > memory);
  assert.deepEqual(raw, Uint8Array.from(range(256)));
  assert.equal(raw.buffer.byteLength, 256, "it shares no buffer with other rows");
  assert.deepEqual(sealed, sealedCopy);
});
