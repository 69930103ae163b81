// The totals of a selection, for all its rows together and for each group.

import type { Collection, FieldDefinition, Measure as Aggregate, Query, Row, Value } from "pope-wasm";
import { isNumeric, isTime } from "../format.js";
import type { Column, Grouping, Measure, Selection } from "../protocol.js";
import { type Binning, fittingPeriod, periods, ranges } from "./bins.js";
import { Latest } from "./paging.js";
import { type Call, ignoring } from "./port.js";
import { select } from "./select.js";
import { columnOf } from "./values.js";

/** A measure, as a column of the result. */
export interface Total extends Column {
  aggregate: Aggregate;
}

export interface Groups {
  by: Column;
  /** Without one, each value is a group. */
  binning: Binning | undefined;
  totals: Partial<Record<Measure, Total>> & { count: Total };
  rows: Row[];
  /** The counts without the conditions on `by`, if there are any, which a histogram draws behind its own. */
  unfiltered: Row[] | undefined;
}

export interface Totals {
  count: number;
  overall: [total: Total, value: unknown][];
  groups: Groups | undefined;
}

const NUMBER: FieldDefinition = { type: "number" };

const latest = new Latest<Totals>();

export function totalsOf(
  collection: Collection,
  input: Selection & Grouping & { version: number },
  call: Call,
): Promise<Totals> {
  const { range, tests, search, by, step, of, version } = input;
  return latest.answer([collection.name, range, tests, search, by, step, of, version], async () => {
    const query = select(collection, input);
    const value = of === undefined ? undefined : columnOf(collection.fields, of);
    const groups = by === undefined ? undefined : await groupsOf(collection, input, by, value, call);
    if (!value) {
      const count = groups?.rows.reduce((sum, row) => sum + Number(row[groups.totals.count.name]), 0);
      return { count: count ?? (await query.count(call)), overall: [], groups };
    }
    const wanted = [
      ...Object.values(measuresOf(value)),
      { ...value, name: "Minimum", aggregate: { min: value.name } },
      { ...value, name: "90th percentile", aggregate: { quantile: [value.name, 0.9] } as const },
      { ...value, name: "Maximum", aggregate: { max: value.name } },
    ];
    const [row] = await aggregate(query, wanted, [], call);
    return { count: Number(row.Count), overall: wanted.slice(1).map((total) => [total, row[total.name]]), groups };
  });
}

/** No measure takes the name `taken`. */
function measuresOf(value: Column | undefined, taken?: string): Groups["totals"] {
  const total = (name: string, definition: FieldDefinition, aggregate: Aggregate) => ({
    name: name === taken ? `${name} of rows` : name,
    definition,
    aggregate,
  });
  return {
    count: total("Count", NUMBER, "count"),
    ...(value && {
      sum: total("Sum", value.definition, { sum: value.name }),
      mean: total("Mean", NUMBER, { mean: value.name }),
      median: total("Median", value.definition, { quantile: [value.name, 0.5] }),
    }),
  };
}

/** A quantile needs every value in memory. Where they do not fit, the other totals are still given. */
async function aggregate(query: Query, totals: Total[], by: Binning["group"][], call: Call): Promise<Row[]> {
  const run = (wanted: Total[]) =>
    query.aggregate(
      Object.fromEntries(wanted.map(({ name, aggregate }) => [name, aggregate])),
      { by },
      call,
    ) as Promise<Row[]>;
  const light = totals.filter(({ aggregate }) => aggregate === "count" || !("quantile" in aggregate));
  return (light.length < totals.length && (await run(totals).catch(ignoring("TOO_LARGE")))) || run(light);
}

async function groupsOf(
  collection: Collection,
  input: Selection & Grouping,
  field: string,
  value: Column | undefined,
  call: Call,
): Promise<Groups> {
  const by = columnOf(collection.fields, field);
  const tests = input.tests.filter((test) => test.field !== field);
  const range = input.range?.field === field ? undefined : input.range;
  const [query, wider] = [input, { ...input, range, tests }].map((selection) => select(collection, selection));
  const zoomed = input.step === "zoom";
  const binning = await binningOf(zoomed ? query : wider, by, input.step, call);
  const totals = measuresOf(value, field);
  const rows = await aggregate(query, Object.values(totals), [binning?.group ?? field], call).catch(
    ignoring("TOO_LARGE"),
  );
  if (!rows)
    throw new Error(
      `"${field}" makes more groups than this browser can hold; add a condition, or group in another way`,
    );
  const narrowed = binning && !zoomed && (range !== input.range || tests.length < input.tests.length);
  const unfiltered = narrowed ? await aggregate(wider, [totals.count], [binning.group], call) : undefined;
  return { by, binning, totals, rows, unfiltered };
}

async function binningOf(query: Query, by: Column, step: Grouping["step"], call: Call): Promise<Binning | undefined> {
  const { name, definition } = by;
  if (step === "value" || !(isNumeric(definition) || isTime(definition))) return undefined;
  if (step !== "auto" && step !== "zoom") return periods(by, step);
  // An infinity is a group of its own, and cannot set the scale.
  const finite = definition.type === "number" ? query.and(name, { gt: -Infinity, lt: Infinity }) : query;
  const [ends] = await finite.aggregate({ low: { min: name }, high: { max: name } }, {}, call);
  const { low, high } = ends as Record<string, Value | undefined>;
  if (low === undefined || high === undefined) return undefined;
  return isTime(definition) ? periods(by, fittingPeriod(by, low, high)) : ranges(by, Number(low), Number(high));
}
