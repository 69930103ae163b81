// Numbers and queries, in words.

import type { FieldDefinition } from "pope-wasm";
import type { Column, Cost, IndexKind, TextCondition } from "./protocol.js";

const SIGNS = { gte: "≥", gt: ">", lte: "≤", lt: "<", eq: "=", ne: "≠", prefix: "starts with", contains: "contains" };
const MOST_CHARACTERS = 200;
/** How the name of a column ends if its numbers are labels, which take no separators. */
const NO_AMOUNT = /(^|[^a-z])(id|year|zip|code|postcode|phone|no|number)$/i;

/** In one notation everywhere, because values and bounds are always written with a decimal point. */
export function whole(amount: number): string {
  return amount.toLocaleString("en-US");
}

export function plural(amount: number, noun: string): string {
  return `${whole(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

export function size(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return `${whole(Number((bytes / 1000 ** power).toPrecision(3)))} ${["B", "kB", "MB", "GB"][power]}`;
}

export function costOf({ rounds, bytes, milliseconds }: Cost): string {
  const time = milliseconds < 1000 ? `${Math.ceil(milliseconds)} ms` : `${(milliseconds / 1000).toFixed(1)} s`;
  return `${plural(rounds, "round")} · ${size(bytes)} · ${time}`;
}

/** Only a whole share reads as 100%. */
export function share(fraction: number): string {
  if (fraction >= 1) return "100%";
  return `${Math.min(99.9, fraction * 100).toLocaleString("en-US", { maximumSignificantDigits: fraction < 0.1 ? 2 : 3 })}%`;
}

export function isNumeric({ type }: FieldDefinition): boolean {
  return type === "number" || type === "bigint" || type === "decimal";
}

export function isTime({ type }: FieldDefinition): boolean {
  return type === "date" || type === "timestamp";
}

export function canSort({ type }: FieldDefinition): boolean {
  return type !== "bytes" && type !== "json";
}

export function canIndex(definition: FieldDefinition): boolean {
  return canSort(definition) && definition.type !== "boolean";
}

export function indexKind({ index }: FieldDefinition): IndexKind {
  if (!index) return "none";
  return typeof index === "object" && index.conceal === true ? "concealed" : "tree";
}

/** Groups the digits of a number without parsing it, so none is lost. */
export function grouped(number: string): string {
  return number.replace(/^-?\d{4,}/, (digits) => digits.replace(/\B(?=(\d{3})+$)/g, ","));
}

/** A value as a table shows it. */
export function readable(text: string, { name, definition }: Column): string {
  if (definition.type === "timestamp") return text.replace(/(T00:00)?(:00)?\.000Z$|Z$/, "").replace("T", " ");
  if (!isNumeric(definition)) return text;
  const words = name.replace(/([a-z])([A-Z])/g, "$1 $2");
  return definition.type !== "decimal" && NO_AMOUNT.test(words) ? text : grouped(text);
}

export function describe(condition: TextCondition, column: Column): string {
  if (condition.eq === null) return "is empty";
  const parts = Object.entries(condition) as [keyof TextCondition, string][];
  return parts.map(([kind, text]) => `${SIGNS[kind]} ${readable(text, column)}`).join(" and ");
}

/** A cell can hold a megabyte, which would stall the page. */
export function clipped(text: string): string {
  return text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text;
}

export function capital(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** The client's messages are clauses. */
export function sentence(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  return capital(text) + (/[.?!]$/.test(text) ? "" : ".");
}
