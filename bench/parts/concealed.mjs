// What a concealed index costs: its first query, later ones, its memory, a start from its cache, and the paper's workload.

import assert from "node:assert/strict";
import { once } from "node:events";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { Worker } from "node:worker_threads";
import { connect, Key } from "pope-wasm";
import { inNode, inSqlite, onServer } from "../lib/contenders.mjs";
import { floorSeconds } from "../lib/floor.mjs";
import { memoryCache } from "../lib/pope.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";
import { digest, rowsBetween, SYNTHETIC, workload } from "../lib/workload.mjs";

const FIELDS = /** @type {const} */ ({ label: { type: "number", index: { conceal: true } }, text: { type: "text" } });
const NEW_ROWS = 1000;
/** How often each kind of later query is asked. */
const TURNS = 5;

/**
 * @typedef {import("pope-wasm").Collection<typeof FIELDS>} Collection
 * @typedef {{ ask: (collection: Collection) => Promise<unknown>, answer: unknown }} Question
 */

/** @param {import("../lib/report.mjs").Settings} settings */
export async function concealed({ rows = 1_000_000, runs }) {
  const median = await medians(runs, () =>
    onServer(async ({ url }) => {
      const table = new Table(url, await Key.generate());
      await table.grow(rows);
      // Let the server finish with the insert.
      await sleep(1000);
      return {
        ...(await memory(table)),
        ...(await fromCache(table)),
        ...(await streamed(table)),
        ...(await firstAndLater(table)),
      };
    }),
  );
  for (const [what, figure] of Object.entries(median)) report(what, figure);
}

/** The paper's workload, but not its scheme: no tree is built. @param {import("../lib/report.mjs").Settings} settings */
export async function concealedSpeed({ rows = 1_000_000, runs }) {
  const work = workload({ rows, data: { ...SYNTHETIC, fields: FIELDS } });
  const median = await medians(runs, async () => {
    const [sqlite, node] = [await inSqlite(work), await inNode(work)];
    return {
      "sqlite: operations a second": sqlite.perSecond,
      "concealed index, node: operations a second": node.perSecond,
      "concealed index, node: times SQLite's rate": node.perSecond / sqlite.perSecond,
      "concealed index, node: ms a query": (1000 * node.querySeconds) / work.queries.length,
      "concealed index, node: rounds a query": node.roundsPerQuery,
      "concealed index, node: labels an operation": node.labelsPerOperation,
    };
  });
  for (const [what, figure] of Object.entries(median)) report(what, figure);
}

/** @param {Table} table */
function firstAndLater(table) {
  return table.visit({}, async (cost) => {
    const [first, rows] = [await cost("range"), table.rows];
    const floor = await floorSeconds({ labels: rows });
    /** @type {Record<string, number>} */
    const figures = {
      "First query: bytes down a row": first.bytes / rows,
      "First query: seconds": first.seconds,
      "First query: times the time to open the labels": first.seconds / floor,
      "First query: longest wait of the event loop, ms": first.stall,
    };
    for (const kind of /** @type {const} */ (["range", "count", "histogram", "quantile"])) {
      const later = [];
      while (later.length < TURNS) {
        await table.grow(NEW_ROWS);
        later.push(await cost(kind));
      }
      const seconds = later.reduce((sum, each) => sum + each.seconds, 0) / TURNS;
      const name = `A ${kind} after ${NEW_ROWS} new rows`;
      figures[`${name}: most rounds`] = Math.max(...later.map(({ rounds }) => rounds));
      figures[`${name}: most labels opened`] = Math.max(...later.map(({ labels }) => labels));
      figures[`${name}: percent of the first query's time`] = (100 * seconds) / first.seconds;
    }
    return figures;
  });
}

/** @param {Table} table */
async function streamed(table) {
  const { seconds } = await table.visit({ indexMemory: 0 }, (cost) => cost("range"));
  const floor = await floorSeconds({ labels: table.rows });
  return { "With no indexMemory, each query: times the time to open the labels": seconds / floor };
}

/** @param {Table} table */
async function fromCache(table) {
  const { entries, indexCache } = memoryCache();
  const visit = () => table.visit({ indexCache }, (cost) => cost("count"));
  const [cold, warm] = [await visit(), await visit()];
  const kept = [...entries.values()].reduce((sum, bytes) => sum + bytes.length, 0);
  return {
    "New connection with indexCache: bytes down, from connecting to a count": warm.bytesSinceConnecting,
    "New connection with indexCache: times the time with an empty cache": warm.seconds / cold.seconds,
    "The cache: bytes a row": kept / table.rows,
  };
}

/** WebAssembly's memory never shrinks, so this needs an instance that has not inserted the rows. @param {Table} table */
async function memory({ url, key, rows }) {
  const workerData = { url, key: key.export(), rows };
  const worker = new Worker(new URL("../lib/index-memory.mjs", import.meta.url), { workerData });
  const [{ first, further }] = /** @type {[{ first: number, further: number }]} */ (await once(worker, "message"));
  await once(worker, "exit");
  return {
    "Local index: bytes of memory a row": further / rows,
    "Local index: with the buffers that build it": first / rows,
  };
}

/** A collection of the synthetic rows, and the model of its answers. */
class Table {
  rows = 0;
  #sorted = new Uint32Array();

  /**
   * @param {string} url
   * @param {Key} key
   */
  constructor(url, key) {
    this.url = url;
    this.key = key;
  }

  /** Inserts rows on a connection of their own. @param {number} count */
  async grow(count) {
    const db = await connect(this.url, { key: this.key });
    const collection = await db.collection("bench", { fields: FIELDS });
    this.rows += await collection.insertMany(rowsBetween(SYNTHETIC, this.rows, this.rows + count));
    await db.close();
    this.#sorted = new Uint32Array(this.rows).map((_, row) => SYNTHETIC.labelOf(row)).sort();
  }

  /**
   * Lends out a new connection, as a function that asks one kind of query, checks its answer and gives its cost.
   * @template T
   * @param {import("pope-wasm").ConnectOptions} options
   * @param {(cost: (kind: keyof ReturnType<typeof questions>) => ReturnType<typeof costOf>) => Promise<T>} use
   */
  async visit(options, use) {
    const db = await connect(this.url, { key: this.key, ...options });
    try {
      const collection = await db.collection("bench", { fields: FIELDS });
      return await use((kind) => costOf(db, collection, questions(this.#sorted)[kind]));
    } finally {
      await db.close();
    }
  }
}

/** Each kind of query, around 100 rows in the middle. @param {Uint32Array} sorted All the labels. */
function questions(sorted) {
  const middle = sorted.length >> 1;
  const [gte, lt] = [sorted[middle], sorted[middle + 100]];
  const rows = [];
  for (let row = 0; row < sorted.length; row++) {
    if (SYNTHETIC.labelOf(row) >= gte && SYNTHETIC.labelOf(row) < lt) rows.push(SYNTHETIC.rowOf(row));
  }
  return /** @satisfies {Record<string, Question>} */ ({
    range: {
      ask: async (collection) => digest(await collection.where("label", { gte, lt }).toArray()),
      answer: digest(rows.sort((a, b) => a.label - b.label)),
    },
    count: { ask: (collection) => collection.where("label", { gte, lt }).count(), answer: 100 },
    histogram: { ask: (collection) => collection.histogram("label", [0, gte, lt]), answer: [middle, 100] },
    quantile: { ask: (collection) => collection.quantile("label", 0.5), answer: sorted[(sorted.length - 1) >> 1] },
  });
}

/**
 * @param {import("pope-wasm").Database} db
 * @param {Collection} collection
 * @param {Question} question
 */
async function costOf(db, collection, { ask, answer }) {
  const [before, delays] = [db.stats(), monitorEventLoopDelay({ resolution: 1 })];
  delays.enable();
  const seconds = await secondsOf(async () => assert.deepEqual(await ask(collection), answer));
  delays.disable();
  const after = db.stats();
  return {
    seconds,
    stall: delays.max / 1e6,
    rounds: after.rounds - before.rounds,
    labels: after.labels - before.labels,
    bytes: after.bytesReceived - before.bytesReceived,
    bytesSinceConnecting: after.bytesReceived,
  };
}
