// The options that say which rows a command is about.

import { type Command, Option } from "commander";
import type { Collection, Fields, Query } from "pope-wasm";
import { parseBound } from "./bounds.js";
import { parseCondition } from "./conditions.js";
import { usageError } from "./failure.js";
import { resolveIndex } from "./session.js";
import { refuseUnused, Repeatable } from "./usage.js";

const BOUNDS = ["gte", "gt", "lte", "lt", "eq", "prefix"] as const;

export interface SelectionFlags extends Partial<Record<(typeof BOUNDS)[number], string>> {
  field?: string;
  null?: boolean;
  and?: string[];
  ignoreCase?: boolean;
}

export function addSelectionOptions(command: Command): Command {
  return command
    .option("--field <field>", "an indexed field, for the bounds below; without it, every row is downloaded")
    .addOption(new Option("--gte <value>", "at least").conflicts("gt"))
    .option("--gt <value>", "more than")
    .addOption(new Option("--lte <value>", "at most").conflicts("lt"))
    .option("--lt <value>", "less than")
    .addOption(new Option("--eq <value>", "equal to").conflicts(BOUNDS.filter((bound) => bound !== "eq")))
    .option("--prefix <text>", "text that starts with")
    .addOption(new Option("--null", "rows where the field is null").conflicts([...BOUNDS]))
    .addOption(new Repeatable("--and <condition>", 'on any field, such as "hired >= 2010-01-01"; may be repeated'))
    .option("--ignore-case", "compare text in --and whatever its letter case")
    .hook("preAction", (chosen) => {
      const flags = chosen.opts<SelectionFlags>();
      const bounds = Object.fromEntries([...BOUNDS, "null" as const].map((bound) => [`--${bound}`, flags[bound]]));
      if (flags.field === undefined) refuseUnused(bounds, "it needs --field");
    });
}

export function select(collection: Collection<Fields>, flags: SelectionFlags): Query<Fields> {
  let query = flags.field === undefined ? collection.scan() : range(collection, flags.field, flags);
  const conditions = (flags.and ?? []).map((text) => parseCondition(collection, text));
  const isText = (field: string) => collection.fields[field]?.type === "text";
  if (!conditions.some(({ field }) => isText(field)))
    refuseUnused({ "--ignore-case": flags.ignoreCase }, "no --and is on a text field");
  for (const { field, condition } of conditions) {
    query = query.and(field, flags.ignoreCase && isText(field) ? { ...condition, ignoreCase: true } : condition);
  }
  return query;
}

function range(collection: Collection<Fields>, wanted: string, flags: SelectionFlags): Query<Fields> {
  const field = resolveIndex(collection, wanted);
  const definition = collection.fields[field];
  if (flags.prefix !== undefined && definition?.type !== "text")
    throw usageError(`--prefix needs a text field, and "${field}" is not one.`);
  const bounds: Record<string, unknown> = flags.null ? { eq: null } : {};
  for (const bound of BOUNDS) {
    const text = flags[bound];
    if (text !== undefined && definition) bounds[bound] = parseBound(`--${bound}`, text, field, definition);
  }
  return collection.where(field, bounds);
}
