// Bounds and conditions on their way into Rust, which decides whether they fit their field.

import { flag, only, type Plain, text } from "./check.js";
import { Encoder } from "./encode.js";
import { invalid, quoted } from "./errors.js";

/** In the order that src/values.rs and src/query.rs read them. */
const BOUNDS = ["gt", "gte", "lt", "lte", "eq", "prefix"];
const COMPARISONS = [...BOUNDS, "ne", "contains"];

export function fieldName(field: unknown): string {
  return text(field, "a field's name");
}

export function encodeWhere(field: string, bounds: unknown): Uint8Array {
  return encodeStep("where", field, only(bounds, "the bounds", BOUNDS), BOUNDS).take();
}

export function encodeAnd(field: string, condition: unknown): Uint8Array {
  const given = only(condition, "the condition", [...COMPARISONS, "in", "ignoreCase"]);
  const encoder = encodeStep("and", field, given, COMPARISONS);
  encoder.value(flag(given.ignoreCase, "ignoreCase"), field);
  if (!("in" in given)) {
    encoder.absent();
  } else if (Array.isArray(given.in) && !given.in.includes(undefined)) {
    encoder.value(given.in.length, field);
    for (const value of given.in) encoder.value(value, field);
  } else {
    throw invalid(`in must be an array of values of field ${quoted(field)}, with none undefined`);
  }
  return encoder.take();
}

/** A bound that was silently dropped would widen a delete, so `undefined` is refused. */
function encodeStep(method: string, field: string, given: Plain, keys: string[]): Encoder {
  const encoder = new Encoder();
  for (const word of [method, fieldName(field)]) encoder.value(word, field);
  for (const key of keys) {
    if (!(key in given)) encoder.absent();
    else if (given[key] !== undefined) encoder.value(given[key], field);
    else throw invalid(`the bound ${key} of field ${quoted(field)} is undefined; give a value, or leave it out`);
  }
  return encoder;
}
