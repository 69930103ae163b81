// Bad input gets an error that names its cause, before anything is sent.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { connect, Key } from "pope-wasm";
import { WebSocket, WebSocketServer } from "ws";
import { column, fails, filled, freshName, numbered, NUMBERS, open, proxied, range, sharedServer } from "./support.mjs";

/** Each attempt must be refused with a matching message, and all of them together must send nothing. */
async function refusesAll(db, attempts) {
  const before = db.stats();
  for (const [attempt, message] of attempts) await fails("INVALID_VALUE", attempt, message);
  assert.deepEqual(db.stats(), before);
}

const cycle = {};
cycle.self = cycle;
const nested = (depth) => (depth === 0 ? 1 : [nested(depth - 1)]);

const MISFITS = {
  number: ["1", 1n, 2n ** 70n, NaN, true, {}, new Date(0), Symbol("s"), () => 1],
  bigint: [1.5, 2 ** 53, 2n ** 63n, -(2n ** 63n) - 1n, "1"],
  decimal: ["1.105", 0.1 + 0.2, "1,5", "", "1e30", Infinity, true],
  date: ["2023-02-29", "2024-1-1", "2024-01-01T00:00:00Z", new Date(0), 19_000],
  timestamp: ["2024-03-10T12:00:00", "2024-03-10", new Date(NaN), 0, "2024-03-10T12:00:00.0001Z"],
  text: [1, new Uint8Array(1), ["a"], Object("a")],
  boolean: [0, "true"],
  bytes: ["a", [1], new ArrayBuffer(1), new Uint16Array(1)],
  json: [NaN, 1n, new Date(0), [undefined], { a: () => 1 }, new Map(), cycle, nested(65), { "\uD800": 1 }],
};

for (const [type, misfits] of Object.entries(MISFITS)) {
  test(`what does not fit a ${type} field is refused`, async (t) => {
    const { db, collection } = await filled(t, { field: { type, ...(type === "decimal" && { scale: 2 }) } }, []);
    await refusesAll(db, [
      ...misfits.flatMap((field) => [
        [() => collection.insert({ field }), /^field "field"/],
        [() => collection.insertMany([{ field }]), /^row 0: field "field"/],
        [() => collection.scan().update({ field }), /^field "field"/],
      ]),
      [() => collection.insert({}), /"field" is null or missing/],
    ]);
  });
}

test("JSON may nest 64 deep", async (t) => {
  const { collection } = await filled(t, { json: { type: "json" } }, [{ json: nested(64) }]);
  assert.deepEqual(await column(collection.scan(), "json"), [nested(64)]);
});

test("what is no row is refused, even where every field is nullable", async (t) => {
  const { db, collection } = await filled(t, { n: { type: "number", nullable: true } }, []);
  const strangers = [null, undefined, 1, "n", [], [{ n: 1 }], new Map([["n", 1]]), Promise.resolve({ n: 1 })];
  await refusesAll(db, [
    ...strangers.map((row) => [() => collection.insert(row), /must be an object/]),
    ...[{ n: 1 }, "rows", undefined].map((rows) => [() => collection.insertMany(rows), /iterable/]),
    [() => collection.insert({ n: 1, m: 2 }), /"m" is not in the schema/],
    [() => collection.insertMany(Array(2)), /row 0/],
  ]);
});

test("an array is checked whole, and its error names the row but not the value", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, []);
  const before = db.stats();
  const error = await fails(
    "INVALID_VALUE",
    () => collection.insertMany([...numbered(300_000), { n: "hunter2" }]),
    /row 300000.*"n"/,
  );
  assert.equal(error.stored, 0);
  assert.doesNotMatch(error.stack, /hunter2/);
  assert.deepEqual(db.stats(), before);
});

test("an array too large to shuffle at once is still checked whole, and stored", async (t) => {
  const { collection } = await filled(t, { ...NUMBERS, raw: { type: "bytes" } }, []);
  const raw = new Uint8Array(1_000_000);
  const rows = range(275).map((n) => ({ n, raw }));
  await fails("INVALID_VALUE", () => collection.insertMany([...rows, { n: NaN, raw }]), /row 275/);
  assert.equal(await collection.count(), 0);
  assert.equal(await collection.insertMany(rows), 275);
  assert.deepEqual(await collection.histogram("n", [0, 1, 274, 275, 1000]), [1, 273, 1, 0]);
});

test("a stream that goes wrong says how many rows were stored, and is closed", async (t) => {
  for (const bad of [{ n: "text" }, { unknown: 1 }]) {
    const { collection } = await filled(t, NUMBERS, []);
    let closed = false;
    function* rows() {
      try {
        yield* numbered(90_000);
        for (;;) yield bad;
      } finally {
        closed = true;
      }
    }
    const error = await fails("INVALID_VALUE", () => collection.insertMany(rows(), { window: 65_536 }), /row 90000/);
    assert.deepEqual([error.stored, await collection.count(), closed], [65_536, 65_536, true]);
  }
});

test("no slip in the bounds widens a delete", async (t) => {
  const { db, collection } = await filled(t, { ...NUMBERS, note: { type: "text", nullable: true } }, numbered(10));
  const slips = [
    [{ gt: 1, gte: 2 }, /both gt and gte/],
    [{ lt: 1, lte: 2 }, /both lt and lte/],
    [{ eq: 1, lt: 2 }, /eq/],
    [{ gte: 1, let: 2 }, /"let" is unknown/],
    [{ $gt: 8 }, /"\$gt" is unknown/],
    [{ [Symbol("gt")]: 8 }, /unknown/],
    [{ gte: undefined }, /gte .* undefined/],
    [{ gte: 1, lt: undefined }, /lt .* undefined/],
    [{ gte: null }, /null/],
    [{ gte: "8" }, /needs a number/],
    [{ gte: [8] }, /"n"/],
    [{ prefix: "8" }, /not text/],
    ...[
      undefined,
      null,
      8,
      "",
      [],
      new Date(),
      new Map([["gt", 8]]),
      Object.create({ gt: 8 }),
      Promise.resolve({ gt: 8 }),
      () => true,
    ].map((bounds) => [bounds, /plain object/]),
  ];
  const all = collection.where("n", {});
  await refusesAll(db, [
    ...slips.map(([bounds, message]) => [() => collection.where("n", bounds).delete(), message]),
    [() => collection.where("note", {}).delete(), /"note" has no index/],
    [() => collection.where("m", {}).delete(), /"m" is not in the schema/],
    [() => collection.where(undefined, {}).delete(), /field's name/],
    [() => collection.where("n", { gt: 1 }, { lt: 3 }).delete(), /one object/],
    [() => collection.scan({ gt: 8 }).delete(), /no argument/],
    [() => all.delete({ gt: 8 }), /"gt" is unknown/],
    [() => all.delete((row) => row.n > 8), /plain object/],
    [() => all.filter(undefined).delete(), /function/],
    ...[undefined, -1, 1.5, NaN, "1"].map((limit) => [() => all.limit(limit).delete(), /limit/]),
  ]);
  await fails("INVALID_VALUE", () => all.filter(async () => false).delete(), /promise/);
  assert.equal(await collection.where("n", { gt: 8, lt: 2 }).delete(), 0);
  assert.equal(await all.order("desc").limit(2).limit(5).delete(), 2);
  assert.deepEqual(await column(all, "n"), range(8));
});

test("bad arguments of queries are refused", async (t) => {
  const { db, collection } = await filled(t, { ...NUMBERS, note: { type: "text", nullable: true } }, numbered(10));
  const all = collection.where("n", {});
  const { next } = await all.page({ size: 2 });
  const twin = await db.collection(freshName(), { fields: NUMBERS });
  const others = [all.order("desc"), collection.where("n", { gt: 0 }), collection.scan(), twin.where("n", {})];
  await refusesAll(db, [
    ...others.map((query) => [() => query.page({ size: 2, after: next }), /cursor/]),
    ...["", "x", next.slice(0, -2), null].map((after) => [() => all.page({ size: 2, after }), /after/]),
    ...[undefined, {}, { size: 0 }].map((page) => [() => all.page(page), /size/]),
    [() => all.limit(3).page({ size: 2 }), /limit/],
    [() => all.order("any").page({ size: 2 }), /asc/],
    [() => all.order("up"), /order must be/],
    [() => collection.scan().order("asc"), /no order/],
    ...[-0.1, 1.1, NaN, "0.5", undefined].map((q) => [() => collection.quantile("n", q), /0 to 1/]),
    ...[[3, 1], [1, 1], [1], "12"].map((edges) => [() => collection.histogram("n", edges), /edges/]),
    ...[NaN, null, undefined].map((edge) => [() => collection.histogram("n", [1, edge]), /"n"/]),
    ...["min", "max", "leakage"].map((call) => [() => collection[call]("note"), /no index/]),
    [() => collection.peek(-1), /whole number/],
    [() => all.update({ m: 1 }), /"m" is not in the schema/],
    [() => all.update({ note: undefined }), /undefined/],
    [() => all.update({ n: null }), /not nullable/],
    [() => all.update(), /patch/],
    [() => all.toArray({ timeout: 1 }), /"timeout" is unknown/],
    [() => all.toArray(AbortSignal.abort()), /plain object/],
    [() => all.toArray({ signal: new AbortController() }), /AbortSignal/],
    [() => all.toArray({ onProgress: true }), /function/],
    [() => collection.insertMany([], { window: 100 }), /window/],
    [() => collection.insertMany([], { id: "" }), /id/],
    [() => collection.changeKey("secret"), /Key/],
    [() => collection.changeKey({}), /passphrase/],
    [() => collection.rekey({ skipDamaged: "yes" }), /skipDamaged/],
  ]);
  for (const change of [() => undefined, async () => ({ n: 1 })])
    await fails("INVALID_VALUE", () => all.update(change), /patch/);
  assert.deepEqual(await column(all, "n"), range(10));
});

test("bad definitions and names are refused", async (t) => {
  const db = await open(t);
  const many = (count, field) => Object.fromEntries(range(count).map((n) => [`f${n}`, field]));
  const fields = [
    [{ type: "string" }, /one of: number/],
    [{ type: "constructor" }, /one of: number/],
    ["text", /plain object/],
    [{ type: "text", indexed: true }, /"indexed" is unknown/],
    [{ type: "text", nullable: 1 }, /nullable/],
    [{ type: "decimal" }, /scale/],
    [{ type: "decimal", scale: 258 }, /scale/],
    [{ type: "number", scale: 2 }, /no scale/],
    [{ type: "boolean", index: true }, /cannot be indexed/],
    ...["yes", {}, null].map((index) => [{ type: "number", index }, /must be true, false/]),
    [{ type: "number", index: { prefixBytes: 4 } }, /not text/],
    [{ type: "text", index: { prefixBytes: 1.5 } }, /prefixBytes/],
    ...[0, -1, NaN, null].map((granularity) => [{ type: "number", index: { granularity } }, /granularity/]),
  ];
  const definitions = [
    ...fields.map(([a, message]) => [{ fields: { a } }, message]),
    [NUMBERS, /"n" is unknown/],
    [{}, /fields/],
    [{ fields: {} }, /1 to 256/],
    [{ fields: many(257, { type: "text" }) }, /1 to 256/],
    [{ fields: many(17, NUMBERS.n) }, /16 indexes/],
    ...[3, 260, 4.5].map((fanout) => [{ fields: NUMBERS, fanout }, /fanout/]),
  ];
  await refusesAll(db, [
    ...definitions.map(([definition, message]) => [() => db.collection("bad", definition), message]),
    ...["", "a b", "x".repeat(129), 7].flatMap((name) => [
      [() => db.collection(name), /name/],
      [() => db.drop(name), /name/],
    ]),
  ]);
});

test("another schema is SCHEMA_MISMATCH, and the same one in another order opens", async (t) => {
  const note = { type: "text" };
  const { db, collection } = await filled(t, { ...NUMBERS, note }, [{ n: 1, note: "one" }], { fanout: 8 });
  for (const fields of [NUMBERS, { n: { type: "number" }, note }, { ...NUMBERS, note: { type: "bytes" } }]) {
    await fails("SCHEMA_MISMATCH", () => db.collection(collection.name, { fields }), /field "n/);
  }
  await fails(
    "SCHEMA_MISMATCH",
    () => db.collection(collection.name, { fields: collection.fields, fanout: 9 }),
    /fanout/,
  );
  const again = await db.collection(collection.name, { fields: { note, ...NUMBERS } });
  await again.insert({ note: "two", n: 2 });
  assert.deepEqual([again.fanout, await column(collection.where("n", {}), "note")], [8, ["one", "two"]]);
});

test("a dropped collection is no longer listed or found", async (t) => {
  const { db, collection } = await filled(t, NUMBERS, numbered(3));
  assert.ok((await db.collections()).includes(collection.name));
  await db.drop(collection.name);
  assert.ok(!(await db.collections()).includes(collection.name));
  for (const attempt of [
    () => db.collection(collection.name),
    () => collection.count(),
    () => collection.insert({ n: 1 }),
  ]) {
    await fails("NOT_FOUND", attempt);
  }
});

test("bad options of connect are refused before it connects", async (t) => {
  const wire = await proxied(t);
  const key = await Key.generate();
  const options = [
    [{ key: key.export() }, /Key\.parse/],
    [{ key, passphrase: "both" }, /not both/],
    [{ passphrase: "" }, /empty/],
    [{ password: "x" }, /"password" is unknown/],
    [key, /plain object/],
    [{ token: 7 }, /token/],
    ...[0, -1, NaN, "5"].map((timeout) => [{ timeout }, /timeout/]),
    [{ leakageBudget: -1 }, /leakageBudget/],
    [{ onStatus: "log" }, /onStatus/],
  ];
  for (const [given, message] of options) await fails("INVALID_VALUE", () => connect(wire.url, given), message);
  for (const url of [undefined, "127.0.0.1:1", wire.url.replace("ws", "http"), `${wire.url}/#token`]) {
    await fails("INVALID_VALUE", () => connect(url, { key }), /URL/);
  }
  assert.deepEqual(wire.attempts, []);
  await fails("INVALID_VALUE", async () => (await open(t, { key: undefined })).collection("c"), /key or a passphrase/);
});

test("a server that is gone or silent gives an error, not a hang", async (t) => {
  const wire = await proxied(t);
  wire.network = "silent";
  await fails("TIMEOUT", () => connect(wire.url, { timeout: 200 }));
  const gone = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  await once(gone, "listening");
  const url = `ws://127.0.0.1:${gone.address().port}`;
  await new Promise((resolve) => gone.close(resolve));
  await fails("CONNECTION", () => connect(url), /ECONNREFUSED/);
});

test("a malformed frame closes its own connection only", async (t) => {
  const { collection } = await filled(t, NUMBERS, numbered(3));
  const socket = new WebSocket((await sharedServer()).url, "pope.v1");
  await once(socket, "open");
  socket.send(Buffer.from([1, 200, 200, 200]));
  await once(socket, "close");
  assert.equal(await collection.count(), 3);
});

test("text, garbage or an oversized frame from the server is INTEGRITY", async (t) => {
  for (const frame of ["text", Buffer.from([1, 200, 200, 200]), Buffer.alloc((4 << 20) + 1)]) {
    const mock = new WebSocketServer({ host: "127.0.0.1", port: 0 });
    t.after(() => mock.close());
    mock.on("connection", (socket) => socket.on("error", () => undefined).once("message", () => socket.send(frame)));
    await once(mock, "listening");
    await fails("INTEGRITY", () => connect(`ws://127.0.0.1:${mock.address().port}`));
  }
});
