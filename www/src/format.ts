// Numbers and queries, in words.

import type { FieldDefinition } from "pope-wasm";
import type { Cost, TextBounds } from "./protocol.js";

const SIGNS = { gte: "≥", gt: ">", lte: "≤", lt: "<", eq: "=", prefix: "starts with" };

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

export function isConcealed({ index }: FieldDefinition): boolean {
  return typeof index === "object" && index.conceal === true;
}

/** Groups the digits of a long number without parsing it, so none is lost. A year stays as it is. */
export function readable(text: string, definition: FieldDefinition): string {
  if (definition.type === "timestamp") return text.replace(/(T00:00)?(:00)?\.000Z$|Z$/, "").replace("T", " ");
  if (!isNumeric(definition)) return text;
  return text.replace(/^-?\d{5,}/, (digits) => digits.replace(/\B(?=(\d{3})+$)/g, ","));
}

export function describe(bounds: TextBounds): string {
  if (bounds.eq === null) return "no value";
  const parts = Object.entries(bounds).map(([kind, text]) => `${SIGNS[kind as keyof TextBounds]} ${text}`);
  return parts.join(" and ") || "any value";
}

export function capital(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** The client's messages are clauses. */
export function sentence(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  return capital(text) + (/[.?!]$/.test(text) ? "" : ".");
}
