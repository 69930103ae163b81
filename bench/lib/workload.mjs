// The paper's workload, and the model that says what each query must return. It runs in Node and in a page.

/**
 * @typedef {object} Data Rows by number. Each has a `label`, which is a whole number below 2³².
 * @property {import("pope-wasm").Fields} fields
 * @property {(row: number) => number} labelOf
 * @property {(row: number) => Row} rowOf
 *
 * @typedef {{ label: number, text: string }} Row
 * @typedef {"uniform" | "bunched" | "repeated"} Pattern
 * @typedef {{ after: number, gte: number, lt: number }} Range A query, asked once `after` rows are stored.
 * @typedef {{ rows: number, fanout: number, queries: Range[] }} Plan
 * @typedef {Plan & { data: Data, answers: number[], answerRows: number }} Workload
 *
 * @typedef {object} Table What a workload runs on.
 * @property {(rows: Row[]) => unknown} insert Returns, or resolves, once the rows are durable.
 * @property {(gte: number, lt: number) => Row[] | Promise<Row[]>} query Gives rows in order.
 */

const MEAN_ANSWER = 100;
const TEXTS = Array.from({ length: 1 << 12 }, (_, text) => String(text).padStart(24, "x"));

/** MurmurHash3's finaliser, which is one to one. @param {number} x */
export function scramble(x) {
  x = Math.imul(x ^ (x >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return (x ^ (x >>> 16)) >>> 0;
}

/** Distinct labels in no order, each with 24 characters. `native/workload.rs` makes the same. @type {Data} */
export const SYNTHETIC = {
  fields: { label: { type: "number", index: true }, text: { type: "text" } },
  labelOf: scramble,
  rowOf: (row) => ({ label: scramble(row), text: TEXTS[row % TEXTS.length] }),
};

/**
 * Plans `rows` inserts and their queries, by default √n of them with L = n^¼. The sizes of the answers are geometric,
 * with a mean of 100 among the rows stored by then. The repeated query reaches 100 with the last insert.
 * @param {{ rows: number, pattern?: Pattern, queries?: number, fanout?: number, seed?: number, data?: Data }} options
 * @returns {Workload}
 */
export function workload({ rows, pattern = "uniform", queries = Math.round(rows ** 0.5), seed = 1, ...rest }) {
  const { fanout = Math.max(4, Math.round(rows ** 0.25)), data = SYNTHETIC } = rest;
  let draws = scramble(seed);
  const random = () => (scramble(draws++) + 0.5) / 2 ** 32;
  const sorted = sortByLabel(data, rows);

  /** @param {number} span */
  const ranks = (span) => {
    const from = Math.floor(random() * Math.max(0, rows - span));
    return { gte: sorted.label(from), lt: from + span < rows ? sorted.label(from + span) : 2 ** 32 };
  };
  const size = () => Math.ceil(Math.log(random()) / Math.log(1 - 1 / MEAN_ANSWER));
  const only = ranks(MEAN_ANSWER);
  const ranges = Array.from({ length: queries }, () => (pattern === "bunched" ? rows : Math.ceil(random() * rows)))
    .sort((a, b) => a - b)
    .map((after) => ({ after, ...(pattern === "repeated" ? only : ranks(Math.round((size() * rows) / after))) }));

  let answerRows = 0;
  const answers = ranges.map(({ after, gte, lt }) => {
    const found = [];
    for (let rank = sorted.rankOf(gte), end = sorted.rankOf(lt); rank < end; rank++) {
      if (sorted.row(rank) < after) found.push(data.rowOf(sorted.row(rank)));
    }
    answerRows += found.length;
    return digest(found);
  });
  return { rows, fanout, queries: ranges, data, answers, answerRows };
}

/**
 * Runs a plan under one clock that never pauses, so that a store's background work counts too. Making the rows and
 * digesting the answers are inside it, for every store alike.
 * @param {Plan} plan
 * @param {Data} data
 * @param {Table} table
 */
export async function play({ rows, queries }, data, table) {
  const [answers, waits] = [/** @type {number[]} */ ([]), /** @type {number[]} */ ([])];
  let [stored, inserting] = [0, 0];
  /** @param {number} total */
  async function insertUpTo(total) {
    if (total === stored) return;
    const [batch, sent] = [rowsBetween(data, stored, total), performance.now()];
    await table.insert(batch);
    inserting += performance.now() - sent;
    stored = total;
  }
  const start = performance.now();
  for (const { after, gte, lt } of queries) {
    await insertUpTo(after);
    const asked = performance.now();
    const found = await table.query(gte, lt);
    waits.push(performance.now() - asked);
    answers.push(digest(found));
  }
  await insertUpTo(rows);
  const seconds = (performance.now() - start) / 1000;
  const later = waits.slice(1).sort((a, b) => a - b);
  return {
    seconds,
    insertSeconds: inserting / 1000,
    querySeconds: waits.reduce((sum, wait) => sum + wait, 0) / 1000,
    /** This and the next are of the queries after the first. */
    medianMs: later[later.length >> 1],
    slowestMs: later[later.length - 1],
    answers,
  };
}

/**
 * Checks every answer of a run against the model, and gives the run's figures with its rate.
 * @template {{ seconds: number, answers: number[] }} Run
 * @param {Workload} workload
 * @param {Run} run
 */
export function checked({ rows, answers: expected }, { answers, ...figures }) {
  const wrong = expected.findIndex((answer, query) => answer !== answers[query]);
  if (wrong >= 0) throw new Error(`query ${wrong} of ${expected.length} got a wrong answer`);
  const operations = rows + expected.length;
  return { ...figures, operations, perSecond: operations / figures.seconds };
}

/**
 * @param {Data} data
 * @param {number} from
 * @param {number} to
 */
export function rowsBetween(data, from, to) {
  const rows = [];
  for (let row = from; row < to; row++) rows.push(data.rowOf(row));
  return rows;
}

/** Depends on every row and on the order of the labels, but not on the order of ties. @param {Row[]} rows */
export function digest(rows) {
  let [order, contents] = [0, 0];
  for (const { label, text } of rows) {
    let hash = label;
    for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x01000193);
    order = scramble((order + 1) ^ label);
    contents = (contents + scramble(hash)) | 0;
  }
  return (order ^ contents) >>> 0;
}

/**
 * @param {Data} data
 * @param {number} rows
 */
function sortByLabel(data, rows) {
  // Each 64-bit word is a label above its row's number, on a little-endian machine.
  const halves = new Uint32Array(2 * rows);
  for (let row = 0; row < rows; row++) [halves[2 * row], halves[2 * row + 1]] = [row, data.labelOf(row)];
  new BigUint64Array(halves.buffer).sort();
  return {
    row: (/** @type {number} */ rank) => halves[2 * rank],
    label: (/** @type {number} */ rank) => halves[2 * rank + 1],
    /** How many labels are less. @param {number} label */
    rankOf(label) {
      let [low, high] = [0, rows];
      while (low < high) {
        const middle = (low + high) >>> 1;
        if (halves[2 * middle + 1] < label) low = middle + 1;
        else high = middle;
      }
      return low;
    },
  };
}
