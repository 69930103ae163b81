// How typed numbers and times are read. There is one notation, the tables' own, and the page shows each reading.

import type { FieldDefinition } from "pope-wasm";
import { grouped, isNumeric, isTime } from "./format.js";

export const EXPECTED = {
  number: "a number such as 50,000 or -0.25",
  date: "a date such as 2024-01-31",
  timestamp: "a time such as 2024-01-31 or 2024-01-31 09:30",
};

const NUMBER = /^((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|Infinity)$/;
const GROUPED = /^[1-9]\d{0,2}([,\s]\d{3})+(\.\d*)?$/;
const PERIOD = /^(\d{4})(?:-(\d\d)(?:-(\d\d))?)?$/;
const INSTANT = /^((?:\d{4}|[+-]\d{6})-\d\d-\d\d)(?:[T ](\d\d:\d\d)(:\d\d(?:\.\d{1,3})?)?(Z|[+-]\d\d:\d\d)?)?$/;

/** The values that a text stands for. A year, a month or a day stands for all of its own. */
export interface Reading {
  first: string;
  last: string;
  /** Set if the text may have been meant in another way. */
  doubt?: string;
}

/** Throws if the text is no value of this type. */
export function read(text: string, definition: FieldDefinition): Reading {
  const reading = tryReading(text, definition);
  if (reading) return reading;
  throw new Error(`Write ${EXPECTED[isTime(definition) ? (definition.type as "date" | "timestamp") : "number"]}.`);
}

function tryReading(given: string, definition: FieldDefinition): Reading | undefined {
  const text = given.trim();
  if (isNumeric(definition)) {
    const plain = readNumber(text);
    if (plain === undefined) return undefined;
    const value = withScale(plain, definition.type === "decimal" ? definition.scale : 0);
    const thousands = /^\D*[1-9]\d{0,2}\.\d{3}$/.test(text) && grouped(text.replace(/[^\d-]/g, ""));
    return { first: value, last: value, ...(thousands && { doubt: `For thousands, write ${thousands}.` }) };
  }
  if (!isTime(definition)) return { first: given, last: given };
  const instant = definition.type === "timestamp" ? readInstant(text) : undefined;
  const ends = readPeriod(text) ?? (instant && [instant, instant]);
  const [first, last] =
    ends?.map((end) => end.toISOString().slice(0, definition.type === "date" ? 10 : undefined)) ?? [];
  return ends && { first, last };
}

/** Without its currency sign and its separators. A point is always the decimal point. */
export function readNumber(text: string): string | undefined {
  const [, sign, rest] = /^([+−-]?)\p{Sc}?\s*(.*)$/su.exec(text.trim()) ?? [];
  const digits = GROUPED.test(rest) ? rest.replace(/[,\s]/g, "") : rest.replace("E", "e");
  if (!NUMBER.test(digits)) return undefined;
  return (sign === "" || sign === "+" ? "" : "-") + digits.replace(/^\./, "0.").replace(/\.$/, "");
}

/** With as many decimals as the column has, or as the number needs. */
function withScale(plain: string, scale: number): string {
  if (/[eI]/.test(plain)) return String(Number(plain));
  const [integer, fraction = ""] = plain.split(".");
  const decimals = fraction.replace(/0+$/, "").padEnd(scale, "0");
  return integer.replace(/^(-?)0+(?=\d)/, "$1") + (decimals && `.${decimals}`);
}

/** A time without an offset is in UTC, as the tables show it. */
export function readInstant(text: string): Date | undefined {
  const [, day, clock = "00:00", seconds = ":00", offset = "Z"] = INSTANT.exec(text) ?? [];
  // `Date` would take 30 February for a day in March.
  if (day === undefined || !new Date(`${day}T00:00Z`).toJSON()?.startsWith(day)) return undefined;
  const instant = new Date(`${day}T${clock}${seconds}${offset}`);
  return Number.isNaN(+instant) ? undefined : instant;
}

/** Its first and its last millisecond. */
function readPeriod(text: string): [Date, Date] | undefined {
  const [, year, month, day] = PERIOD.exec(text) ?? [];
  const first = readInstant(`${year}-${month ?? "01"}-${day ?? "01"}`);
  if (!first) return undefined;
  const next = new Date(first);
  if (day) next.setUTCDate(next.getUTCDate() + 1);
  else next.setUTCMonth(next.getUTCMonth() + (month ? 1 : 12));
  return [first, new Date(+next - 1)];
}
