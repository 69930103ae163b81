// Keeping local indexes and pivots between runs. Whatever a cache holds or does, the answers stay exact.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { folderCache, indexedDbCache, Key } from "pope-wasm";
import { startServer, tempFolder } from "../support/server.mjs";
import { column, CONCEALED, eventually, fails, filled, numbered, NUMBERS, open, runModule, sharedServer } from "./support.mjs";

const key = await Key.generate();
const ROWS = 5000;

/** The values below 3 as a new connection finds them, and the labels that it downloads. */
async function visit(t, { name }, indexCache, options) {
  const db = await open(t, { key, indexCache, ...options });
  const found = await column((await db.collection(name)).where("n", { lt: 3 }), "n");
  await db.close();
  return [found, db.stats().labels];
}

const filesIn = (folder) => fs.readdirSync(folder).map((name) => path.join(folder, name));

test("processes share a folder, and one that finds it current downloads under 10 kB", async (t) => {
  const { collection } = await filled(t, CONCEALED, numbered(ROWS), { key });
  const folder = path.join(tempFolder(), "not/made/yet");
  const program = `
    import { connect, folderCache, Key } from "pope-wasm";
    const { URL, KEY, FOLDER } = process.env;
    const db = await connect(URL, { key: await Key.parse(KEY), indexCache: folderCache(FOLDER) });
    const count = await (await db.collection("${collection.name}")).where("n", { lt: 100 }).count();
    console.log(JSON.stringify({ count, ...db.stats() }));
    await db.close();`;
  const env = { URL: (await sharedServer()).url, KEY: key.export(), FOLDER: folder };
  const run = async () => JSON.parse(await runModule(program, env));

  for (const { count } of await Promise.all([run(), run(), run()])) assert.equal(count, 100);
  assert.equal(filesIn(folder).length, 1, "no draft is left");
  const { count, labels, bytesReceived } = await run();
  assert.deepEqual([count, labels, bytesReceived < 10_000], [100, 0, true]);

  await collection.where("n", { eq: 1 }).update({ n: 2 });
  assert.equal((await run()).labels, 1);
  assert.deepEqual(await visit(t, collection, folderCache(folder)), [[0, 2, 2], 0]);
});

test("an entry that is damaged, foreign or from before a rekey is thrown away, and replaced", async (t) => {
  const [folder, otherFolder] = [tempFolder(), tempFolder()];
  const { collection } = await filled(t, CONCEALED, numbered(ROWS), { key });
  const { collection: other } = await filled(t, CONCEALED, Array(ROWS).fill({ n: 0 }), { key });
  await visit(t, collection, folderCache(folder));
  await visit(t, other, folderCache(otherFolder));
  const [[file], [foreign]] = [filesIn(folder), filesIn(otherFolder)];
  const rewrite = (change) => () => fs.writeFileSync(file, change(fs.readFileSync(file)));
  const flip = (at) => rewrite((bytes) => bytes.with(at, bytes.at(at) ^ 1));
  for (const spoil of [
    ...[0, 60_000, -1].map(flip),
    rewrite((bytes) => bytes.subarray(0, -24)),
    rewrite((bytes) => Buffer.concat([bytes, bytes])),
    rewrite(() => ""),
    () => fs.copyFileSync(foreign, file),
    () => fs.rmSync(folder, { recursive: true }),
    () => collection.rekey(),
  ]) {
    await spoil();
    assert.deepEqual(await visit(t, collection, folderCache(folder)), [[0, 1, 2], ROWS], String(spoil));
    assert.deepEqual(await visit(t, collection, folderCache(folder)), [[0, 1, 2], 0], String(spoil));
  }
});

test("after a data folder is put back and grows to or past a kept index, that index is thrown away", async (t) => {
  const [server, backup] = [await startServer(), tempFolder()];
  t.after(() => server.kill());
  const at = { url: server.url };
  const { collection } = await filled(t, CONCEALED, numbered(ROWS), { key, ...at });
  await server.stop();
  fs.cpSync(server.data, backup, { recursive: true });
  async function restore() {
    await server.stop();
    fs.rmSync(server.data, { recursive: true });
    fs.cpSync(backup, server.data, { recursive: true });
    await server.restart();
  }

  for (const added of [0, 2, 3]) {
    await restore();
    const cache = folderCache(tempFolder());
    await visit(t, collection, cache, at);
    await collection.insertMany([{ n: -1 }, { n: -1 }]);
    assert.deepEqual(await visit(t, collection, cache, at), [[-1, -1, 0, 1, 2], 2]);
    assert.equal(await collection.min("n"), -1);

    await restore();
    await collection.insertMany(Array(added).fill({ n: 1 }));
    const now = [0, ...Array(1 + added).fill(1), 2];
    assert.deepEqual(await visit(t, collection, cache, at), [now, ROWS + added]);
    assert.deepEqual(await visit(t, collection, cache, at), [now, 0]);
    assert.equal(await collection.min("n"), 0, "and so is the one in an open connection's memory");
  }
});

test("a cache that throws, rejects, hangs or gives rubbish fails no query", async (t) => {
  const { collection } = await filled(t, CONCEALED, numbered(ROWS), { key });
  const detached = new Uint8Array(100);
  structuredClone(detached, { transfer: [detached.buffer] });
  const rubbish = [
    ...[null, 7, "text", {}, [1, 2], new ArrayBuffer(99), new Float64Array(99), new Uint8Array(99), detached],
    Object.create(Uint8Array.prototype),
    { [Symbol.toStringTag]: "Uint8Array", length: 50 },
    new Proxy(new Uint8Array(99), {}),
  ];
  const failures = [() => assert.fail("thrown"), () => Promise.reject(new Error("rejected"))];
  for (const act of [...failures, ...rubbish.map((value) => async () => value)]) {
    assert.deepEqual(await visit(t, collection, { get: act, set: act }), [[0, 1, 2], ROWS]);
  }
  const hanging = { get: async () => undefined, set: () => new Promise(() => {}) };
  assert.deepEqual(await visit(t, collection, hanging, { timeout: 2000 }), [[0, 1, 2], ROWS]);

  const notAFolder = path.join(tempFolder(), "file");
  fs.writeFileSync(notAFolder, "");
  assert.deepEqual(await visit(t, collection, folderCache(notAFolder)), [[0, 1, 2], ROWS]);
});

test("the package's caches refuse what they cannot use", async () => {
  for (const folder of [undefined, 7, ""]) await fails("INVALID_VALUE", () => folderCache(folder), /folder/);
  await fails("INVALID_VALUE", () => folderCache(tempFolder()).get("../other"), /name/);
  await fails("INVALID_VALUE", () => indexedDbCache(), /use folderCache/);
});

test("pivots are kept too, sealed, so that a new connection repeats a query on a tree in one round", async (t) => {
  const { collection } = await filled(t, NUMBERS, numbered(ROWS), { key, fanout: 4 });
  const entries = new Map();
  const indexCache = { get: async (name) => entries.get(name), set: async (name, bytes) => void entries.set(name, bytes) };
  /** Gives the rounds of a query. With `learns`, it waits until that query's pivots have been kept. */
  async function rounds(options, learns = false) {
    const db = await open(t, { key, indexCache, ...options });
    const opened = await db.collection(collection.name);
    const [before, [kept]] = [db.stats().rounds, entries.values()];
    assert.equal(await opened.where("n", { gte: 2000, lt: 2003 }).count(), 3);
    await db.close();
    if (learns) await eventually(() => [...entries.values()][0] !== kept);
    return db.stats().rounds - before;
  }

  // Without pivots it takes a round for each level of the tree, whose height is random.
  assert.ok((await rounds({}, true)) > 1);
  assert.equal(await rounds(), 1);
  assert.ok((await rounds({ pivotCache: 0 })) > 1);
  assert.ok((await rounds({ leakageBudget: 10_000 })) > 1, "kept pivots would not be charged to the budget");

  const [[name, bytes]] = entries;
  entries.set(name, bytes.with(30, bytes[30] ^ 1));
  assert.ok((await rounds({}, true)) > 1);
  assert.equal(await rounds(), 1);

  await collection.where("n", { lt: 1000 }).delete();
  assert.equal(await rounds(), 1);
  await collection.rekey();
  assert.ok((await rounds({}, true)) > 1);
  assert.equal(await rounds(), 1);
});
