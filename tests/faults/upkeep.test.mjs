// Compaction and reindexing, seen from the data folder. POPE_SINGLE_ROWS sets how many rows are inserted one by one.

import assert from "node:assert/strict";
import { test } from "node:test";
import { command, folderBytes, metric } from "../support/watch.mjs";
import { tap } from "./frames.mjs";
import { assertHolds, eventually, filesOf, open, rowOf, rowsOf, serve } from "./support.mjs";

const SINGLE_ROWS = Number(process.env.POPE_SINGLE_ROWS ?? 12_000);

/** The positions of the rows that leave a trace. A row may straddle blocks, so parts past its nonce count. */
function traces(folder, stored) {
  const files = filesOf(folder);
  const hasTrace = ({ sealed }) =>
    [24, sealed.length >> 1, sealed.length - 12].some((at) => files.includes(sealed.subarray(at, at + 12)));
  return stored.filter(hasTrace).map(({ position }) => position);
}

const removals = {
  "deleted and replaced rows": async (table, rows) => {
    await table.where("value", { lt: 2 ** 29 }).delete();
    await table.where("value", { gte: 2 ** 32 - 2 ** 29 }).update({ note: "new" });
    const kept = rows.filter(({ value }) => value >= 2 ** 29);
    return kept.map((row) => (row.value >= 2 ** 32 - 2 ** 29 ? { ...row, note: "new" } : row));
  },
  "rows under a replaced key": (table, rows) => table.rekey().then(() => rows),
};

for (const [what, remove] of Object.entries(removals)) {
  for (const automatic of [true, false]) {
    test(`${what} are in no file after ${automatic ? "automatic compaction" : "the compact command"}`, async (t) => {
      const server = await serve(t);
      const { table } = await open(t, server.url);
      // Rows that share a block, and rows that take several.
      const rows = rowsOf(800).map((row, i) => (i % 50 === 0 ? { ...row, note: row.note.padEnd(20_000) } : row));
      await table.insertMany(rows.slice(0, 700));
      for (const row of rows.slice(700)) await table.insert(row);
      await assertHolds(table, rows);
      const before = await table.peek(rows.length);
      const expected = await remove(table, rows);
      const after = await table.peek(rows.length);
      const live = new Set(after.map(({ sealed }) => Buffer.from(sealed).toString("hex")));
      const removed = before.filter(({ sealed }) => !live.has(Buffer.from(sealed).toString("hex")));
      assert.ok(removed.length >= 190);
      assert.equal(traces(server.data, removed).length, removed.length);

      // A crash leaves the write-ahead log behind, with its own copies.
      await server.kill();
      if (automatic) {
        await server.restart({ args: ["--compact-grace", "1s"] });
        await eventually("they are erased", () => traces(server.data, removed).length === 0);
      } else {
        await command(server.data, "compact");
        assert.deepEqual(traces(server.data, removed), []);
        await server.restart();
      }
      assert.equal(traces(server.data, after).length, after.length);
      await assertHolds(table, expected);
    });
  }
}

test(`${SINGLE_ROWS} single-row inserts end about as compact as one bulk load`, async (t) => {
  const bulk = await serve(t);
  await (await open(t, bulk.url)).table.insertMany(rowsOf(SINGLE_ROWS));
  await bulk.stop();

  const server = await serve(t, { args: ["--compact-grace", "1s"] });
  const connections = SINGLE_ROWS > 100_000 ? 256 : 64;
  const clients = await Promise.all(Array.from({ length: connections }, () => open(t, server.url)));
  const calls = await metric(server, "calls_total");
  let next = 0;
  await Promise.all(
    clients.map(async ({ table }) => {
      while (next < SINGLE_ROWS) await table.insert(rowOf(next++));
    }),
  );
  assert.ok((await metric(server, "calls_total")) - calls >= SINGLE_ROWS, "some rows shared a write");
  await eventually("the folder has shrunk", () => folderBytes(server.data) < 1.15 * folderBytes(bulk.data));
  assert.equal(await clients[0].table.count(), SINGLE_ROWS);
  await server.stop();
  t.diagnostic(`one by one: ${folderBytes(server.data)} bytes; in bulk: ${folderBytes(bulk.data)} bytes`);
  assert.match(await command(server.data, "check"), RegExp(`^table: ok, ${SINGLE_ROWS} rows`));
});

test("the reindex command mends a tree that a faulty client answered wrongly", async (t) => {
  const server = await serve(t);
  const { table } = await open(t, server.url);
  const rows = rowsOf(3000);
  await table.insertMany(rows);
  // The first answer ends with a slot for each row, so this sends a thousand rows to each other's leaves.
  const faulty = await tap(server.url, ({ kind, message }) => {
    if (kind === "Routes" && message.length > rows.length) message.subarray(-1000).reverse();
  });
  t.after(() => faulty.close());
  const { table: misled } = await open(t, faulty.url);
  await misled.min("value").catch((error) => assert.equal(error.code, "INTEGRITY"));
  await assert.rejects(assertHolds(table, rows));
  await server.stop();

  assert.equal(await command(server.data, "reindex"), "table: reindexed");
  await server.restart();
  const { table: mended } = await open(t, server.url);
  assert.equal((await mended.leakage("value")).pivots, 0);
  await assertHolds(mended, rows);
});
