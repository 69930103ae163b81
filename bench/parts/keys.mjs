// `putMany` and `get`, beside unencrypted SQLite with a unique index.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { onServer, onSqlite } from "../lib/contenders.mjs";
import { caller, serving } from "../lib/remote-sqlite.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";

const GETS = 5000;

/**
 * @typedef {{ id: number, text: string }} Row
 * @typedef {{ putMany(rows: Row[]): unknown, get(id: number): unknown, count(): unknown }} Table
 */

/** Distinct keys, in two orders. An index that is kept in order likes the second, and tokens have neither. */
const ORDERS = {
  scattered: (/** @type {number} */ at) => Math.imul(at, 0x9e3779b1) >>> 0,
  ascending: (/** @type {number} */ at) => at,
};

/** @param {import("../lib/report.mjs").Settings} settings */
export async function keys({ rows = 1_000_000, runs }) {
  for (const [order, idAt] of Object.entries(ORDERS)) {
    const [first, second] = ["a", "b"].map((letter) =>
      Array.from({ length: rows }, (_, at) => ({ id: idAt(at), text: String(at).padStart(24, letter) })),
    );
    const median = await medians(runs, async () => {
      const [ours, theirs] = [await inPope(first, second), await inPlainSqlite(first, second)];
      const [addGain, replaceGain] = [theirs.add / ours.add, theirs.replace / ours.replace];
      const gets = { plainGet: theirs.get, servedGet: theirs.servedGet };
      const ratios = { toPlain: ours.get / theirs.get, toServed: ours.get / theirs.servedGet };
      return { ...ours, addGain, replaceGain, ...gets, ...ratios };
    });
    report(`putMany of new, ${order} keys: seconds`, median.add);
    report(`putMany of new, ${order} keys: times the speed of SQLite`, median.addGain);
    report(`putMany that replaces them all: seconds`, median.replace);
    report(`putMany that replaces them all: times the speed of SQLite`, median.replaceGain);
    report("get: microseconds", 1e6 * median.get);
    report("get in SQLite, which is in this process: microseconds", 1e6 * median.plainGet);
    report("get in SQLite behind a WebSocket on loopback: microseconds", 1e6 * median.servedGet);
    report("get: times the time of SQLite in this process", median.toPlain);
    report("get: times the time of SQLite behind a WebSocket", median.toServed);
  }
}

/**
 * The seconds that each step takes. Each answer is checked.
 * @param {Table} table
 * @param {Row[]} first
 * @param {Row[]} second The same keys, with other texts.
 */
async function play(table, first, second) {
  const add = await secondsOf(async () => await table.putMany(first));
  const replace = await secondsOf(async () => await table.putMany(second));
  assert.equal(await table.count(), second.length);
  return { add, replace, get: await secondsOfGet((id) => table.get(id), second) };
}

/**
 * @param {Table["get"]} get
 * @param {Row[]} stored
 */
async function secondsOfGet(get, stored) {
  const asked = Array.from({ length: GETS }, (_, at) => stored[(at * 7919) % stored.length]);
  /** @type {unknown[]} */
  const found = [];
  const gets = await secondsOf(async () => {
    for (const { id } of asked) found.push(await get(id));
  });
  assert.deepEqual(found, asked);
  return gets / GETS;
}

/** @type {(first: Row[], second: Row[]) => ReturnType<typeof play>} */
function inPope(first, second) {
  return onServer(async ({ url }) => {
    const db = await connect(url, { key: await Key.generate() });
    try {
      const fields = /** @type {const} */ ({ id: { type: "number" }, text: { type: "text" } });
      return await play(await db.collection("bench", { fields, primaryKey: "id" }), first, second);
    } finally {
      await db.close();
    }
  });
}

/**
 * @param {Row[]} first
 * @param {Row[]} second
 */
function inPlainSqlite(first, second) {
  return onSqlite(async (db) => {
    db.exec("CREATE TABLE rows (id INTEGER NOT NULL, text TEXT NOT NULL); CREATE UNIQUE INDEX rows_by_id ON rows (id)");
    const put = db.prepare("INSERT INTO rows VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET text = excluded.text");
    const select = db.prepare("SELECT id, text FROM rows WHERE id = ?");
    /** @type {Table} */
    const table = {
      putMany: db.transaction((/** @type {Row[]} */ rows) => {
        for (const { id, text } of rows) put.run(id, text);
      }),
      get: (id) => select.get(id),
      count: () => db.prepare("SELECT count(*) FROM rows").pluck().get(),
    };
    const figures = await play(table, first, second);
    const servedGet = await serving({ get: (id) => table.get(id) }, async (url) => {
      const call = await caller(url);
      return secondsOfGet((id) => call("get", id), second);
    });
    return { ...figures, servedGet };
  });
}
