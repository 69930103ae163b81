// node bench/pivots.mjs [--rows 2000000] [--cache-mib 16]
//
// Refines one tree until it has far more pivots than the cache can hold, and measures the server's memory. It needs Linux.

import assert from "node:assert/strict";
import { parseArgs } from "node:util";
import { connect, Key } from "pope-wasm";
import { startServer } from "../tests/support/server.mjs";
import { peakMemory } from "../tests/support/watch.mjs";

/** Each histogram splits the tree at this many edges. */
const EDGES = 1000;
const ROWS_TO_AN_EDGE = 60;

const { values: options } = parseArgs({
  options: { rows: { type: "string", default: "2000000" }, "cache-mib": { type: "string", default: "16" } },
});
const count = Number(options.rows);
const server = await startServer({ args: ["--cache-mib", options["cache-mib"]] });
const db = await connect(server.url, { key: await Key.generate() });
const table = await db.collection("pivots", { fields: { value: { type: "number", index: true } } });

/** Each number below `count` once, in no order. */
function* rows() {
  for (let row = 0; row < count; row++) yield { value: (row * 1_299_709) % count };
}

/** @param {string} stage @param {() => Promise<unknown>} work */
async function measure(stage, work) {
  const start = performance.now();
  await work();
  const [seconds, peak] = [(performance.now() - start) / 1000, peakMemory(server.pid) / 2 ** 20];
  console.log(`${stage.padEnd(28)}${seconds.toFixed(1).padStart(7)} s${peak.toFixed(0).padStart(7)} MiB at the peak`);
}

await measure("Load", () => table.insertMany(rows()));
await measure("Histograms", async () => {
  const step = EDGES * ROWS_TO_AN_EDGE;
  for (let from = 0; from + step <= count; from += step) {
    const edges = Array.from({ length: EDGES + 1 }, (_, edge) => from + edge * ROWS_TO_AN_EDGE);
    assert.deepEqual(await table.histogram("value", edges), Array(EDGES).fill(ROWS_TO_AN_EDGE));
  }
});
await measure("1,000 queries of 100 rows", async () => {
  for (let query = 0; query < 1000; query++) {
    const gte = (query * 104_729) % (count - 100);
    assert.equal((await table.where("value", { gte, lt: gte + 100 }).toArray()).length, 100);
  }
});
await measure("A delete, and a count", async () => {
  assert.equal(await table.where("value", { gte: 500, lt: 510 }).delete(), 10);
  assert.equal(await table.where("value", { lt: 1000 }).count(), 990);
});
console.log(`${(await table.leakage("value")).pivots} pivots`);
await db.close();
await server.stop();
