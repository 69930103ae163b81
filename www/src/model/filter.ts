// The conditions that a user types, and the selection that they stand for.

import type { FieldDefinition } from "pope-wasm";
import { canSort, indexKind } from "../format.js";
import { read } from "../notation.js";
import type { Column, Selection, Test, TextCondition } from "../protocol.js";

export const OPERATORS = {
  contains: "contains",
  between: "is between",
  gte: "is at least",
  lte: "is at most",
  gt: "is above",
  lt: "is below",
  eq: "is",
  ne: "is not",
  prefix: "starts with",
  true: "is true",
  false: "is false",
  null: "is empty",
  present: "is not empty",
};

export type Operator = keyof typeof OPERATORS;

/** Only `between` uses `to`. A box that is left blank sets no limit. */
export interface Condition {
  field: string;
  operator: Operator;
  from: string;
  to: string;
}

export interface Filter {
  conditions: Condition[];
  search: string;
  /** The column to search, or else all of them. */
  within: string | undefined;
  /** Whether to read every row, even where an index would do. */
  private: boolean;
}

export const NO_FILTER: Filter = { conditions: [], search: "", within: undefined, private: false };

const FIXED: Partial<Record<Operator, TextCondition>> = {
  true: { eq: "true" },
  false: { eq: "false" },
  null: { eq: null },
  present: { ne: null },
};

export function operatorsFor(definition: FieldDefinition): Operator[] {
  const ofNulls: Operator[] = definition.nullable ? ["null", "present"] : [];
  if (!canSort(definition)) return ofNulls;
  if (definition.type === "boolean") return ["true", "false", ...ofNulls];
  if (definition.type === "text") return ["contains", "eq", "ne", "prefix", "between", ...ofNulls];
  return ["between", "gte", "lte", "gt", "lt", "eq", "ne", ...ofNulls];
}

export function takesValue(operator: Operator): boolean {
  return !(operator in FIXED);
}

export function newCondition({ name, definition }: Column): Condition {
  return { field: name, operator: operatorsFor(definition)[0], from: "", to: "" };
}

/** The condition that selects one value. */
export function equalTo({ name: field, definition }: Column, value: string | null): Condition {
  if (value === null) return { field, operator: "null", from: "", to: "" };
  if (definition.type === "boolean") return { field, operator: value as Operator, from: "", to: "" };
  return { field, operator: "eq", from: value, to: "" };
}

/** What a condition asks for, which may be nothing yet. It throws if a bound cannot be read. */
export function interpret({ operator, from, to }: Condition, definition: FieldDefinition): TextCondition {
  const isBlank = (text: string) => (definition.type === "text" ? text : text.trim()) === "";
  if (operator === "between") {
    return {
      ...(!isBlank(from) && { gte: read(from, definition).first }),
      ...(!isBlank(to) && { lte: read(to, definition).last }),
    };
  }
  if (!takesValue(operator) || isBlank(from)) return FIXED[operator] ?? {};
  const { first, last } = read(from, definition);
  if (first !== last && operator === "eq") return { gte: first, lte: last };
  if (first !== last && operator === "ne") throw new Error("Write one exact value, not a period.");
  return { [operator]: operator === "lte" || operator === "gt" ? last : first };
}

/** It throws if a bound cannot be read. */
export function selectionOf(collection: string, filter: Filter, columns: Column[]): Selection {
  const definitions = new Map(columns.map(({ name, definition }) => [name, definition]));
  const tests = filter.conditions.flatMap((typed) => {
    const definition = definitions.get(typed.field);
    const condition = definition ? interpret(typed, definition) : {};
    return Object.keys(condition).length > 0 ? [{ field: typed.field, condition }] : [];
  });
  let search = filter.search.trim();
  if (search !== "" && filter.within !== undefined) {
    tests.push({ field: filter.within, condition: { contains: search } });
    search = "";
  }
  const kindOf = ({ field }: Test) => indexKind(definitions.get(field) ?? { type: "text" });
  const ranges = filter.private ? [] : tests.filter(({ condition }) => !("ne" in condition || "contains" in condition));
  // A concealed index reveals less than a tree.
  const chosen = ranges.find((test) => kindOf(test) === "concealed") ?? ranges.find((test) => kindOf(test) === "tree");
  if (!chosen) return { collection, range: undefined, tests, search };
  const otherEnd = ranges.find((test) => test.field === chosen.field && areOppositeEnds(chosen, test));
  const range = { field: chosen.field, condition: { ...chosen.condition, ...otherEnd?.condition } };
  return { collection, range, tests: tests.filter((test) => test !== chosen && test !== otherEnd), search };
}

function areOppositeEnds(...both: [Test, Test]): boolean {
  const kinds = both.flatMap(({ condition }) => Object.keys(condition));
  return /^gte?,lte?$/.test(kinds.sort().join());
}

/** Undefined while a bound cannot be read. */
export function trySelection(...given: Parameters<typeof selectionOf>): Selection | undefined {
  try {
    return selectionOf(...given);
  } catch {
    return undefined;
  }
}

/** Without what no longer suits the columns, since some have been dropped or changed. */
export function fitFilter(filter: Filter, columns: Column[]): Filter {
  const definitionOf = (field: string | undefined) => columns.find(({ name }) => name === field)?.definition;
  const conditions = filter.conditions.filter(({ field, operator }) => {
    const definition = definitionOf(field);
    return definition && operatorsFor(definition).includes(operator);
  });
  return { ...filter, conditions, within: definitionOf(filter.within)?.type === "text" ? filter.within : undefined };
}
