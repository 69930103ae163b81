// The text of an `--and`: a field, an operator and a value.

import type { Collection, Condition, FieldDefinition, Fields } from "pope-wasm";
import { findName } from "../csv/names.js";
import { parseBound } from "./bounds.js";
import { usageError } from "./failure.js";
import { resolveField } from "./session.js";

const KEYS: Record<string, string> = {
  ">=": "gte",
  "<=": "lte",
  "!=": "ne",
  ">": "gt",
  "<": "lt",
  "=": "eq",
  contains: "contains",
  "starts with": "prefix",
};
const OPERATOR = /[!<=>]+|(?<=\s)(?:(?:contains|starts with|in)(?=\s)|is (?:not )?null(?=\s*$))/gi;
const FORMS =
  "--and takes FIELD OPERATOR VALUE in one pair of quotes, where the operator is =, !=, <, <=, >, >=, contains, " +
  '"starts with" or in. It also takes FIELD is null, and FIELD is not null.';

export function parseCondition(collection: Collection<Fields>, text: string): { field: string; condition: Condition } {
  const matches = Array.from(text.matchAll(OPERATOR));
  // A name may hold an operator, as "Weight in kg" does, so the longest name that fits is meant.
  const names = Object.keys(collection.fields);
  const named = matches.filter(({ index }) => findName(text.slice(0, index), names) !== undefined);
  const match = named.at(-1) ?? matches.at(0);
  if (match === undefined) throw usageError(FORMS);
  const field = resolveField(collection, text.slice(0, match.index).trim());
  const [operator, value] = [match[0].toLowerCase(), text.slice(match.index + match[0].length).trim()];
  return { field, condition: conditionOf(operator, value, field, collection.fields[field]) };
}

function conditionOf(operator: string, value: string, field: string, definition: FieldDefinition): object {
  if (operator === "is null") return { eq: null };
  if (operator === "is not null") return { ne: null };
  const parse = (text: string) => parseBound("--and", text, field, definition);
  if (operator === "in") return { in: parseList(value).map((item) => (item === null ? null : parse(item))) };
  const key = KEYS[operator];
  // An empty value is more often an unset shell variable than a wish for empty text.
  if (key === undefined || value === "") throw usageError(FORMS);
  if (/^\w/.test(operator) && definition.type !== "text")
    throw usageError(`"${operator}" needs a text field, and "${field}" is not one.`);
  return { [key]: parse(value) };
}

/** The items of a JSON array. Numbers keep their digits, which `JSON.parse` would round. */
function parseList(text: string): (string | null)[] {
  const quoted = text.replace(/"(?:[^"\\]|\\.)*"|[-\d][\w.+-]*|true|false/g, (item) =>
    item.startsWith('"') ? item : `"${item}"`,
  );
  let items: unknown;
  try {
    items = JSON.parse(quoted);
  } catch {
    // The message below says more than the parser's.
  }
  const isItem = (item: unknown) => item === null || typeof item === "string";
  if (Array.isArray(items) && items.every(isItem)) return items;
  throw usageError('"in" takes a JSON array, such as ["Fire", "Police"] or [1, 2].');
}
