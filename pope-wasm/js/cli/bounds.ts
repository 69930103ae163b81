import type { FieldDefinition } from "pope-wasm";
import { calendarDay, DEFAULT_FIRST_YEAR, isoDate, midnight, splitDate } from "../csv/dates.js";
import { plainDecimal, readInfinity, readNumeral, splitNumeral } from "../csv/numbers.js";
import { usageError } from "./failure.js";

/** A bound from the command line, in the form that its field's type takes. */
export function parseBound(flag: string, text: string, name: string, { type }: FieldDefinition): unknown {
  if (type === "text") return text;
  if (type === "boolean") {
    if (/^(true|false)$/i.test(text)) return text.toLowerCase() === "true";
    throw usageError(`${flag} needs true or false, because "${name}" is of type boolean.`);
  }
  if (type === "bytes" || type === "json")
    throw usageError(`${flag} cannot compare "${name}", which is of type ${type}.`);
  const value = type === "date" || type === "timestamp" ? parseTime(text.trim(), type) : parseNumber(text.trim(), type);
  if (value !== undefined) return value;
  const example =
    type === "date"
      ? "2024-01-31"
      : type === "timestamp"
        ? "2024-01-31 or 2024-01-31T09:30:00+01:00"
        : "50000 or -0.25";
  throw usageError(`${flag} needs a value such as ${example}, because "${name}" is of type ${type}.`);
}

function parseNumber(text: string, type: string): unknown {
  const numeral = splitNumeral(text);
  const reading = numeral && readNumeral(numeral, ".");
  if (!numeral || !reading) return readInfinity(text);
  // 1,234 reads two ways here as it does in a file.
  if (reading.grouped && numeral.digits.includes(",") && readNumeral(numeral, ",")) return undefined;
  const plain = plainDecimal(numeral, reading, ".");
  if (type !== "bigint") return type === "decimal" ? plain : Number(plain);
  return /\.\d*[1-9]/.test(plain) ? Number(plain) : BigInt(plain.replace(/\..*/, ""));
}

function parseTime(text: string, type: string): unknown {
  const date = splitDate(text);
  if (date?.order === undefined || date.shortYear || date.finer) return undefined;
  const day = calendarDay(date, date.order, DEFAULT_FIRST_YEAR);
  if (!day) return undefined;
  if (type === "date") return date.time === undefined ? isoDate(day) : undefined;
  return new Date(midnight(day) + (date.time ?? 0) - (date.offset ?? 0));
}
