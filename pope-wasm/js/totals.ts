// An aggregate on its way into Rust, and its groups on their way out.

import { isPlain, only, type Plain, text } from "./check.js";
import { fieldName } from "./conditions.js";
import { encodeWords } from "./encode.js";
import { invalid, quoted } from "./errors.js";

const MEASURES = ["sum", "mean", "min", "max", "quantile"];
const UNITS = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];

/** The kind of a measure or a group, its name, and its arguments, as src/query.rs reads them. */
type Part = [kind: string, name: string, ...unknown[]];

export class Aggregate {
  readonly purpose: Uint8Array;
  readonly #groups: Part[];
  readonly #parts: Part[];

  constructor(measures: unknown, by: unknown = []) {
    if (!isPlain(measures)) throw invalid('the measures must be a plain object, such as { people: "count" }');
    if (!Array.isArray(by)) throw invalid("by must be an array of fields");
    this.#groups = Array.from(by, readGroup);
    this.#parts = [...this.#groups, ...Object.entries(measures).map(readMeasure)];
    this.purpose = encodeWords("totals", ...this.#parts.flat());
  }

  /** A group of nulls is named by null, and a measure of no values is undefined. */
  decode(values: unknown[]): Plain {
    const valueAt = (at: number) => (at < this.#groups.length ? values[at] : (values[at] ?? undefined));
    return Object.fromEntries(this.#parts.map(([, name], at) => [name, valueAt(at)]));
  }
}

function readMeasure([name, measure]: [string, unknown]): Part {
  text(name, "a measure's name");
  if (measure === "count") return ["count", name];
  const what = `the measure ${quoted(name)}`;
  const entries = isPlain(measure) ? Object.entries(only(measure, what, MEASURES)) : [];
  if (entries.length !== 1) throw invalid(`${what} must be "count", or an object with one of: ${MEASURES.join(", ")}`);
  const [[kind, argument]] = entries;
  if (kind !== "quantile") return [kind, name, fieldName(argument)];
  if (!Array.isArray(argument) || argument.length !== 2 || typeof argument[1] !== "number") {
    throw invalid(`${what} must be { quantile: [field, q] }, with q from 0 to 1`);
  }
  return [kind, name, fieldName(argument[0]), argument[1]];
}

function readGroup(group: unknown): Part {
  if (typeof group === "string") return ["by", fieldName(group)];
  const { field, unit, width } = only(group, "a group that is no field's name", ["field", "unit", "width"]);
  const name = fieldName(field);
  if (unit === undefined && ["number", "bigint", "string"].includes(typeof width)) return ["width", name, width];
  if (width === undefined && typeof unit === "string" && UNITS.includes(unit)) return [unit, name];
  throw invalid(`the group of field ${quoted(name)} needs either a width, or a unit among: ${UNITS.join(", ")}`);
}
