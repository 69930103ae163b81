// Between the text that the page shows and the values that the client takes.

import { type Condition, type FieldDefinition, type Fields, PopeError } from "pope-wasm";
import { formatValue } from "pope-wasm/csv";
import { EXPECTED, readInstant, readNumber } from "../notation.js";
import type { Cells, Column, Entries, Test } from "../protocol.js";

const WHOLE = /^-?\d+$/;
const PLAIN = /^-?\d+(\.\d+)?$/;

export function columnsOf(fields: Fields): Column[] {
  return Object.entries(fields).map(([name, definition]) => ({ name, definition }));
}

export function textOf(value: unknown, definition: FieldDefinition): string | null {
  return value === null || value === undefined ? null : formatValue(value, definition);
}

export function cellsOf(row: Record<string, unknown>, columns: Column[]): Cells {
  return columns.map(({ name, definition }) => textOf(row[name], definition));
}

export function columnOf(fields: Fields, name: string): Column {
  if (!Object.hasOwn(fields, name)) throw new PopeError("SCHEMA_MISMATCH", `the column "${name}" has been dropped`);
  return { name, definition: fields[name] };
}

export function rowOf(entries: Entries, fields: Fields): Record<string, unknown> {
  return Object.fromEntries(entries.map(([name, text]) => [name, valueOf(text, columnOf(fields, name))]));
}

export function conditionOf({ field, condition }: Test, fields: Fields): Condition {
  const parts = Object.entries(condition).map(([kind, text]) => [kind, valueOf(text, columnOf(fields, field))]);
  return { ...(Object.fromEntries(parts) as Condition), ...("contains" in condition && { ignoreCase: true }) };
}

/** Only the spelling is checked here. The client decides whether the value fits its field. */
export function valueOf(given: string | null, { name, definition: { type } }: Column): unknown {
  if (given === null) return null;
  const text = given.trim();
  const refuse = (example: string): never => {
    throw new PopeError("INVALID_VALUE", `"${name}" needs ${example}`);
  };
  switch (type) {
    case "text":
      return given;
    case "number":
    case "bigint":
    case "decimal": {
      const plain = readNumber(text) ?? refuse(EXPECTED.number);
      if (type === "bigint" && WHOLE.test(plain)) return BigInt(plain);
      return type === "decimal" && PLAIN.test(plain) ? plain : Number(plain);
    }
    case "date":
      return /^\d{4}-\d\d-\d\d$/.test(text) ? text : refuse(EXPECTED.date);
    case "timestamp":
      return readInstant(text) ?? refuse(EXPECTED.timestamp);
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
