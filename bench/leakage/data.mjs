// The table to protect, and the outsider's.

import fs from "node:fs";
import { fieldsOf, ImportError, inspect, readRows } from "pope-wasm/csv";
import { inRoot, ScriptError } from "../../scripts/lib/process.mjs";

/**
 * @typedef {object} Table
 * @property {import("pope-wasm").Fields} fields
 * @property {string} column
 * @property {import("pope-wasm/csv").ParsedRow[]} rows Those that have a value in the column, in its ascending order.
 * @property {number[]} values Those values.
 */

/**
 * @param {string} file
 * @param {string} column
 * @returns {Promise<Table>}
 */
export async function readTable(file, column) {
  const refuse = (/** @type {string} */ why) => new ScriptError(`${file}: ${why}`);
  if (!fs.statSync(file, { throwIfNoEntry: false })?.isFile()) throw refuse("there is no such file");
  const rows = [];
  try {
    const source = await fs.openAsBlob(file);
    const inspection = await inspect(source);
    const fields = fieldsOf(inspection);
    if (!Object.hasOwn(fields, column))
      throw refuse(`no column is named "${column}". It has: ${Object.keys(fields).join(", ")}`);
    const { type } = fields[column];
    if (!["number", "bigint", "decimal"].includes(type)) throw refuse(`"${column}" holds ${type} values, not numbers`);
    for await (const row of readRows(source, inspection)) {
      if (Number.isFinite(Number(row[column] ?? NaN))) rows.push(row);
    }
    if (rows.length < 2) throw refuse(`"${column}" has fewer than two values`);
    return tableOf(fields, column, rows);
  } catch (error) {
    throw error instanceof ImportError ? refuse(error.message) : error;
  }
}

/**
 * The latitudes of US postcodes. A random half is protected, and the outsider has the other half.
 * @param {() => number} random
 * @param {number} [share] How much of the file to use.
 */
export async function postcodes(random, share = 1) {
  const { fields, column, rows } = await readTable(inRoot("node_modules/vega-datasets/data/zipcodes.csv"), "latitude");
  const halves = rows.map(() => Math.floor((2 * random()) / share));
  const [secret, known] = [0, 1].map((half) =>
    tableOf(
      fields,
      column,
      rows.filter((_, row) => halves[row] === half),
    ),
  );
  return { secret, known, tolerance: 0.5 };
}

/**
 * @param {Table["fields"]} fields
 * @param {string} column
 * @param {Table["rows"]} rows
 * @returns {Table}
 */
export function tableOf(fields, column, rows) {
  const sorted = rows.toSorted((a, b) => Number(a[column]) - Number(b[column]));
  return { fields, column, rows: sorted, values: sorted.map((row) => Number(row[column])) };
}

/** The bytes of each plain row, as docs/cryptography.md gives them. @param {Table} table */
export function plainLengths({ fields, rows }) {
  /** @type {Record<string, number | undefined>} */
  const fixed = { number: 8, bigint: 8, decimal: 8, timestamp: 8, date: 4, boolean: 1 };
  const varying = (/** @type {unknown} */ value) => {
    const bytes = value == null ? 0 : Buffer.byteLength(typeof value === "string" ? value : JSON.stringify(value));
    return bytes + Math.max(1, Math.ceil(Math.log2(bytes + 1) / 7));
  };
  const all = Object.entries(fields);
  return rows.map((row) =>
    all.reduce((sum, [name, { type, nullable }]) => sum + (nullable ? 1 : 0) + (fixed[type] ?? varying(row[name])), 0),
  );
}
