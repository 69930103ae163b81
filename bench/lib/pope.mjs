// A workload on the npm package's public API. It runs in Node and in a page.

import { connect, Key } from "pope-wasm";
import { checked, play } from "./workload.mjs";

/**
 * @typedef {Omit<import("pope-wasm").ConnectOptions, "key" | "passphrase"> & { name?: string }} Options
 * @typedef {{ insertRounds: number, queryRounds: number, labels: number }} Counts Labels include pivots.
 */

/**
 * Runs a workload in a new collection, which it leaves on the server, and rejects at a wrong answer.
 * @param {string} url
 * @param {import("./workload.mjs").Workload} workload
 * @param {Options} [options]
 */
export async function runPope(url, workload, options) {
  const { db, table, spent } = await openTable(url, workload, options);
  try {
    const run = checked(workload, await play(workload, workload.data, table));
    const { labels, bytesSent, bytesReceived } = db.stats();
    return withCounts(workload, { ...run, ...spent, labels, bytesSent, bytesReceived });
  } finally {
    await db.close();
  }
}

/** An `indexCache` that outlasts connections. `entries` is what it holds. */
export function memoryCache() {
  /** @type {Map<string, Uint8Array>} */
  const entries = new Map();
  /** @type {import("pope-wasm").IndexCache} */
  const indexCache = { get: async (name) => entries.get(name), set: async (name, bytes) => entries.set(name, bytes) };
  return { entries, indexCache };
}

/**
 * Adds the paper's two measures of communication.
 * @template {Counts & { operations: number }} Run
 * @param {import("./workload.mjs").Plan} plan
 * @param {Run} run
 */
export function withCounts({ queries }, run) {
  return { ...run, roundsPerQuery: run.queryRounds / queries.length, labelsPerOperation: run.labels / run.operations };
}

/**
 * Connects under a new key and makes a collection. `spent` keeps the rounds of inserts and of queries apart.
 * @param {string} url
 * @param {{ fanout: number, data: import("./workload.mjs").Data }} workload
 * @param {Options} [options]
 */
export async function openTable(url, { fanout, data }, { name = "bench", ...options } = {}) {
  const db = await connect(url, { ...options, key: await Key.generate() });
  const collection = await db.collection(name, { fields: data.fields, fanout });
  const spent = { insertRounds: 0, queryRounds: 0 };

  /**
   * @template T
   * @param {keyof typeof spent} kind
   * @param {() => Promise<T>} call
   */
  async function counted(kind, call) {
    const before = db.stats().rounds;
    const result = await call();
    spent[kind] += db.stats().rounds - before;
    return result;
  }

  /** @type {import("./workload.mjs").Table} */
  const table = {
    insert: (rows) => counted("insertRounds", () => collection.insertMany(rows)),
    query: async (gte, lt) =>
      /** @type {import("./workload.mjs").Row[]} */ (
        await counted("queryRounds", () => collection.where("label", { gte, lt }).toArray())
      ),
  };
  return { db, collection, table, spent };
}
