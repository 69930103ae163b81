// What queries reveal, and what the calls that read subtree counts move. These are counts, not times, so the machine
// does not matter. Run `node bench/refinement.mjs` after `npm run build`.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { startServer } from "../tests/support/server.mjs";

const ROWS = 1_000_000;
const RUNS = 9;
const MARKS = [0, 1, 10, 100, 1000];

const server = await startServer();
const db = await connect(server.url, { key: await Key.generate() });
const rows = Array.from({ length: ROWS }, (_, n) => ({ n, text: "x".repeat(24) }));

/** @param {string} name */
async function load(name) {
  const collection = await db.collection(name, { fields: { n: { type: "number", index: true }, text: { type: "text" } } });
  await collection.insertMany(rows);
  return collection;
}

/** @param {Awaited<ReturnType<typeof load>>} collection */
async function randomQuery(collection) {
  const gte = Math.floor(Math.random() * (ROWS - 100));
  assert.equal((await collection.where("n", { gte, lt: gte + 100 }).toArray()).length, 100);
}

/**
 * @param {string} call
 * @param {() => Promise<unknown>} run
 * @param {unknown} expected
 */
async function cost(call, run, expected) {
  const before = db.stats();
  assert.deepEqual(await run(), expected);
  const { rounds, bytesSent, bytesReceived } = db.stats();
  const bytes = bytesSent + bytesReceived - before.bytesSent - before.bytesReceived;
  return { call, rounds: rounds - before.rounds, kB: Number((bytes / 1000).toFixed(1)) };
}

/** @type {number[][]} */
const shares = MARKS.map(() => []);
let refined = await load("refined");
for (let run = 0; run < RUNS; run++) {
  if (run > 0) refined = await db.drop("refined").then(() => load("refined"));
  let queries = 0;
  for (const [at, mark] of MARKS.entries()) {
    for (; queries < mark; queries++) await randomQuery(refined);
    shares[at]?.push((await refined.leakage("n")).incomparableFraction);
  }
}
console.log(`Incomparable pairs, in percent, over ${RUNS} runs`);
console.table(
  shares.map((runs, at) => {
    const sorted = runs.sort((a, b) => a - b).map((share) => Number((100 * share).toPrecision(2)));
    return { queries: MARKS[at], median: sorted[RUNS >> 1], least: sorted[0], most: sorted.at(-1) };
  }),
);

const [fresh, other] = [await load("fresh"), await load("other")];
const edges = Array.from({ length: 51 }, (_, edge) => edge * (ROWS / 50));
const bins = Array.from({ length: 50 }, () => ROWS / 50);
const top = async () => (await fresh.where("n", {}).order("desc").limit(10).toArray()).map((row) => row.n);
const half = (/** @type {number} */ gte) => refined.where("n", { gte, lt: gte + ROWS / 2 }).count();
const starts = Array.from({ length: 100 }, () => Math.floor((Math.random() * ROWS) / 2));
const halves = [];
for (const gte of starts) halves.push(await cost("count a random half, refined", () => half(gte), ROWS / 2));
halves.sort((a, b) => a.kB - b.kB);
console.log("Rounds and bytes, both ways");
console.table([
  { ...halves[50], call: "count a random half, refined: median of 100" },
  { ...halves[90], call: "90th percentile" },
  { ...halves[99], call: "most" },
  await cost("count a half again", () => half(starts[0] ?? 0), ROWS / 2),
  await cost("median, refined", () => refined.quantile("n", 0.5), ROWS / 2 - 1),
  await cost("median again", () => refined.quantile("n", 0.5), ROWS / 2 - 1),
  await cost("50 bins, refined", () => refined.histogram("n", edges), bins),
  await cost("50 bins, unsorted", () => other.histogram("n", edges), bins),
  await cost("top 10, unsorted", top, rows.slice(-10).map((row) => row.n).reverse()),
]);
console.log(`The top 10 made ${(await fresh.leakage("n")).pivots} pivots.`);
await db.close();
await server.stop();
