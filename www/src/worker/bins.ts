// Round ranges of numbers, and periods of time, to group rows by.

import type { Group, Value } from "pope-wasm";
import { readable } from "../format.js";
import { roundStep } from "../scale.js";
import type { Column, Step } from "../protocol.js";

const WANTED_RANGES = 40;
const WANTED_PERIODS = 70;

const DAY = 86_400_000;
const PERIODS = {
  minute: 60_000,
  hour: 3_600_000,
  day: DAY,
  week: 7 * DAY,
  month: 30 * DAY,
  quarter: 91 * DAY,
  year: 365 * DAY,
};
const MONTHS: Partial<Record<Period, number>> = { month: 1, quarter: 3, year: 12 };

export type Period = Exclude<Step, "auto" | "zoom" | "value">;

/** Bins have consecutive numbers, so that the empty ones between two groups can be drawn. */
export interface Binning {
  group: Group;
  /** The bin that starts at this value. It is not finite for an infinity. */
  numberOf(start: Value): number;
  /** Where a bin starts, as a condition takes it. */
  edge(bin: number): string;
  /** A short name for an axis, and a whole one. */
  tick(bin: number): string;
  label(bin: number): string;
  /** How many bins lie between the ticks of an axis: a round number, of at least this. */
  stride(least: number): number;
}

export function ranges(column: Column, low: number, high: number): Binning {
  const { name: field, definition } = column;
  const looksWhole = Number.isInteger(low) && Number.isInteger(high) && high - low > 3;
  let finest = definition.type === "bigint" || looksWhole || low === high ? 1 : 1e-300;
  if (definition.type === "decimal") finest = Number(`1e-${definition.scale}`);
  // Fifteen digits survive arithmetic, so a finer step would give edges that repeat.
  const least = Math.max(high / WANTED_RANGES - low / WANTED_RANGES, finest, Math.max(-low, high) * 1e-13);
  // A float's groups are exact for widths of up to 15 decimals. Below that, only powers of two are.
  const binary = definition.type === "number" && least < 1e-14;
  const width = binary ? 2 ** Math.ceil(Math.log2(least)) : roundStep(least);
  const edge = (bin: number) => String(binary ? bin * width : Number((bin * width).toPrecision(15)));
  const tick = (bin: number) => readable(edge(bin), column);
  return {
    group: { field, width: definition.type === "bigint" ? BigInt(width) : width },
    numberOf: (start) => Math.round(Number(start) / width),
    edge,
    tick,
    label: (bin) => `${tick(bin)} to under ${tick(bin + 1)}`,
    stride: (least) => Math.max(1, roundStep(least)),
  };
}

export function fittingPeriod({ definition }: Column, low: Value, high: Value): Period {
  const fits = ([, length]: [string, number]) =>
    (definition.type === "timestamp" || length >= DAY) && (+dateOf(high) - +dateOf(low)) / length < WANTED_PERIODS;
  return (Object.entries(PERIODS).find(fits)?.[0] ?? "year") as Period;
}

export function periods(column: Column, unit: Period): Binning {
  const [months, length] = [MONTHS[unit], PERIODS[unit]];
  // Day 0 was a Thursday, and a week starts on Monday.
  const origin = unit === "week" ? -3 * DAY : 0;
  const startOf = (bin: number) => (months ? new Date(0).setUTCFullYear(0, bin * months) : origin + bin * length);
  const edge = (bin: number) => {
    // The first and the last period reach past the times that a Date can hold.
    const time = new Date(startOf(bin)).toJSON() ?? new Date(Math.sign(bin) * 8.64e15).toJSON();
    return column.definition.type === "date" ? time.slice(0, time.indexOf("T")) : time;
  };
  const tick = (bin: number) => {
    const [, year, month] = /^(.\d+)-(\d\d)/.exec(edge(bin)) ?? [];
    const names = { year, quarter: `${year} Q${Math.ceil(Number(month) / 3)}`, month: `${year}-${month}` };
    return months ? names[unit as keyof typeof names] : readable(edge(bin), column);
  };
  return {
    group: { field: column.name, unit },
    numberOf(start) {
      const date = dateOf(start);
      return Math.floor(
        months ? (date.getUTCFullYear() * 12 + date.getUTCMonth()) / months : (+date - origin) / length,
      );
    },
    edge,
    tick,
    label: (bin) => (unit === "week" ? `Week of ${tick(bin)}` : tick(bin)),
    stride(least) {
      const perYear = months ? 12 / months : 1;
      return (
        [1, perYear / 4, perYear / 2].find((bins) => bins >= Math.max(1, least)) ??
        perYear * Math.max(1, roundStep(least / perYear))
      );
    },
  };
}

function dateOf(value: Value): Date {
  return new Date(value as string | Date);
}
