import type { BadCell, Column, ImportError, Inspection } from "../csv/index.js";
import { count } from "../csv/problems.js";
import { asFlags } from "./flags.js";
import { Table } from "./table.js";
import { grouped, say } from "./terminal.js";

const BAD_CELLS_SHOWN = 10;
const DELIMITERS: Record<string, string> = { ",": "commas", ";": "semicolons", "\t": "tabs" };
const DATE_ORDERS = { dmy: "day first", mdy: "month first", ymd: "year first" };

/** The schema chosen, the cells read as null, and every assumption. */
export function reportInspection({ layout, columns, rows, notes, badCells, problems, options }: Inspection): void {
  const format =
    layout.format === "jsonl" ? "JSON Lines" : `separated by ${DELIMITERS[layout.delimiter] ?? layout.delimiter}`;
  const open = new Set(problems.filter(({ kind }) => kind === "ambiguous").map(({ column }) => column));
  const table = columns.map((column) => [
    column.name,
    open.has(column.name) ? "?" : describeType(column),
    describeNulls(column),
  ]);
  say(
    `${count(rows, "row")}, ${count(columns.length, "column")} (${layout.encoding}, ${format})`,
    ...new Table().lines([["column", "type", "read as null"], ...table]).map((line) => `  ${line}`),
    ...notes.map((note) => `note: ${note}`),
  );
  if (options.skipBadRows) listBadCells(badCells);
}

function describeType({ field, notation }: Column): string {
  return [
    field.type === "decimal" ? `decimal:${field.scale}` : field.type,
    notation.decimalMark === "," && "decimal comma",
    notation.dateOrder && DATE_ORDERS[notation.dateOrder],
    notation.timeZone,
  ]
    .filter(Boolean)
    .join(", ");
}

function describeNulls({ nulls }: Column): string {
  return nulls.map(({ text, count: times }) => `${grouped(times)} ${text === "" ? "empty" : `"${text}"`}`).join(", ");
}

export function reportProblems({ problems, badCells }: ImportError): void {
  for (const { kind, message, choices } of problems) {
    say(`pope: ${message}`);
    if (kind === "bad-rows") listBadCells(badCells);
    const cures = new Table().lines(choices.map(({ label, options }) => [asFlags(options), label]));
    if (cures.length > 0)
      say(
        kind === "bad-rows" ? "Correct the file, or add an option:" : "Add one of:",
        ...cures.map((line) => `  ${line}`),
      );
  }
}

function listBadCells(badCells: BadCell[]): void {
  for (const { line, column, value, reason } of badCells.slice(0, BAD_CELLS_SHOWN)) {
    say(`  line ${line}${column === undefined ? "" : `, column "${column}"`}: ${reason}${value ? `: "${value}"` : ""}`);
  }
  if (badCells.length > BAD_CELLS_SHOWN) say("  and more");
}
