// What the fault tests share.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, Key } from "pope-wasm";
import { startProxy } from "../support/proxy.mjs";
import { startServer } from "../support/server.mjs";

export const key = await Key.generate();
export const MIB = 1 << 20;

export const definition = { fields: { value: { type: "number", index: true }, note: { type: "text" } } };

/** Row `i` of a table whose values are distinct and in no order. */
export const rowOf = (i) => ({ value: Math.imul(i, 0x9e3779b1) >>> 0, note: `row ${i}` });
export const rowsOf = (count, from = 0) => Array.from({ length: count }, (_, i) => rowOf(from + i));
export const sorted = (rows) => rows.toSorted((a, b) => a.value - b.value);

/** A server that ends with the test. */
export async function serve(t, options) {
  const server = await startServer(options);
  t.after(() => server.kill());
  return server;
}

/** A connection that ends with the test, and its collection `table`. */
export async function open(t, url, options = {}, wanted = definition) {
  const db = await connect(url, { key, ...options });
  t.after(() => db.close());
  return { db, table: await db.collection("table", wanted) };
}

/** A proxy that ends with the test. */
export async function proxyTo(t, server, link) {
  const proxy = await startProxy(server.url, link);
  t.after(() => proxy.close());
  return proxy;
}

/** The bytes of all the files of a folder. */
export const filesOf = (folder) =>
  Buffer.concat(fs.readdirSync(folder).map((name) => fs.readFileSync(path.join(folder, name))));

/** Checks that the collection holds exactly these rows, by a scan and through its index. */
export async function assertHolds(table, rows) {
  const expected = sorted(rows);
  assertSame(sorted(await table.scan().toArray()), expected);
  const middle = expected[expected.length >> 1]?.value ?? 0;
  const below = await table.where("value", { lt: middle }).toArray();
  assertSame(below.concat(await table.where("value", { gte: middle }).toArray()), expected);
}

/** As `deepEqual`, but quick on long lists, and reports only the first difference. */
export function assertSame(rows, expected) {
  const at = expected.findIndex((row, i) => row.value !== rows[i]?.value || row.note !== rows[i].note);
  if (at >= 0) assert.deepEqual({ at, row: rows[at] }, { at, row: expected[at] });
  assert.equal(rows.length, expected.length);
}

/** Waits for a condition. The limit only turns a hang into a failure. */
export async function eventually(what, condition) {
  for (const start = performance.now(); !(await condition()); await sleep(25)) {
    assert.ok(performance.now() - start < 60_000, `still waiting until ${what}`);
  }
}
