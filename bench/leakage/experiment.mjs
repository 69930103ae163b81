// One run of the product under attack. The key and the true values stay in this file: the attacker is handed the data
// folder or the frames, and a prior that is made from the outsider's table alone.

import fs from "node:fs";
import { connect, Key } from "pope-wasm";
import { startServer } from "../../tests/support/server.mjs";
import { attackFolder } from "./attacker/folder.mjs";
import { Watcher } from "./attacker/socket.mjs";
import { plainLengths } from "./data.mjs";
import { startRelay } from "./relay.mjs";
import { ask, drawQueries, generator, returnedRanks, WORKLOADS } from "./workloads.mjs";

/** `clear` is the control: a plain index whose client sends no tree key. */
export const INDEXES = /** @type {const} */ (["clear", "plain", "coarse", "concealed"]);

/**
 * @typedef {object} Setup
 * @property {import("./data.mjs").Table} secret
 * @property {import("./data.mjs").Table} known The outsider's.
 * @property {number} tolerance
 * @property {number} granularity That of the coarse index.
 * @property {typeof INDEXES[number]} index
 * @property {keyof typeof WORKLOADS} workload
 * @property {number[]} marks After how many queries to attack, ascending.
 * @property {number} seed It fixes the queries. Keys, shuffles and pivots are the product's own, and are random.
 *
 * @typedef {Record<string, number>} Scores The share of all rows that each attack guessed to within the tolerance.
 * @typedef {{ folder: Scores, socket: Scores }} Outcome
 */

/**
 * @param {Setup} setup
 * @returns {Promise<Outcome[]>} One for each mark.
 */
export async function runExperiment(setup) {
  const { secret, index, marks, tolerance } = setup;
  const queries = drawQueries(WORKLOADS[setup.workload], secret.values, generator(setup.seed), Math.max(...marks));
  const [prior, watcher, key, server] = [priorOf(setup), new Watcher(), await Key.generate(), await startServer()];
  const relay = await startRelay(server.url, watcher, index === "clear");

  /**
   * @template T
   * @param {string} url
   * @param {(collection: import("pope-wasm").Collection) => Promise<T>} work
   */
  async function connected(url, work) {
    const db = await connect(url, { key });
    return db
      .collection("secret", { fields: indexedFields(setup) })
      .then(work)
      .finally(() => db.close());
  }

  try {
    await connected(relay.url, (collection) => collection.insertMany(secret.rows));
    const truth = await connected(server.url, (collection) => valuesByLabel(collection, secret));
    const outcomes = [];
    for (const [at, mark] of marks.entries()) {
      if (at > 0) await server.restart();
      await connected(relay.url, async (collection) => {
        for (const query of queries.slice(marks[at - 1] ?? 0, mark))
          await ask(collection, secret.column, query, secret.values);
      });
      // Stopping saves the tree, so the thief gets all that the queries have left.
      await server.stop();
      outcomes.push({
        folder: score(attackFolder(server.data, prior), truth, tolerance),
        socket: score(watcher.attack(prior), truth, tolerance),
      });
    }
    return outcomes;
  } finally {
    relay.close();
    await server.stop();
    fs.rmSync(server.data, { recursive: true });
  }
}

/** The attacker is credited with whichever attack did best. @param {Scores} scores */
export function best(scores) {
  return Math.max(...Object.values(scores));
}

/**
 * The attacker knows the kind of workload, and tries it on the outsider's table with a seed of its own.
 * @param {Omit<Setup, "secret">} setup
 * @returns {import("./attacker/prior.mjs").Prior}
 */
function priorOf({ known, tolerance, granularity, index, workload }) {
  const fetches = returnedRanks(drawQueries(WORKLOADS[workload], known.values, generator(-1), 20_000), known.values);
  return {
    values: known.values,
    lengths: plainLengths(known),
    tolerance,
    fetches,
    ...(index === "coarse" && { granularity }),
  };
}

/** @param {Setup} setup */
function indexedFields({ secret: { fields, column }, index, granularity }) {
  const setting = { clear: true, plain: true, coarse: { granularity }, concealed: { conceal: true } }[index];
  return /** @type {import("pope-wasm").Fields} */ ({ ...fields, [column]: { ...fields[column], index: setting } });
}

/**
 * A scan and `peek` both give rows in their order of arrival, and neither touches an index.
 * @param {import("pope-wasm").Collection} collection
 * @param {import("./data.mjs").Table} table
 */
async function valuesByLabel(collection, { rows, column }) {
  const [stored, plain] = [await collection.peek(rows.length), await collection.scan().toArray()];
  return new Map(plain.map((row, at) => [Buffer.from(stored[at].labels[0]).toString("latin1"), Number(row[column])]));
}

/**
 * @param {import("./attacker/attacks.mjs").Guesses} attempt
 * @param {Map<string, number>} truth
 * @param {number} tolerance
 * @returns {Scores}
 */
function score({ labels, guesses }, truth, tolerance) {
  const values = labels.map((label) => truth.get(label) ?? NaN);
  if (labels.length !== truth.size || values.some(Number.isNaN)) throw new Error("the attacker misread the log");
  const share = (/** @type {Float64Array} */ guessed) =>
    values.filter((value, row) => Math.abs(guessed[row] - value) <= tolerance).length / values.length;
  return Object.fromEntries(Object.entries(guesses).map(([attack, guessed]) => [attack, share(guessed)]));
}
