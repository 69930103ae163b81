// The queries that the attacker waits for.

import assert from "node:assert/strict";
import { scramble } from "../lib/workload.mjs";

/** @typedef {{ kind: "rows" | "count" | "histogram" | "median" | "page", gte: number, lt: number }} Query */

/** @satisfies {Record<string, { width: number, kinds: Query["kind"][] }>} A width is a share of the values' spread. */
export const WORKLOADS = {
  narrow: { width: 0.0025, kinds: ["rows"] },
  wide: { width: 0.1, kinds: ["rows"] },
  dashboard: { width: 0.1, kinds: ["count", "histogram", "median", "page"] },
  counts: { width: 0.1, kinds: ["count", "histogram"] },
};
const [HISTOGRAM_BINS, PAGE_ROWS] = [10, 50];

/** Seeded numbers from 0 up to 1. @param {number} seed */
export function generator(seed) {
  let draws = scramble(seed);
  return () => scramble(draws++) / 2 ** 32;
}

/**
 * Each range is around the value of a random row, and from half to one and a half times the workload's width.
 * @param {{ width: number, kinds: Query["kind"][] }} workload
 * @param {number[]} values Ascending.
 * @param {() => number} random
 * @param {number} count
 * @returns {Query[]}
 */
export function drawQueries({ width, kinds }, values, random, count) {
  const at = (/** @type {number} */ share) => values[Math.floor(share * values.length)];
  const spread = at(0.99) - at(0.01) || 1;
  return Array.from({ length: count }, (_, number) => {
    const [value, span] = [at(random()), spread * width * (0.5 + random())];
    const gte = value - span * random();
    return { kind: kinds[number % kinds.length], gte, lt: gte + span };
  });
}

/**
 * The ranks, from 0 to 1, of the rows that these queries return.
 * @param {Query[]} queries
 * @param {number[]} values Ascending.
 * @returns {[number, number][]}
 */
export function returnedRanks(queries, values) {
  return queries.flatMap(({ kind, gte, lt }) => {
    const [from, to] = [below(values, gte), below(values, lt)];
    const end = kind === "page" ? Math.min(to, from + PAGE_ROWS) : to;
    return kind === "rows" || kind === "page" ? [[from / values.length, end / values.length]] : [];
  });
}

/**
 * Runs a query, and checks its answer.
 * @param {import("pope-wasm").Collection} collection
 * @param {string} column
 * @param {Query} query
 * @param {number[]} values The column's, ascending.
 */
export async function ask(collection, column, { kind, gte, lt }, values) {
  const range = collection.where(column, { gte, lt });
  const between = (/** @type {number} */ from, /** @type {number} */ to) => below(values, to) - below(values, from);
  if (kind === "rows") assert.equal((await range.toArray()).length, between(gte, lt));
  if (kind === "count") assert.equal(await range.count(), between(gte, lt));
  if (kind === "page")
    assert.equal((await range.page({ size: PAGE_ROWS })).rows.length, Math.min(PAGE_ROWS, between(gte, lt)));
  if (kind === "median")
    assert.equal(Number(await collection.quantile(column, 0.5)), values[Math.ceil(values.length / 2) - 1]);
  if (kind === "histogram") {
    const edges = Array.from({ length: HISTOGRAM_BINS + 1 }, (_, edge) => gte + ((lt - gte) * edge) / HISTOGRAM_BINS);
    assert.deepEqual(
      await collection.histogram(column, edges),
      edges.slice(1).map((edge, bin) => between(edges[bin], edge)),
    );
  }
}

/**
 * How many values are less than a bound.
 * @param {number[]} values Ascending.
 * @param {number} bound
 */
function below(values, bound) {
  let [from, to] = [0, values.length];
  while (from < to) {
    const middle = (from + to) >> 1;
    if (values[middle] < bound) from = middle + 1;
    else to = middle;
  }
  return from;
}
