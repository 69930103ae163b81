// Rows on their way out of Rust, in the layout that pope-core/src/schema/rows.rs describes. Rust has checked them.

import type { Plain } from "./check.js";
import { formatDecimal } from "./decimal.js";
import type { Column } from "./layout.js";

/** Up to this length, a loop beats a call into `TextDecoder`. */
const SHORT = 48;

const DAY = 86_400_000;

/** One scratch array for each length. Strings made from them are flat, and keep no batch alive. */
const codesByLength: number[][] = [];

let utf8: TextDecoder | undefined;

export class Decoder {
  readonly #columns: readonly Column[];
  /** Rows are copies of this, so each has its shape at once, and owns even a field named `__proto__`. */
  readonly #template: Plain;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  #at = 0;

  constructor(columns: readonly Column[], bytes: Uint8Array) {
    this.#columns = columns;
    this.#template = Object.fromEntries(columns.map(({ name }) => [name, null]));
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  row(): Plain {
    const row = { ...this.#template };
    const columns = this.#columns;
    for (let slot = 0; slot < columns.length; slot++) {
      const column = columns[slot];
      if (column.nullable && this.#bytes[this.#at++] === 0) this.#at += column.nullBytes;
      else row[column.name] = this.#value(column);
    }
    return row;
  }

  #value(column: Column): unknown {
    switch (column.type) {
      case "number":
        return this.#view.getFloat64(this.#skip(8), true);
      case "text":
        return this.#text();
      case "decimal":
        return formatDecimal(this.#integer(), column.scale);
      case "date":
        return date(this.#view.getInt32(this.#skip(4), true));
      case "timestamp":
        return new Date(Number(this.#integer()));
      case "bigint":
        return this.#view.getBigInt64(this.#skip(8), true);
      case "boolean":
        return this.#bytes[this.#at++] === 1;
      case "bytes":
        return this.#bytes.slice(this.#skip(this.#length()), this.#at);
      case "json":
        return JSON.parse(this.#text());
    }
  }

  #skip(size: number): number {
    return (this.#at += size) - size;
  }

  /** A 64-bit integer, as a number where that is exact. */
  #integer(): number | bigint {
    const at = this.#skip(8);
    const value = this.#view.getInt32(at + 4, true) * 2 ** 32 + this.#view.getUint32(at, true);
    return Number.isSafeInteger(value) ? value : this.#view.getBigInt64(at, true);
  }

  #length(): number {
    let length = 0;
    for (let shift = 0, byte = 0x80; byte >= 0x80; shift += 7) {
      byte = this.#bytes[this.#at++];
      length |= (byte & 0x7f) << shift;
    }
    return length;
  }

  #text(): string {
    const length = this.#length();
    const start = this.#skip(length);
    const bytes = this.#bytes;
    if (length <= SHORT) {
      const codes = (codesByLength[length] ??= Array.from({ length }, () => 0));
      let all = 0;
      for (let index = 0; index < length; index++) all |= codes[index] = bytes[start + index];
      if (all < 0x80) return String.fromCharCode.apply(null, codes);
    }
    return (utf8 ??= new TextDecoder("utf-8", { ignoreBOM: true })).decode(bytes.subarray(start, start + length));
  }
}

function date(days: number): string {
  // `toISOString` takes several times as long.
  const day = new Date(days * DAY);
  const digits = String((10_000 + day.getUTCFullYear()) * 10_000 + (day.getUTCMonth() + 1) * 100 + day.getUTCDate());
  return `${digits.slice(1, 5)}-${digits.slice(5, 7)}-${digits.slice(7)}`;
}
