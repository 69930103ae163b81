// Files, secrets and frames of format version 2, which every later version must open, answer and read.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { connect, folderCache, Key } from "pope-wasm";
import { unlockWithPasskey } from "pope-wasm/passkey";
import { tempFolder } from "../support/server.mjs";
import { command, metric } from "../support/watch.mjs";
import { testExchange } from "./frozen/exchange.mjs";
import { frozen, thaw } from "./frozen/files.mjs";
import * as v1 from "./frozen/v1/contents.mjs";
import * as v2 from "./frozen/v2/contents.mjs";
import { serve } from "./support.mjs";

const secrets = JSON.parse(frozen(2, "secrets.json"));
const keys = await v2.parseKeys(secrets.keys);

async function thawed(t, options) {
  const server = await serve(t, { data: thaw(2) });
  const db = await connect(server.url, { key: keys.key, ...options });
  t.after(() => db.close());
  return { server, db };
}

test("the frozen folder passes check, with its sealed trees, its map of keys and its inbox", async () => {
  const report = await command(thaw(2), "check");
  assert.match(report, /^types: ok, 17 rows, 3 deleted, pivots \[(sealed(, |\]))+/m);
  assert.match(report, /^v2\/team: ok, 6 rows, 0 deleted, 3 in the inbox/m);
});

test("the frozen folder gives its rows, and can be written, rekeyed and compacted", async (t) => {
  const { server, db } = await thawed(t);
  const tables = await v2.readAll(db, keys);
  const { pump, types, ...simple } = tables;
  await pump.insert(v2.rowOf(9));
  await types.rekey();
  for (const table of Object.values(simple)) {
    await table.insert(v2.rowOf(3000));
    await table.rekey();
  }
  await server.stop();
  await command(server.data, "compact");
  await command(server.data, "check");
  await server.restart();
  assert.deepEqual(await types.where("id", {}).toArray(), v1.live);
  for (const [name, table] of Object.entries(simple)) {
    const live = name === "owner" ? v2.rowsOf(0, 10) : v2[name].live;
    assert.deepEqual(await table.scan().orderBy("id").toArray(), [...live, v2.rowOf(3000)], name);
  }
});

test("the sealed trees keep their pivots", async (t) => {
  const { server, db } = await thawed(t);
  for (const [index, pivots] of Object.entries(secrets.pivots)) {
    const [name, field] = index.split(" ");
    assert.ok(pivots > 0);
    assert.equal((await (await db.collection(name)).leakage(field)).pivots, pivots, index);
  }
  assert.equal(await metric(server, "trees_rebuilt_total"), 0);
});

test("inserts and migrations with an id are not applied again", async (t) => {
  const { db } = await thawed(t);
  const [types, keyed] = [await db.collection("types"), await db.collection("v2/keyed")];
  const again = { id: v1.RESUME_ID };
  await types.insertMany(v1.resumable, again);
  await assert.rejects(types.insertMany(v1.early, again), { code: "CONFLICT" });
  assert.equal(await types.count(), v1.live.length);
  // A new insert would find both keys taken.
  await assert.rejects(keyed.insertMany(v2.keyed.partlyTaken, again), { code: "CONFLICT", stored: 1 });
  assert.equal((await (await db.collection("v2/migrated")).migrate(v2.migrated.migration)).applied, false);
});

test("the interrupted rekey is resumed, and keeps its member", async (t) => {
  const { db } = await thawed(t);
  const table = await db.collection("v2/rekeying");
  await table.rekey();
  // A cursor starts with its epoch, and a rekey that began again would have made a third.
  assert.match((await table.scan().page({ size: 1 })).next, /^2\./);
  const analyst = await db.collection("v2/rekeying", undefined, { key: keys.analyst });
  assert.deepEqual(await analyst.where("id", {}).toArray(), v2.rekeying.live);
});

test("the cursors of pages and of changes go on where they were", async (t) => {
  const { db } = await thawed(t);
  for (const [name, query] of Object.entries(v2.pagedQueries(await db.collection("types")))) {
    const { rows } = await query.page({ size: 100, after: secrets.pages[name] });
    assert.equal(rows.length, v1.live.length - 5);
    assert.deepEqual(rows, (await query.toArray()).slice(5), name);
  }
  for (const [name, [inserted, deleted]] of Object.entries({
    concealed: [v2.rowsOf(40, 42), 1],
    migrated: [v2.migrated.live, v2.migrated.live.length],
  })) {
    const change = await v2.nextChange(await db.collection(`v2/${name}`), secrets.changes[name]);
    const rows = change.inserted.map(({ row }) => row).sort((a, b) => a.id - b.id);
    assert.deepEqual([rows, change.deleted.length], [inserted, deleted], name);
  }
});

test("the index cache spares a new connection its labels and pivots", async (t) => {
  const folder = tempFolder();
  const entries = Object.entries(JSON.parse(frozen(2, "index-cache.json.br")));
  for (const [name, hex] of entries) fs.writeFileSync(path.join(folder, name), hex, "hex");
  assert.equal(entries.filter(([name]) => /-(whole|changes)/.test(name)).length, 4);
  const [warm, cold] = [await thawed(t, { indexCache: folderCache(folder) }), await thawed(t)];
  await v2.readConcealed(warm.db);
  assert.equal(warm.db.stats().labels, 0);
  for (const { db } of [warm, cold]) await v1.readTypes(db);
  assert.ok(warm.db.stats().labels < cold.db.stats().labels, "the cache had no pivots");
});

test("the passphrase and the locked keys open, and a former key does not", async (t) => {
  const { db } = await thawed(t);
  const phrase = await db.collection("phrase", undefined, { passphrase: v1.PASSPHRASE });
  assert.deepEqual(await phrase.where("word", { prefix: "word" }).toArray(), v1.words);
  await assert.rejects(db.collection("v2/migrated", undefined, { key: keys.formerKey }), { code: "WRONG_KEY" });
  assert.equal((await Key.unlock(secrets.locked, v1.PASSPHRASE)).export(), secrets.keys.key);
  v2.pretendPasskey();
  assert.equal((await unlockWithPasskey(secrets.underPasskey)).export(), secrets.keys.key);
});

testExchange(2, keys.key, (name, db) => v2.conversations[name](db, keys));
