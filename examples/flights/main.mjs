// Encrypts and loads 3,000,000 real flights, queries them, and checks every answer against plain code.
//
//   npm run build -- package server && node examples/flights/main.mjs

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { connect, Key } from "pope-wasm";
import { startServer } from "../../tests/support/server.mjs";
import { FIELDS, readFlights } from "./flights.mjs";

const EDGES = [-Infinity, -30, -15, 0, 15, 30, 60, 120, 240, Infinity];

/**
 * Shows a step's progress and then its result, with what it cost.
 * @template T
 * @param {string} name
 * @param {(options: import("pope-wasm").CallOptions) => Promise<T>} work
 */
async function step(name, work) {
  const [start, before] = [performance.now(), db.stats()];
  let shownAt = start;
  const result = await work({
    onProgress({ phase, done }) {
      if (performance.now() - shownAt < (process.stderr.isTTY ? 100 : 5000)) return;
      shownAt = performance.now();
      process.stderr.write(`${name}: ${phase} ${done.toLocaleString("en")}${process.stderr.isTTY ? "\x1B[K\r" : "\n"}`);
    },
  });
  if (process.stderr.isTTY) process.stderr.write("\x1B[K");
  const { rounds, bytesSent, bytesReceived } = db.stats();
  const megabytes = (bytesSent + bytesReceived - before.bytesSent - before.bytesReceived) / 1e6;
  const cost = `${((performance.now() - start) / 1000).toFixed(2)} s, ${rounds - before.rounds} rounds, ${megabytes.toFixed(2)} MB`;
  console.log(`${name}: ${String(result)} (${cost})`);
  return result;
}

const server = await startServer();
const key = await Key.generate();
const db = await connect(server.url, { key });
const flights = await db.collection("flights", { fields: FIELDS });

/** @type {number[]} */
const delays = [];
async function* remembered() {
  for await (const flight of readFlights()) {
    delays.push(flight.delay);
    yield flight;
  }
}

// The file is sorted by date. One window for all of it keeps that order from the server.
await step("Rows loaded", (options) => flights.insertMany(remembered(), { window: 3_000_000, ...options }));
const sorted = Float64Array.from(delays).sort();
const expected = sorted.filter((delay) => delay >= 60 && delay <= 120);

/** @param {import("pope-wasm").CallOptions} options */
async function late(options) {
  const rows = await flights.where("delay", { gte: 60, lte: 120 }).toArray(options);
  assert.deepEqual(
    Float64Array.from(rows, (row) => row.delay),
    expected,
  );
  return rows.length;
}

await step("Delayed 60 to 120 minutes", late);
await server.restart();
await step("The same after a server restart", late);

const median = await step("Median delay", (options) => flights.quantile("delay", 0.5, options));
assert.equal(median, sorted[Math.ceil(sorted.length / 2) - 1]);

const histogram = await step(`Delays between ${EDGES.join(", ")}`, (options) =>
  flights.histogram("delay", EDGES, options),
);
assert.deepEqual(
  histogram,
  EDGES.slice(1).map((end, bin) => sorted.filter((delay) => delay >= EDGES[bin] && delay < end).length),
);
await db.close();

// A process of its own, so that its memory is the client's alone and not the Parquet reader's.
const reader = fileURLToPath(new URL("in-order.mjs", import.meta.url));
const { stdout } = await promisify(execFile)(process.execPath, [reader], {
  env: { POPE_URL: server.url, POPE_KEY: key.export() },
});
const { rows, sum, seconds, peakMiB } = JSON.parse(stdout);
assert.deepEqual([rows, sum], [sorted.length, sorted.reduce((total, delay) => total + delay)]);
console.log(`Rows read in order of delay: ${rows} (${seconds.toFixed(2)} s, peak RSS ${peakMiB} MiB)`);
await server.stop();
