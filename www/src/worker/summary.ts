// Totals as the page shows them: figures, one page of the groups, and a chart. The other groups stay in the worker.

import type { Row } from "pope-wasm";
import { clipped, grouped, readable } from "../format.js";
import type { Bar, Bin, Chart, Column, Measure, Sheet, Sort } from "../protocol.js";
import type { Binning } from "./bins.js";
import { nearestPage, PAGE_ROWS } from "./paging.js";
import type { Handlers } from "./port.js";
import { open } from "./session.js";
import { type Groups, type Total, totalsOf } from "./totals.js";
import { textOf } from "./values.js";

const RANKED_BARS = 12;
const MOST_BINS = 400;

export const summary: Handlers<"summary"> = {
  async summary(input, call) {
    const { count, overall, groups } = await totalsOf(await open(input.collection, call), input, call);
    return {
      count,
      figures: overall.map(([total, value]) => [total.name, grouped(figure(value, total) ?? "–")]),
      groups: groups && {
        sheet: sheetOf(groups, groupSort(groups, input), input.page),
        chart: chartOf(groups, totalOf(groups, input.measure)),
      },
    };
  },
};

function totalOf({ totals }: Groups, measure: Measure): Total {
  return totals[measure] ?? totals.count;
}

/** By default, ranges and periods are in their own order, and other groups have the greatest first. */
export function groupSort(groups: Groups, { sort, measure }: { sort: Sort | undefined; measure: Measure }): Sort {
  if (sort && groupColumns(groups).some(({ name }) => name === sort.field)) return sort;
  return groups.binning
    ? { field: groups.by.name, order: "asc" }
    : { field: totalOf(groups, measure).name, order: "desc" };
}

export function groupColumns({ by, totals }: Groups): Column[] {
  return [by, ...Object.values(totals)].map(({ name, definition }) => ({ name, definition }));
}

/** Groups that have no value come last. */
export function inOrder({ by, rows }: Groups, { field, order }: Sort): Row[] {
  const present = rows.filter((row) => row[field] != null);
  if (field !== by.name) present.sort((a, b) => (Number(a[field]) - Number(b[field])) * (order === "asc" ? 1 : -1));
  else if (order === "desc") present.reverse();
  return present.concat(rows.filter((row) => row[field] == null));
}

/** A float is rounded to what a person reads. An export has it whole. */
function figure(value: unknown, { aggregate, definition }: Total): string | null {
  if (typeof value !== "number" || !Number.isFinite(value) || Math.abs(value) >= 1e15) return textOf(value, definition);
  if (aggregate === "count" || !("mean" in aggregate)) return String(Number(value.toPrecision(15)));
  return Math.abs(value) >= 1 || value === 0 ? value.toFixed(2) : value.toPrecision(3);
}

function binOf(row: Row, by: Column, binning: Binning): number {
  const start = row[by.name];
  return start === null ? NaN : binning.numberOf(start);
}

function labelOf(row: Row, { by, binning }: Groups): string | null {
  const bin = binning ? binOf(row, by, binning) : NaN;
  if (binning && Number.isFinite(bin)) return binning.label(bin);
  const text = textOf(row[by.name], by.definition);
  return text && clipped(readable(text, by));
}

function sheetOf(groups: Groups, sort: Sort, asked: number): Sheet {
  const count = groups.rows.length;
  const page = nearestPage(asked, count);
  const before = page * PAGE_ROWS;
  const totals = Object.values(groups.totals);
  const rows = inOrder(groups, sort)
    .slice(before, before + PAGE_ROWS)
    .map((row) => [labelOf(row, groups), ...totals.map((total) => figure(row[total.name], total))]);
  const columns = groupColumns(groups).with(0, { name: groups.by.name, definition: { type: "text" } });
  return { columns, rows, sort, page, before, count };
}

function barOf(row: Row | undefined, total: Total, label: string): Bar {
  const size = Number(row?.[total.name] ?? 0);
  return { label, size: Number.isFinite(size) ? size : 0, text: grouped(figure(row?.[total.name], total) ?? "–") };
}

function chartOf(groups: Groups, total: Total): Chart {
  const { binning, unfiltered, totals } = groups;
  // The rows that are left out are drawn only behind counts, and only if there is room for them.
  const behind =
    binning && unfiltered && total === totals.count ? binsOf(groups, binning, total, unfiltered) : undefined;
  const bins = behind ?? (binning && binsOf(groups, binning, total, groups.rows));
  if (bins) return { kind: "bins", bins };
  const greatest = inOrder(groups, { field: total.name, order: "desc" }).slice(0, RANKED_BARS);
  const bars = greatest.map((row) => ({
    ...barOf(row, total, labelOf(row, groups) ?? "(empty)"),
    ...(!binning && { value: textOf(row[groups.by.name], groups.by.definition) }),
  }));
  return { kind: "ranking", bars };
}

/** Undefined if there are none, or too many to draw. */
function binsOf({ by, totals, rows }: Groups, binning: Binning, total: Total, unfiltered: Row[]): Bin[] | undefined {
  const byBin = (all: Row[]) =>
    new Map(all.map((row) => [binOf(row, by, binning), row] as const).filter(([bin]) => Number.isFinite(bin)));
  const [selected, all] = [byBin(rows), byBin(unfiltered)];
  const numbers = [...all.keys()];
  const length = (numbers.at(-1) ?? NaN) - numbers[0] + 1;
  if (!(length <= MOST_BINS)) return undefined;
  const stride = binning.stride(length / (binning.tick(numbers[0] + length - 1).length > 7 ? 4 : 6));
  const countOf = (row: Row | undefined) => Number(row?.[totals.count.name] ?? 0);
  return Array.from({ length }, (_, at) => numbers[0] + at).map((bin) => ({
    ...barOf(selected.get(bin), total, binning.label(bin)),
    tick: binning.tick(bin),
    round: bin % stride === 0,
    from: binning.edge(bin),
    to: binning.edge(bin + 1),
    count: countOf(selected.get(bin)),
    unfiltered: countOf(all.get(bin)),
  }));
}
