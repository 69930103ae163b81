// A dashboard's five queries over a slow link, on both kinds of index, beside unencrypted SQLite behind the same link.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, Key } from "pope-wasm";
import { onServer, onSqlite } from "../lib/contenders.mjs";
import { overLink } from "../lib/link.mjs";
import { memoryCache } from "../lib/pope.mjs";
import { caller, serving } from "../lib/remote-sqlite.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";
import { SYNTHETIC } from "../lib/workload.mjs";

const LINK = { roundTrip: 20 };
const [BINS, PAGE, REGIONS] = [20, 50, 12];
const EDGES = Array.from({ length: BINS + 1 }, (_, bin) => Math.floor((bin * 2 ** 32) / BINS));
const QUERIES = /** @type {const} */ (["count", "histogram", "median", "first page", "sum by group"]);

/**
 * @typedef {{ label: number, text: string, region: number, amount: number }} Row
 * @typedef {{ gte: number, lt: number }} Selection The histogram and the median are of all rows, and the rest of this.
 * @typedef {Record<(typeof QUERIES)[number], (selection: Selection) => unknown>} Queries
 * @typedef {{ selection: Selection, answers: unknown[] }} View
 * @typedef {{ ask: (query: keyof Queries, selection: Selection) => unknown, rounds: () => number }} Client
 * @typedef {Record<string, number>} Figures
 */

/** @param {import("../lib/report.mjs").Settings} settings */
export async function dashboard({ rows = 1_000_000, runs }) {
  const all = Array.from({ length: rows }, (_, at) => ({
    ...SYNTHETIC.rowOf(at),
    region: at % REGIONS,
    amount: at % 1009,
  }));
  const views = viewsOf(all);
  const median = await medians(runs, async () => {
    const sqlite = await inRemoteSqlite(all, views);
    const [tree, concealed] = [await inPope(all, views, true), await inPope(all, views, { conceal: true })];
    /** @type {Figures} */
    const figures = {};
    for (const [store, measured] of Object.entries({ sqlite, tree, concealed })) {
      for (const [what, figure] of Object.entries(measured)) {
        figures[`${store}, ${what}`] = figure;
        if (store === "sqlite" || !what.endsWith(": ms")) continue;
        figures[`${store}, ${what.replace(/ms$/, "times SQLite's time")}`] = figure / sqlite[what];
      }
    }
    return figures;
  });
  for (const [what, figure] of Object.entries(median)) report(what, figure);
}

/**
 * Two selections, each of a hundredth of the labels' range, with the answers of a plain model.
 * @param {Row[]} all
 * @returns {View[]}
 */
function viewsOf(all) {
  const labels = Uint32Array.from(all, ({ label }) => label).sort();
  const histogram = EDGES.slice(1).map((lt, bin) => labels.filter((label) => label >= EDGES[bin] && label < lt).length);
  return [0.31, 0.72].map((from) => {
    const [gte, lt] = [from, from + 0.01].map((share) => Math.floor(share * 2 ** 32));
    const selected = all.filter(({ label }) => label >= gte && label < lt).sort((a, b) => a.label - b.label);
    const sums = [...new Set(selected.map(({ region }) => region))]
      .sort((a, b) => a - b)
      .map((region) => ({
        region,
        total: selected.reduce((sum, row) => sum + (row.region === region ? row.amount : 0), 0),
      }));
    const answers = [selected.length, histogram, labels[(labels.length - 1) >> 1], selected.slice(0, PAGE), sums];
    return { selection: { gte, lt }, answers };
  });
}

/**
 * Shows the dashboard five times, asking its queries in turn and checking each answer. A new page's time includes
 * connecting.
 * @param {View[]} views
 * @param {{ arrive: (cached: boolean) => Promise<Client>, leave: () => Promise<unknown> }} page
 */
async function visit([first, second], { arrive, leave }) {
  /** @type {Figures} */
  const figures = {};
  /** @type {[boolean, Record<string, View>][]} */
  const pages = [
    [true, { cold: first, warm: first, "warm, another selection": second }],
    [true, { reloaded: first }],
    [false, { "reloaded with no indexCache": first }],
  ];
  for (const [cached, shown] of pages) {
    let [start, rounds] = [performance.now(), 0];
    const client = await arrive(cached);
    for (const [name, { selection, answers }] of Object.entries(shown)) {
      /** @type {unknown[]} */
      const found = [];
      for (const query of QUERIES) {
        const seconds = await secondsOf(async () => found.push(await client.ask(query, selection)));
        if (name === "cold" || name === "warm") figures[`${name}: ms of the ${query}`] = 1000 * seconds;
      }
      figures[`${name}: ms`] = performance.now() - start;
      figures[`${name}: rounds`] = client.rounds() - rounds;
      assert.deepEqual(found, answers);
      [start, rounds] = [performance.now(), client.rounds()];
    }
    await leave();
  }
  return figures;
}

/**
 * @param {Row[]} all
 * @param {View[]} views
 * @param {true | { conceal: true }} index
 */
function inPope(all, views, index) {
  const number = /** @type {const} */ ({ type: "number" });
  const fields = /** @type {const} */ ({
    label: { ...number, index },
    text: { type: "text" },
    region: number,
    amount: number,
  });
  const { indexCache } = memoryCache();
  return onServer(async (server) => {
    const key = await Key.generate();
    let db = await connect(server.url, { key });
    const loading = await db.collection("bench", { fields });
    const load = await secondsOf(() => loading.insertMany(all));
    await db.close();
    // Let the server finish with the insert.
    await sleep(1000);
    const figures = await overLink(server.url, LINK, (url) =>
      visit(views, {
        leave: () => db.close(),
        async arrive(cached) {
          db = await connect(url, { key, ...(cached && { indexCache }) });
          const table = await db.collection("bench", { fields });
          /** @type {Queries} */
          const queries = {
            count: (selection) => table.where("label", selection).count(),
            histogram: () => table.histogram("label", EDGES),
            median: () => table.quantile("label", 0.5),
            "first page": async (selection) => (await table.where("label", selection).page({ size: PAGE })).rows,
            "sum by group": (selection) =>
              table.where("label", selection).aggregate({ total: { sum: "amount" } }, { by: ["region"] }),
          };
          return { ask: (query, selection) => queries[query](selection), rounds: () => db.stats().rounds };
        },
      }),
    );
    return { "loading the rows on loopback: seconds": load, ...figures };
  });
}

/**
 * @param {Row[]} all
 * @param {View[]} views
 * @returns {Promise<Figures>}
 */
function inRemoteSqlite(all, views) {
  return onSqlite(async (db) => {
    db.exec("CREATE TABLE rows (label INTEGER, text TEXT, region INTEGER, amount INTEGER)");
    const insert = db.prepare("INSERT INTO rows VALUES (:label, :text, :region, :amount)");
    const load = await secondsOf(
      db.transaction(() => {
        for (const row of all) insert.run(row);
        db.exec("CREATE INDEX rows_by_label ON rows (label)");
      }),
    );
    const selected = "FROM rows WHERE label >= :gte AND label < :lt";
    const count = db.prepare(`SELECT count(*) ${selected}`).pluck();
    const median = db
      .prepare("SELECT label FROM rows ORDER BY label LIMIT 1 OFFSET ((SELECT count(*) FROM rows) - 1) / 2")
      .pluck();
    const page = db.prepare(`SELECT * ${selected} ORDER BY label LIMIT ${PAGE}`);
    const sums = db.prepare(`SELECT region, sum(amount) AS total ${selected} GROUP BY region ORDER BY region`);
    /** @type {Queries} */
    const queries = {
      count: (selection) => count.get(selection),
      histogram: () => EDGES.slice(1).map((lt, bin) => count.get({ gte: EDGES[bin], lt })),
      median: () => median.get(),
      "first page": (selection) => page.all(selection),
      "sum by group": (selection) => sums.all(selection),
    };
    const figures = await serving(queries, (near) =>
      overLink(near, LINK, (url) =>
        visit(views, {
          leave: () => Promise.resolve(),
          async arrive() {
            const call = await caller(url);
            let rounds = 0;
            return { ask: (query, selection) => call(query, selection).finally(() => rounds++), rounds: () => rounds };
          },
        }),
      ),
    );
    return { "loading the rows in this process: seconds": load, ...figures };
  });
}
