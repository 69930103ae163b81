// node bench/scale.mjs [--rows 10000000] [--cache-mib 256]
//
// Measures memory and restart time at scale against the stated limits, and exits with 1 on a miss. It needs Linux.

import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { connect, Key } from "pope-wasm";
import { wasmMemoryBytes } from "../tests/support/memory.mjs";
import { startServer } from "../tests/support/server.mjs";
import { command, folderBytes, metric, peakMemory } from "../tests/support/watch.mjs";

const MIB = 1 << 20;
const GRACE_MS = 2000;
/** Values are unrelated to positions, so deleting the lowest 1% touches nearly every page of the log. */
const DELETED_BELOW = 2 ** 32 / 100;

const { values: options } = parseArgs({
  options: {
    rows: { type: "string", default: "10000000" },
    "cache-mib": { type: "string", default: "256" },
    load: { type: "string" },
  },
});
const [count, cache] = [Number(options.rows), Number(options["cache-mib"])];
const key = await (options.load ? Key.parse(process.env.POPE_KEY ?? "") : Key.generate());

/** Distinct 32-bit values in no order. @param {number} i */
const valueOf = (i) => Math.imul(i, 0x9e3779b1) >>> 0;
/** @param {number} i */
const rowOf = (i) => ({ value: valueOf(i), payload: String(i).padStart(24, "0") });

/** @param {(value: number) => boolean} wanted */
function* rows(wanted) {
  for (let i = 0; i < count; i++) if (wanted(valueOf(i))) yield rowOf(i);
}

/** @param {string} url */
async function open(url) {
  const db = await connect(url, { key });
  const fields = /** @type {const} */ ({ value: { type: "number", index: true }, payload: { type: "text" } });
  return { db, table: await db.collection("scale", { fields }) };
}

/**
 * @param {string} what
 * @param {number} measured
 * @param {string} unit
 * @param {number} [limit]
 */
function report(what, measured, unit, limit) {
  const missed = limit !== undefined && !(measured < limit);
  const verdict = limit === undefined ? "" : ` (${missed ? "MISSES" : "under"} ${limit})`;
  console.log(`${what.padEnd(60)}${measured.toFixed(2).padStart(9)} ${unit}${verdict}`);
  if (missed) process.exitCode = 1;
}

/**
 * Asks for about 100 rows on a new connection, checks them, and gives the seconds from `start` to the answer.
 * @param {string} url
 */
async function query(url, start = performance.now()) {
  const [gte, lt] = [2 ** 31, 2 ** 31 + (100 * 2 ** 32) / count];
  const { db, table } = await open(url);
  const found = await table.where("value", { gte, lt }).toArray();
  const seconds = (performance.now() - start) / 1000;
  await db.close();
  const expected = [...rows((value) => value >= gte && value < lt)].sort((a, b) => a.value - b.value);
  assert.deepEqual(found, expected);
  return seconds;
}

/** @param {string} url */
async function load(url) {
  const { db, table } = await open(url);
  await table.insertMany(rows(() => true));
  await db.close();
}

async function measure() {
  let lastCommit = 0;
  const server = await startServer({
    args: ["--cache-mib", String(cache), "--compact-grace", `${GRACE_MS / 1000}s`, "--log-level", "debug"],
    onLine: () => (lastCommit = performance.now()),
  });
  /** @param {string} stage */
  const peak = (stage) => report(`Server's peak memory ${stage}`, peakMemory(server.pid) / MIB, "MiB", cache + 256);

  // The loader has a process of its own, so that the wasm memory of this one is the query's.
  const env = { ...process.env, POPE_KEY: key.export() };
  const loader = fork(fileURLToPath(import.meta.url), ["--load", server.url, "--rows", String(count)], { env });
  assert.deepEqual(await once(loader, "exit"), [0, null]);
  peak("after the load");
  report("Data folder", folderBytes(server.data) / MIB, "MiB");

  report("First query", await query(server.url), "s");
  peak("after the first query");
  report("Client's wasm memory", wasmMemoryBytes() / MIB, "MiB", 64);

  const { db, table } = await open(server.url);
  const deleted = await table.where("value", { lt: DELETED_BELOW }).delete();
  peak(`after deleting ${deleted} scattered rows`);
  const compactions = await metric(server, "compactions_total");
  assert.equal(await table.count(), count - deleted);
  await db.close();
  while ((await metric(server, "compactions_total")) === compactions || performance.now() - lastCommit < 3 * GRACE_MS) {
    await sleep(500);
  }
  peak("after compaction has erased them");
  report("Data folder", folderBytes(server.data) / MIB, "MiB");

  for (const signal of ["SIGKILL", "SIGTERM"]) {
    await (signal === "SIGKILL" ? server.kill() : server.stop());
    const start = performance.now();
    await server.restart();
    report(`Start after ${signal}, until a range query is answered`, await query(server.url, start), "s", 2);
  }
  await server.stop();
  console.log(await command(server.data, "check"));
}

await (options.load ? load(options.load) : measure());
