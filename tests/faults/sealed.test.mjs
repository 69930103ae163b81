// Sealed trees, seen from the data folder, the logs, the metrics and the commands.

import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { tempFolder } from "../support/server.mjs";
import { command, metric } from "../support/watch.mjs";
import { asVersion1, tap } from "./frames.mjs";
import { assertHolds, eventually, filesOf, open, rowsOf, serve } from "./support.mjs";

const rows = rowsOf(3000);

/** A client that sends no tree key, as the release's does not. */
async function openKeyless(t, server) {
  const relay = await tap(server.url, asVersion1);
  t.after(() => relay.close());
  return open(t, relay.url);
}

async function refine(table) {
  for (let part = 1; part < 16; part++) await table.where("value", { lt: part * 2 ** 28 }).count();
}

/** How many rows have their label in the files a second time. The log has it once. */
function copiedLabels(folder, stored) {
  const files = filesOf(folder);
  const isCopied = ({ labels: [label] }) =>
    [label.subarray(0, 8), label.subarray(-8)].some((piece) => files.indexOf(piece) !== files.lastIndexOf(piece));
  return stored.filter(isCopied).length;
}

for (const crash of [false, true]) {
  test(`a tree that was taken over is in no file after ${crash ? "a crash and compaction" : "a moment"}`, async (t) => {
    const server = await serve(t);
    const old = await openKeyless(t, server);
    await old.table.insertMany(rows);
    await refine(old.table);
    const [before, stored] = [await old.table.leakage("value"), await old.table.peek(rows.length)];
    await old.db.close();
    await server.stop();
    assert.equal(copiedLabels(server.data, stored), rows.length);

    await server.restart();
    assert.equal(await metric(server, "clear_trees"), 1);
    const { table } = await open(t, server.url);
    assert.deepEqual(await table.leakage("value"), before);
    if (crash) {
      await server.kill();
      await command(server.data, "compact");
      assert.equal(copiedLabels(server.data, stored), 0);
      await server.restart();
    }
    await eventually("it is erased", () => copiedLabels(server.data, stored) === 0);
    assert.equal(await metric(server, "clear_trees"), 0);
    assert.deepEqual(await table.leakage("value"), before);
    await assertHolds(table, rows);
  });
}

test("a keyless client works beside a sealed tree, and the commands handle both", async (t) => {
  const server = await serve(t);
  const [{ table }, old] = [await open(t, server.url), await openKeyless(t, server)];
  await table.insertMany(rows);
  await refine(table);
  const before = await table.leakage("value");
  assert.equal((await old.table.leakage("value")).pivots, 0);
  await assertHolds(old.table, rows);
  assert.deepEqual(await table.leakage("value"), before);
  await old.db.close();
  await server.stop();
  assert.match(await command(server.data, "check"), /pivots \[[1-9]\d* and sealed\]; sealed trees: 1, .*not checked/);

  const backup = path.join(tempFolder(), "backup");
  await command(server.data, "compact");
  await command(server.data, "backup", backup);
  assert.match(await command(backup, "check"), /^table: ok, 3000 rows, 0 deleted, pivots \[sealed\]; sealed trees: 1/);
  const restored = await open(t, (await serve(t, { data: backup })).url);
  assert.deepEqual(await restored.table.leakage("value"), before);
  await assertHolds(restored.table, rows);

  await command(server.data, "reindex");
  assert.match(await command(server.data, "check"), /pivots \[0\]$/m);
});

test("--require-tree-keys refuses a keyless query, and says what to do", async (t) => {
  const server = await serve(t, { args: ["--require-tree-keys"] });
  const old = await openKeyless(t, server);
  await old.table.insertMany(rows);
  await assert.rejects(old.table.min("value"), { code: "UNSUPPORTED_VERSION", message: /upgrade the client/ });
  await assertHolds((await open(t, server.url)).table, rows);
});

test("the tree key is in no file and no log", async (t) => {
  const server = await serve(t, { args: ["--log-level", "debug"] });
  let key;
  const relay = await tap(server.url, ({ kind, message }) => {
    if (kind === "Leakage" && message.at(-33) === 128) key ??= Buffer.from(message.subarray(-32));
  });
  t.after(() => relay.close());
  const { db, table } = await open(t, relay.url);
  await table.insertMany(rows);
  await table.leakage("value");
  await refine(table);
  await db.close();
  await server.stop();
  assert.match(server.logs(), /checkpoint/);
  const [kept, start] = [Buffer.concat([filesOf(server.data), Buffer.from(server.logs())]), key.subarray(0, 6)];
  for (const form of [start, start.toString("hex"), start.toString("base64"), start.join(", ")]) {
    assert.ok(!kept.includes(form));
  }
});
