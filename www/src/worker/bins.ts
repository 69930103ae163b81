// Round edges for a histogram. Each edge is a bound of a query, so there are few of them.

import type { FieldDefinition } from "pope-wasm";

const MOST_BINS = 40;
const MOST_LETTERS = 64;

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const CLOCK_STEPS = [
  ...[1, 10, 100],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 15, 30].map((count) => count * unit)),
  ...[1, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7].map((count) => count * DAY),
];

/** Where each bin starts, ascending, for values from `least` to `greatest`. */
export function binStarts(least: string, greatest: string, definition: FieldDefinition): string[] {
  if (least === greatest) return [least];
  switch (definition.type) {
    case "text":
      return letters([...least], [...greatest]);
    case "date":
      return times(new Date(least), new Date(greatest), DAY).map((time) => time.slice(0, 10));
    case "timestamp":
      return times(new Date(least), new Date(greatest), 1);
    default: {
      const [low, high] = [Number(least), Number(greatest)];
      const looksWhole = Number.isInteger(low) && Number.isInteger(high) && high - low > 3;
      let finest = definition.type === "bigint" || looksWhole ? 1 : 0;
      if (definition.type === "decimal") finest = 10 ** -definition.scale;
      // Fifteen digits survive arithmetic, so a finer step would give edges that repeat.
      finest = Math.max(finest, Math.max(-low, high) * 1e-13, 1e-300);
      const starts = multiples(low, high, roundStep(Math.max(high / MOST_BINS - low / MOST_BINS, finest)));
      return starts.map((start) => String(Number(start.toPrecision(15))));
    }
  }
}

/** The least of 1, 2, 5, 10, 20… that is no less than `least`. */
function roundStep(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

function multiples(low: number, high: number, step: number): number[] {
  const first = Math.floor(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => (first + at) * step);
}

function times(low: Date, high: Date, finest: number): string[] {
  const step = CLOCK_STEPS.find((step) => step >= finest && (+high - +low) / step < MOST_BINS);
  const starts = step === undefined ? months(low, high) : multiples(+low, +high, step).map((time) => new Date(time));
  // Rounding down can pass the earliest Date.
  return starts.map((start) => (Number.isNaN(+start) ? low : start).toISOString());
}

function months(low: Date, high: Date): Date[] {
  const [first, last] = [low, high].map((date) => date.getUTCFullYear() * 12 + date.getUTCMonth());
  const least = (last - first) / MOST_BINS;
  const step = [1, 3, 6, 12].find((step) => step > least) ?? 12 * roundStep(least / 12);
  return multiples(first, last, step).map((month) => new Date(new Date(0).setUTCFullYear(0, month)));
}

/** One bin for each character that can follow what all the values share. The last takes any that are left. */
function letters(low: string[], high: string[]): string[] {
  const shared = high.findIndex((letter, at) => letter !== low[at]);
  const prefix = high.slice(0, shared).join("");
  const last = high[shared].codePointAt(0) ?? 0;
  const first = low.at(shared)?.codePointAt(0) ?? Math.max(0x1f, last - MOST_LETTERS);
  const points = Array.from({ length: Math.min(last - first, MOST_LETTERS) }, (_, at) => first + 1 + at);
  // A control character would not survive in a text box, and a surrogate is not a character.
  const cuts = points.map((point) => String.fromCodePoint(point)).filter((letter) => !/[\p{Cc}\p{Cs}]/u.test(letter));
  return [low.slice(0, shared + 1).join(""), ...cuts.map((letter) => prefix + letter)];
}
