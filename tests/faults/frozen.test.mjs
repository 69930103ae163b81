// Files and frames of format version 1, which every later version must open, answer and read.

import assert from "node:assert/strict";
import { test } from "node:test";
import { connect, Key } from "pope-wasm";
import { command, metric } from "../support/watch.mjs";
import { testExchange } from "./frozen/exchange.mjs";
import { frozen, thaw } from "./frozen/files.mjs";
import * as contents from "./frozen/v1/contents.mjs";
import { serve } from "./support.mjs";

const secrets = JSON.parse(frozen(1, "secrets.json"));
const key = await Key.parse(secrets.key);

test("the frozen folder passes check, gives its rows, and can be written, rekeyed and compacted", async (t) => {
  const data = thaw(1);
  assert.match(await command(data, "check"), /^types: ok, 17 rows, 3 deleted, pivots \[([1-9]\d*(, |\]))+$/m);
  const server = await serve(t, { data });
  const db = await connect(server.url, { key });
  t.after(() => db.close());

  const types = await contents.readTypes(db);
  const { rows } = await types.where("id", {}).page({ size: 100, after: secrets.cursor });
  assert.deepEqual(rows, contents.live.slice(5));
  await types.insertMany(contents.resumable, { id: contents.RESUME_ID });
  await assert.rejects(types.insertMany(contents.early, { id: contents.RESUME_ID }), { code: "CONFLICT" });
  assert.equal(await types.count(), contents.live.length);

  await assert.rejects(db.collection("phrase"), { code: "WRONG_KEY" });
  const phrase = await db.collection("phrase", undefined, { passphrase: contents.PASSPHRASE });
  assert.deepEqual(await phrase.where("word", { prefix: "word" }).toArray(), contents.words);

  await types.insert(contents.rowOf(20));
  await types.rekey();
  await server.stop();
  await command(data, "compact");
  await server.restart();
  assert.deepEqual(await types.where("id", {}).toArray(), [...contents.live, contents.rowOf(20)]);
});

test("the frozen folder's trees are sealed by their first queries, and keep their refinement", async (t) => {
  const data = thaw(1);
  const checked = async () => /^types: .*pivots \[(.*)\]/m.exec(await command(data, "check"))[1].split(", ");
  const before = (await checked()).map(Number);
  const server = await serve(t, { data });
  const db = await connect(server.url, { key });
  t.after(() => db.close());
  const types = await db.collection("types");
  const indexed = Object.keys(types.fields).filter((name) => types.fields[name].index);
  const pivots = () => Promise.all(indexed.map(async (name) => (await types.leakage(name)).pivots));

  const clear = await metric(server, "clear_trees");
  assert.deepEqual(await pivots(), before);
  assert.equal(await metric(server, "clear_trees"), clear - before.length);
  await server.kill();
  assert.deepEqual(new Set(await checked()), new Set(["sealed"]));
  await server.restart();
  assert.deepEqual(await pivots(), before);
  await contents.readTypes(db);
});

testExchange(1, key, (name, db) => contents.conversations[name](db, key));
