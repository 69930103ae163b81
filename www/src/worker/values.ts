// Between the text that the page shows and the values that the client takes.

import { type Bound, type Bounds, type FieldDefinition, type Fields, PopeError } from "pope-wasm";
import { formatValue } from "pope-wasm/csv";
import type { Cells, Column, TextBounds } from "../protocol.js";

const WHOLE = /^[+-]?\d+$/;
const PLAIN = /^[+-]?\d+(\.\d+)?$/;
const NUMBER = /^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|Infinity)$/i;

export function columnsOf(fields: Fields): Column[] {
  return Object.entries(fields).map(([name, definition]) => ({ name, definition }));
}

export function textOf(value: unknown, definition: FieldDefinition): string | null {
  return value === null || value === undefined ? null : formatValue(value, definition);
}

export function cellsOf(row: Record<string, unknown>, columns: Column[]): Cells {
  return columns.map(({ name, definition }) => textOf(row[name], definition));
}

/** The fields for which `cells` has an entry. */
export function rowOf(cells: (string | null | undefined)[], fields: Fields): Record<string, unknown> {
  const given = columnsOf(fields).flatMap((column, at) => {
    const text = cells[at];
    return text === undefined ? [] : [[column.name, text === null ? null : valueOf(text, column)] as const];
  });
  return Object.fromEntries(given);
}

export function boundsOf(bounds: TextBounds, column: Column): Bounds {
  const entries = Object.entries(bounds).map(([kind, text]) => [kind, text === null ? null : boundOf(text, column)]);
  return Object.fromEntries(entries) as Bounds;
}

export function boundOf(text: string, column: Column): Bound {
  return valueOf(text, column) as Bound;
}

/** Only the spelling is checked here. The client decides whether the value fits its field. */
function valueOf(given: string, { name, definition: { type } }: Column): unknown {
  const text = given.trim();
  const refuse = (example: string): never => {
    throw new PopeError("INVALID_VALUE", `"${name}" needs ${example}`);
  };
  const number = () => (NUMBER.test(text) ? Number(text) : refuse("a number such as 50000 or -0.25, without commas"));
  switch (type) {
    case "text":
      return given;
    case "number":
      return number();
    case "bigint":
      return WHOLE.test(text) ? BigInt(text) : number();
    case "decimal":
      return PLAIN.test(text) ? text : number();
    case "date":
      return /^\d{4}-\d\d-\d\d$/.test(text) ? text : refuse("a date such as 2024-01-31");
    case "timestamp":
      return timestampOf(text) ?? refuse("a time such as 2024-01-31 or 2024-01-31T09:30:00Z");
    case "boolean":
      return text === "true" || (text === "false" ? false : refuse("true or false"));
    case "bytes": {
      const hex = /^(?:\\x)?([\da-f]*)$/i.exec(text)?.[1];
      if (hex === undefined || hex.length % 2 === 1) return refuse("pairs of hexadecimal digits");
      return Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16));
    }
    case "json":
      try {
        return JSON.parse(text);
      } catch {
        return refuse("valid JSON");
      }
  }
}

/** A time without an offset is in UTC, as the tables show it. */
function timestampOf(text: string): string | Date | undefined {
  if (/^[+-]\d{6}-/.test(text)) return new Date(text);
  const parts = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?$/.exec(text);
  return parts ? `${parts[1]}T${parts[2] ?? "00:00"}${parts[3] ?? ":00"}${parts[4] ?? "Z"}` : undefined;
}
