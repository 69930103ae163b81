import type { Fields } from "pope-wasm";
import { type CsvOptions, formatValue, type ParsedRow, toCsv, toJsonLines } from "../csv/index.js";
import { Table } from "./table.js";
import { printableLines, write } from "./terminal.js";

export const FORMATS = ["table", "csv", "jsonl"] as const;
export type Format = (typeof FORMATS)[number];

const TABLE_BATCH = 1000;

export async function printRows(
  rows: AsyncIterable<ParsedRow>,
  fields: Fields,
  format: Format,
  options: CsvOptions = {},
): Promise<void> {
  if (format === "table") return printTable(rows, fields);
  // Escapes leave JSON the same. They would change CSV, so it has them only on a terminal.
  const escaped = format === "jsonl" || process.stdout.isTTY;
  for await (const text of format === "csv" ? toCsv(rows, fields, options) : toJsonLines(rows, fields)) {
    await write(escaped ? printableLines(text) : text);
  }
}

async function printTable(rows: AsyncIterable<ParsedRow>, fields: Fields): Promise<void> {
  const columns = Object.entries(fields);
  const table = new Table(columns.map(([, { type }]) => ["number", "bigint", "decimal"].includes(type)));
  const batch = [Object.keys(fields)];
  const flush = () => write(`${table.lines(batch.splice(0)).join("\n")}\n`);
  for await (const row of rows) {
    if (batch.length === TABLE_BATCH) await flush();
    batch.push(columns.map(([name, field]) => formatValue(row[name], field)));
  }
  await flush();
}
