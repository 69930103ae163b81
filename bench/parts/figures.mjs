// The paper's figures.

import { readFlights } from "../../examples/flights/flights.mjs";
import { inNode, inSqlite, natively, onServer } from "../lib/contenders.mjs";
import { overLink } from "../lib/link.mjs";
import { plot, text, WIDTH, writeSvg } from "../lib/plot.mjs";
import { openTable, runPope } from "../lib/pope.mjs";
import { medians, report, rounded } from "../lib/report.mjs";
import { checked, play, scramble, SYNTHETIC, workload } from "../lib/workload.mjs";

/**
 * @typedef {import("../lib/report.mjs").Settings} Settings
 * @typedef {import("../lib/plot.mjs").Lines} Lines
 * @typedef {(workload: import("../lib/workload.mjs").Workload) => Promise<Record<string, number>>} Contender
 */

/** Beyond these sizes, one run takes many minutes. */
const MOST_FOR_MOPE = 100_000;
const MOST_FOR_SQLITE = 1_000_000;
const RATE = { title: "Operations a second", log: true };

/** Rounds, labels and speed against n. @param {Settings} settings */
export async function growth({ rows: most = 10_000_000, runs, images }) {
  /** @type {Lines[]} */
  const [rounds, labels, rates] = [{}, {}, {}];
  const sizes = [1e3, 1e4, 1e5, 1e6, 1e7, 1e8].filter((rows) => rows <= most);
  /** @type {[string, import("../lib/workload.mjs").Pattern, number, Contender][]} */
  const lines = [
    ["POPE, uniform", "uniform", most, inNode],
    ["POPE, bunched", "bunched", most, inNode],
    ["POPE, repeated", "repeated", most, inNode],
    ["mOPE", "uniform", MOST_FOR_MOPE, natively],
  ];
  for (const [line, pattern, limit, contender] of lines) {
    for (const rows of sizes.filter((rows) => rows <= limit)) {
      const work = workload({ rows, pattern });
      const run = await medians(rows < limit ? runs : 1, () => contender(work));
      (rounds[line] ??= []).push([rows, run.insertRounds + run.queryRounds]);
      (labels[line] ??= []).push([rows, run.labelsPerOperation]);
      (rates[line] ??= []).push([rows, run.perSecond]);
    }
  }
  for (const rows of sizes.filter((rows) => rows <= MOST_FOR_SQLITE)) {
    const run = await medians(rows < MOST_FOR_SQLITE ? runs : 1, () => inSqlite(workload({ rows })));
    (rates["SQLite, plaintext"] ??= []).push([rows, run.perSecond]);
  }
  const size = { title: "Rows inserted", log: true };
  plot(images, "rounds", size, { title: "Rounds in all, of inserts and queries", log: true }, rounds);
  plot(images, "labels", size, { title: "Labels to the client an operation" }, labels);
  plot(images, "speed", size, RATE, rates);
  const [[, before], [rows, after]] = rates["POPE, uniform"].slice(-2);
  report(`Percent more time an operation at ${rounded(rows)} rows than at a tenth`, 100 * (before / after - 1));
}

/** Speed as the queries become as many as the inserts. @param {Settings} settings */
export async function queries({ rows = 10_000, images }) {
  /** @type {Lines} */
  const rates = {};
  for (const queries of [0.001, 0.01, 0.1, 1].map((share) => Math.ceil(share * rows))) {
    const work = workload({ rows, queries });
    for (const [line, contender] of Object.entries({ POPE: inNode, mOPE: natively, "SQLite, plaintext": inSqlite })) {
      (rates[line] ??= []).push([queries, (await contender(work)).perSecond]);
    }
  }
  plot(images, "queries", { title: `Queries among ${rounded(rows)} inserts`, log: true }, RATE, rates);
}

/** Time against latency and bandwidth. @param {Settings} settings */
export async function network({ rows = 300_000, images }) {
  const work = workload({ rows, data: await flights() });
  /** @param {Parameters<typeof overLink>[1]} link */
  const seconds = async (link) =>
    (await onServer((server) => overLink(server.url, link, (url) => runPope(url, work)))).seconds;
  /** @type {Lines[]} */
  const [delayed, narrowed] = [{ POPE: [] }, { POPE: [] }];
  for (const roundTrip of [0, 5, 10, 20, 30]) delayed.POPE.push([roundTrip, await seconds({ roundTrip })]);
  for (const megabits of [10, 30, 100, 300, 1000]) {
    narrowed.POPE.push([megabits, await seconds({ bandwidth: (megabits * 1e6) / 8 })]);
  }
  const time = { title: `Seconds for ${rounded(rows)} flights and ${work.queries.length} queries` };
  plot(images, "latency", { title: "Round trip, ms" }, time, delayed);
  plot(images, "bandwidth", { title: "Mbit/s each way", log: true }, time, narrowed);
}

/** Where the server's pivots lie as queries arrive. @param {Settings} settings */
export async function order({ rows = 3_000_000, images }) {
  const work = workload({ rows, pattern: "bunched", queries: 1000, fanout: 32, data: await flights() });
  const marks = [1, 3, 10, 30, 100, 300, 1000];
  /** @type {import("pope-wasm").Leakage[]} */
  const views = [];
  await onServer(async ({ url }) => {
    const { db, collection, table } = await openTable(url, work);
    let asked = 0;
    /** @type {typeof table.query} */
    const query = async (gte, lt) => {
      const found = await table.query(gte, lt);
      if (marks.includes(++asked)) views.push(await collection.leakage("label"));
      return found;
    };
    checked(work, await play(work, work.data, { ...table, query }));
    await db.close();
  });
  const [left, columns, top, pitch] = [52, 300, 46, 26];
  const bands = views.flatMap((view, band) => {
    const [y, hidden] = [top + band * pitch, 100 * view.incomparableFraction];
    report(`Percent of pairs incomparable after ${marks[band]} queries`, hidden);
    // Each fourfold of pivots in a column makes it a shade darker.
    const shades = pivotsByColumn(view, columns).map((pivots) => Math.min(5, Math.ceil(Math.log2(1 + pivots) / 2)));
    const paths = [1, 2, 3, 4, 5].map((shade) => {
      const runs = [...shades.join("").matchAll(new RegExp(`${shade}+`, "g"))];
      const strokes = runs.map((run) => `M${left + run.index} ${y + 10}h${run[0].length}`).join("");
      return strokes && `<path stroke="#000" stroke-width="20" opacity="${shade / 5}" d="${strokes}"/>`;
    });
    return [
      `<rect x="${left}" y="${y}" width="${columns}" height="20" fill="none" stroke="#bbb"/>${paths.join("")}`,
      text(left - 6, y + 14, rounded(marks[band]), "end"),
      text(WIDTH - 10, y + 14, `${hidden.toPrecision(2)}%`, "end"),
    ];
  });
  const bottom = top + marks.length * pitch;
  writeSvg(images, "order", "Order revealed to the server", bottom + 22, [
    text(left - 6, top - 6, "Queries", "end"),
    text(WIDTH - 10, top - 6, "Incomparable pairs", "end"),
    ...bands,
    text(left + columns / 2, bottom + 10, `${rounded(rows)} flights in order; darker is more pivots`, "middle"),
  ]);
}

/**
 * About how many pivots lie in each of some equal parts of the order. The server sums neighbouring buckets, so the
 * pivots inside such a sum are spread evenly over it.
 * @param {import("pope-wasm").Leakage} leakage
 * @param {number} columns
 */
function pivotsByColumn({ buckets, pivots }, columns) {
  const counts = Array.from({ length: columns }, () => 0);
  const rows = buckets.reduce((sum, bucket) => sum + bucket, 0);
  const summed = Math.ceil((pivots + 1) / buckets.length);
  let before = 0;
  for (const bucket of buckets) {
    for (let part = 1; part <= summed; part++) {
      counts[Math.min(columns - 1, Math.floor((columns * (before + (bucket * part) / summed)) / rows))]++;
    }
    before += bucket;
  }
  return counts;
}

/**
 * The flights, labelled by their minute of departure. The file has them in that order, which would leave POPE nothing
 * to hide and little to do, so they are shuffled. The first of them are then also a uniform sample.
 * @returns {Promise<import("../lib/workload.mjs").Data>}
 */
async function flights() {
  /** @type {import("../lib/workload.mjs").Row[]} */
  const rows = [];
  for await (const { date, delay, distance, origin, destination } of readFlights()) {
    const place = scramble(rows.length) % (rows.length + 1);
    rows.push(rows[place]);
    rows[place] = { label: date.getTime() / 60_000, text: [origin, destination, distance, delay].join(" ") };
  }
  return { fields: SYNTHETIC.fields, labelOf: (row) => rows[row].label, rowOf: (row) => rows[row] };
}
