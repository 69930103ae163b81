import { isBoolean, isCode, isGuarded, isMarker, isPlainWord, looksTyped, NULL_CELL, trim } from "./cells.js";
import { type CalendarDay, calendarDay, DAY_MS, DEFAULT_FIRST_YEAR, splitDate, type WrittenDate } from "./dates.js";
import { type Numeral, readInfinity, readNumeral, smallInteger, splitNumeral } from "./numbers.js";
import type { Cell } from "./records.js";
import type { DecimalMark } from "./types.js";

const MAX_DISTINCT = 100;
const MAX_UNITS = 4;
const IP_ADDRESS = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.|$)){4}$/;

/** How often something was seen, and first where. */
export class Tally {
  count = 0;
  line = 0;

  add(line: number): void {
    if (this.count++ === 0) this.line = line;
  }
}

/** Whether successive values keep to one direction. */
export class Trend<Value extends number | string> {
  #previous: Value | undefined;
  #rises = 0;
  #falls = 0;
  #offered = 0;

  /** Whether to add the next value. A long column shows its trend in one value out of 17. */
  due(): boolean {
    return this.#offered++ < 4096 || this.#offered % 17 === 0;
  }

  add(value: Value): void {
    const previous = this.#previous;
    if (previous !== undefined && value !== previous) {
      if (value > previous) this.#rises++;
      else this.#falls++;
    }
    this.#previous = value;
  }

  get steady(): boolean {
    const steps = this.#rises + this.#falls;
    return steps >= 8 && Math.max(this.#rises, this.#falls) >= 0.9 * steps;
  }
}

/** A column's numbers under one decimal mark. */
export class NumberStats {
  /** Cells that read only this way. */
  readonly only = new Tally();
  readonly trend = new Trend<number>();
  scale = 0;
  leastScale = Infinity;
  magnitude = 0;

  add(scale: number, magnitude: number, negative: boolean): void {
    if (scale > this.scale) this.scale = scale;
    if (scale < this.leastScale) this.leastScale = scale;
    if (magnitude > this.magnitude) this.magnitude = magnitude;
    if (this.trend.due()) this.trend.add(negative ? -magnitude : magnitude);
  }
}

/** A column's dates under one order. */
export class DateStats {
  /** Cells that read only this way. */
  readonly only = new Tally();
  readonly trend = new Trend<number>();

  add({ year, month, day }: CalendarDay, time: number): void {
    if (this.trend.due()) this.trend.add(((year * 13 + month) * 32 + day) * DAY_MS + time);
  }
}

/** Everything about a column's cells that its type depends on, in constant memory. */
export class Profile {
  /** Cells that are not blank; the others are null whatever the type. */
  filled = 0;
  /** Cells that are null whatever the type, by their text. */
  readonly nulls = new Map<string, number>();
  /** Cells that are null unless the column is text. */
  readonly markers = new Map<string, number>();
  readonly numbers = new Tally();
  readonly dates = new Tally();
  readonly booleans = new Tally();
  readonly words = new Tally();
  readonly codes = new Tally();
  readonly guarded = new Tally();
  /** Guarded cells that would otherwise be numbers, dates or booleans. */
  readonly declaredText = new Tally();
  readonly nested = new Tally();
  readonly jsonNumbers = new Tally();

  readonly point = new NumberStats();
  readonly comma = new NumberStats();
  readonly twoWayNumbers = new Tally();
  readonly units = new Set<string>();
  /** Infinity, a tiny power of ten, or `0.5e0`, which is how an export marks floating point. */
  floating = false;
  /** `5.`, which is how an export marks a decimal without places. */
  fixedPoint = false;
  exponents = false;
  /** More significant digits than floating point holds. */
  overlong = false;
  /** Some number is more than a run of digits. */
  formatted = false;

  readonly orders = { dmy: new DateStats(), mdy: new DateStats() };
  readonly twoWayDates = new Tally();
  readonly shortYears = new Tally();
  readonly localTimes = new Tally();
  readonly offsetTimes = new Tally();
  readonly finerTimes = new Tally();

  readonly textTrend = new Trend<string>();
  #distinct: Map<string, boolean> | undefined = new Map();
  readonly #extraNulls: readonly string[];
  readonly #csv: boolean;

  constructor(csv: boolean, extraNulls: readonly string[]) {
    this.#csv = csv;
    this.#extraNulls = extraNulls;
  }

  get distinct(): number | undefined {
    return this.#distinct?.size;
  }

  numbersUnder(mark: DecimalMark): NumberStats {
    return mark === "." ? this.point : this.comma;
  }

  add(cell: Cell, line: number): void {
    if (cell === undefined) return;
    const isString = typeof cell === "string";
    const text = isString ? trim(cell) : cell.json;
    if (text === "" && this.#csv) return;
    this.filled++;
    if (isExplicitNull(text, this.#csv, this.#extraNulls)) {
      increment(this.nulls, text);
      return;
    }
    const knownWord = this.#distinct !== undefined && this.#remember(this.#distinct, text);
    if (!isString) this.#addJson(text, line);
    else if (text === "") increment(this.markers, text);
    else if (knownWord || isPlainWord(text)) this.#addWord(text, line);
    else if (isCode(text)) this.codes.add(line);
    else if (!this.#addTyped(text, line)) this.#addOther(cell, text, line);
  }

  /** Says whether the text is known to be a plain word. */
  #remember(distinct: Map<string, boolean>, text: string): boolean {
    const whole = text.length < 200;
    const key = whole ? text : text.slice(0, 100) + text.slice(-100);
    const isWord = distinct.get(key);
    if (isWord !== undefined) return isWord;
    // A copy, because a slice would keep its whole block of the file alive.
    if (distinct.size < MAX_DISTINCT) distinct.set(structuredClone(key), whole && isPlainWord(text));
    else this.#distinct = undefined;
    return false;
  }

  #addTyped(text: string, line: number): boolean {
    // No text is both, so the order only saves time.
    if (this.dates.count > this.numbers.count)
      return this.#addDate(splitDate(text), line) || this.#addNumber(text, false, line);
    return this.#addNumber(text, false, line) || this.#addDate(splitDate(text), line);
  }

  #addJson(json: string, line: number): void {
    if (isBoolean(json)) this.booleans.add(line);
    else if (this.#addNumber(json, true, line)) this.jsonNumbers.add(line);
    else this.nested.add(line);
  }

  #addOther(cell: string, text: string, line: number): void {
    if (isMarker(text)) {
      increment(this.markers, text);
    } else if (isBoolean(text)) {
      this.booleans.add(line);
    } else if (readInfinity(text) !== undefined) {
      this.numbers.add(line);
      this.floating = true;
    } else {
      this.#addWord(text, line);
      if (this.#csv && isGuarded(cell)) {
        this.guarded.add(line);
        if (looksTyped(cell.slice(1)) || isCode(cell.slice(1))) this.declaredText.add(line);
      }
    }
  }

  #addWord(text: string, line: number): void {
    if (this.textTrend.due()) this.textTrend.add(text);
    this.words.add(line);
  }

  #addNumber(text: string, json: boolean, line: number): boolean {
    const integer = smallInteger(text);
    if (!Number.isNaN(integer)) {
      this.numbers.add(line);
      this.point.add(0, Math.abs(integer), integer < 0);
      this.comma.add(0, Math.abs(integer), integer < 0);
      return true;
    }
    const numeral = splitNumeral(text);
    if (!numeral) return false;
    const point = readNumeral(numeral, ".");
    const bare = point?.whole === numeral.digits.length && numeral.exponent === 0;
    const comma = json || bare ? point : readNumeral(numeral, ",");
    const either = point ?? comma;
    if (!either || !Number.isFinite(either.magnitude)) return false;
    if (!point && either.whole >= 10 && IP_ADDRESS.test(text)) return false;

    this.numbers.add(line);
    if (point) this.point.add(point.scale, point.magnitude, numeral.negative);
    if (comma) this.comma.add(comma.scale, comma.magnitude, numeral.negative);
    if (!point || !comma) (point ? this.point : this.comma).only.add(line);
    else if (point.magnitude !== comma.magnitude) this.twoWayNumbers.add(line);
    if (!bare || numeral.digits.length !== text.length || text.length > 17) this.#addNotation(text, numeral);
    return true;
  }

  #addNotation(text: string, { digits, unit, exponent }: Numeral): void {
    this.formatted ||= !/^-?\d+$/.test(text);
    if (unit !== "" && this.units.size < MAX_UNITS) this.units.add(unit);
    if (exponent !== 0) this.exponents = true;
    if (exponent < -6 || (text.length > digits.length + 1 && text.endsWith("e0"))) this.floating = true;
    if (digits[digits.length - 1] === ".") this.fixedPoint = true;
    if (digits.length > 17 && digits.replace(/^[0.,]+|\D|[0.,]+$/g, "").length > 17) this.overlong = true;
  }

  #addDate(date: WrittenDate | undefined, line: number): boolean {
    if (!date) return false;
    const dmy = calendarDay(date, "dmy", DEFAULT_FIRST_YEAR);
    const mdy = date.order === undefined ? calendarDay(date, "mdy", DEFAULT_FIRST_YEAR) : dmy;
    if (!dmy && !mdy) return false;

    this.dates.add(line);
    const time = (date.time ?? 0) - (date.offset ?? 0);
    if (dmy) this.orders.dmy.add(dmy, time);
    if (mdy) this.orders.mdy.add(mdy, time);
    if (!dmy || !mdy) this.orders[dmy ? "dmy" : "mdy"].only.add(line);
    else if (dmy.day !== mdy.day) this.twoWayDates.add(line);
    if (date.shortYear) this.shortYears.add(line);
    if (date.time !== undefined) (date.offset === undefined ? this.localTimes : this.offsetTimes).add(line);
    if (date.finer) this.finerTimes.add(line);
    return true;
  }
}

export function isExplicitNull(text: string, csv: boolean, extraNulls: readonly string[]): boolean {
  return (csv && text === NULL_CELL) || (extraNulls.length > 0 && extraNulls.includes(text));
}

function increment(counts: Map<string, number>, text: string): void {
  const seen = counts.get(text);
  counts.set(seen === undefined ? structuredClone(text) : text, (seen ?? 0) + 1);
}
