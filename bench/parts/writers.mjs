// Writers that each await one row at a time, beside unencrypted SQLite with a transaction for each row.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { cpuSeconds } from "../../tests/support/watch.mjs";
import { onServer, onSqliteTable } from "../lib/contenders.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";
import { digest, rowsBetween, SYNTHETIC } from "../lib/workload.mjs";

const WRITERS = 64;
const WRITING_MS = 2000;

/** @typedef {import("../lib/workload.mjs").Row} Row */

/** @param {import("../lib/report.mjs").Settings} settings */
export async function writers({ runs }) {
  const median = await medians(runs, async () => {
    const [one, shared, apart] = [await inPope(1, 1), await inPope(WRITERS, 1), await inPope(WRITERS, WRITERS)];
    const sqlite = await onSqliteTable(({ insert, query }) =>
      write([(row) => insert([row])], process.pid, async () => query(0, 2 ** 32)),
    );
    return {
      "One writer: rows a second": one.rate,
      [`${WRITERS} writers on one connection: rows a second`]: shared.rate,
      [`${WRITERS} writers on one connection: times one writer`]: shared.rate / one.rate,
      [`${WRITERS} writers on a connection each: rows a second`]: apart.rate,
      [`${WRITERS} writers on a connection each: times one writer`]: apart.rate / one.rate,
      [`${WRITERS} writers on a connection each: µs of the server's CPU a row`]: apart.cpu,
      "SQLite, one writer in this process: rows a second": sqlite.rate,
      "SQLite, one writer in this process: µs of CPU a row": sqlite.cpu,
    };
  });
  for (const [what, figure] of Object.entries(median)) report(what, figure);
}

/**
 * @param {number} writers
 * @param {number} connections
 */
function inPope(writers, connections) {
  return onServer(async ({ url, pid }) => {
    const key = await Key.generate();
    const dbs = await Promise.all(Array.from({ length: connections }, () => connect(url, { key })));
    const collections = await Promise.all(dbs.map((db) => db.collection("bench", { fields: SYNTHETIC.fields })));
    const figures = await write(
      Array.from({ length: writers }, (_, writer) => (row) => collections[writer % connections].insert(row)),
      pid,
      async () => /** @type {Row[]} */ (await collections[0].where("label", {}).toArray()),
    );
    await Promise.all(dbs.map((db) => db.close()));
    return figures;
  });
}

/**
 * Runs the writers, all from this thread, and then checks what is stored.
 * @param {((row: Row) => unknown)[]} writers
 * @param {number} pid Whose CPU time counts. The count is NaN outside Linux.
 * @param {() => Promise<Row[]>} stored Gives every row, in order.
 */
async function write(writers, pid, stored) {
  const used = () => (process.platform === "linux" ? cpuSeconds(pid) : NaN);
  const [before, end] = [used(), performance.now() + WRITING_MS];
  let rows = 0;
  const keepWriting = async (/** @type {(typeof writers)[number]} */ insert) => {
    while (performance.now() < end) await insert(SYNTHETIC.rowOf(rows++));
  };
  const seconds = await secondsOf(() => Promise.all(writers.map(keepWriting)));
  const cpu = (1e6 * (used() - before)) / rows;
  assert.equal(digest(await stored()), digest(rowsBetween(SYNTHETIC, 0, rows).sort((a, b) => a.label - b.label)));
  return { rate: rows / seconds, cpu };
}
