// Values on their way into Rust, in the form that src/values.rs reads. Rust decides whether they fit the schema.

import { hasLoneSurrogate, isPlain, kindOf } from "./check.js";
import { invalid, PopeError, quoted } from "./errors.js";
import { TOO_LONG, whyNotJson } from "./json.js";
import type { Layout } from "./layout.js";
import type { FieldDefinition } from "./types.js";

export interface EncodedColumn {
  readonly name: string;
  readonly type: FieldDefinition["type"];
  readonly nullable: boolean;
}

const ABSENT = 0;
const NULL = 1;
const FALSE = 2;
const TRUE = 3;
const NUMBER = 4;
const BIGINT = 5;
const TIMESTAMP = 6;
const BYTES = 7;
const TEXT = 8;
const JSON_TEXT = 9;
const DIGITS = 10;

const ROW_BYTES = 1 << 20;

/** Tags take more room than a row's own layout. The exact limit is Rust's to apply. */
const TAGGED_ROW_BYTES = 2 * ROW_BYTES;

/** How much crosses the boundary at once: enough to hide the crossing, and little enough to stay in cache. */
const CHUNK_BYTES = 60 << 10;

/** Room for a chunk and, as a rule, for the row that ends it. */
const CHUNK_CAPACITY = 64 << 10;

/** Up to this length, a loop beats a call into `TextEncoder`. */
const SHORT = 48;

let utf8: TextEncoder | undefined;

/** A chunk's buffer that no call is using. Engines collect all garbage after every few megabytes of new ones. */
let spare: Uint8Array | undefined;

/** Lends `use` a buffer for chunks, and wipes it afterwards. */
export async function withChunkBuffer(use: (bytes: Uint8Array) => Promise<void>): Promise<void> {
  const bytes = spare ?? new Uint8Array(CHUNK_CAPACITY);
  spare = undefined;
  try {
    await use(bytes);
  } finally {
    spare = bytes.fill(0);
  }
}

export class Encoder {
  /** The place in the input of the row being written, for error messages. */
  position: number | undefined;
  #bytes: Uint8Array;
  #view: DataView;
  #at = 0;

  constructor(bytes: Uint8Array = new Uint8Array(256)) {
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer);
  }

  get full(): boolean {
    return this.#at >= CHUNK_BYTES;
  }

  /** What has been written, valid until the next write. */
  take(): Uint8Array {
    const written = this.#bytes.subarray(0, this.#at);
    this.#at = 0;
    return written;
  }

  absent(): void {
    this.#tag(ABSENT, 0);
  }

  /** Writes a value of the field `name`, by its JavaScript type. */
  value(value: unknown, name: string): void {
    if (typeof value === "number") {
      const at = this.#tag(NUMBER, 8);
      this.#view.setFloat64(at, value, true);
    } else if (typeof value === "string") {
      this.#text(TEXT, value, name);
    } else if (value === null || value === undefined) {
      this.#tag(NULL, 0);
    } else if (typeof value === "boolean") {
      this.#tag(value ? TRUE : FALSE, 0);
    } else if (typeof value === "bigint") {
      this.#bigint(value, name);
    } else {
      this.#object(value, name);
    }
  }

  timestamp(milliseconds: number): void {
    const at = this.#tag(TIMESTAMP, 8);
    this.#view.setFloat64(at, milliseconds, true);
  }

  /** Writes a value of a row. */
  cell(value: unknown, { name, type, nullable }: EncodedColumn): void {
    if (type !== "json" || value === undefined || (value === null && nullable)) return this.value(value, name);
    const why = whyNotJson(value);
    if (why !== undefined) throw this.unfit(name, why);
    this.#text(JSON_TEXT, JSON.stringify(value), name);
  }

  protected get size(): number {
    return this.#at;
  }

  protected unfit(name: string, why: string): PopeError {
    const code = why === TOO_LONG ? "TOO_LARGE" : "INVALID_VALUE";
    return new PopeError(code, `${this.where()}field ${quoted(name)} ${why}`);
  }

  protected where(): string {
    return this.position === undefined ? "" : `row ${this.position}: `;
  }

  /** Writes a tag, and gives the place of the `size` bytes after it. It may replace the buffer. */
  #tag(tag: number, size: number): number {
    const at = this.#at + 1;
    if (at + size > this.#bytes.length) this.#grow(at + size);
    this.#bytes[at - 1] = tag;
    this.#at = at + size;
    return at;
  }

  #grow(least: number): void {
    const bytes = new Uint8Array(Math.max(least, this.#bytes.length * 4));
    bytes.set(this.#bytes);
    this.#bytes = bytes;
    this.#view = new DataView(bytes.buffer);
  }

  #text(tag: number, text: string, name: string): void {
    const { length } = text;
    if (length > ROW_BYTES) throw this.unfit(name, TOO_LONG);
    const at = this.#tag(tag, 4 + 3 * length) + 4;
    const bytes = this.#bytes;
    let size = 0;
    if (length <= SHORT) {
      for (let code; size < length && (code = text.charCodeAt(size)) < 0x80; size++) bytes[at + size] = code;
    }
    if (size < length) {
      size = (utf8 ??= new TextEncoder()).encodeInto(text, bytes.subarray(at)).written;
      if (size > length && hasLoneSurrogate(text)) throw this.unfit(name, "holds a lone surrogate");
    }
    this.#view.setUint32(at - 4, size, true);
    this.#at = at + size;
  }

  #bigint(value: bigint, name: string): void {
    // No row can hold a larger one, but a bound can.
    if (BigInt.asIntN(64, value) !== value) return this.#text(DIGITS, String(value), name);
    const at = this.#tag(BIGINT, 8);
    this.#view.setBigInt64(at, value, true);
  }

  #object(value: unknown, name: string): void {
    if (value instanceof Date || kindOf(value) === "Date") {
      const time = (value as Date).getTime();
      if (Number.isNaN(time)) throw this.unfit(name, "is an invalid Date");
      this.timestamp(time);
    } else if (value instanceof Uint8Array || kindOf(value) === "Uint8Array") {
      const { length } = value as Uint8Array;
      if (length > ROW_BYTES) throw this.unfit(name, TOO_LONG);
      const at = this.#tag(BYTES, 4 + length);
      this.#view.setUint32(at, length, true);
      this.#bytes.set(value as Uint8Array, at + 4);
    } else {
      throw this.unfit(name, "has a value that is no number, bigint, string, boolean, Date or Uint8Array");
    }
  }
}

/** The names and the simple arguments of a call, for src/query.rs. */
export function encodeWords(...words: unknown[]): Uint8Array {
  const encoder = new Encoder(new Uint8Array(64));
  for (const word of words) encoder.value(word, "argument");
  return encoder.take();
}

/** Writes rows and patches as one value for each field, in the layout's order. */
export class RowEncoder extends Encoder {
  readonly #layout: Layout;
  readonly #values: unknown[];
  /** The keys of the last row and their columns. Most rows have the same keys in the same order. */
  readonly #keys: string[];
  readonly #slots: number[];

  constructor(layout: Layout, bytes?: Uint8Array) {
    super(bytes);
    this.#layout = layout;
    this.#values = layout.columns.map(() => undefined);
    this.#keys = layout.columns.map(({ name }) => name);
    this.#slots = layout.columns.map((_, slot) => slot);
  }

  get columns(): readonly EncodedColumn[] {
    return this.#layout.columns;
  }

  get width(): number {
    return this.#values.length;
  }

  row(row: unknown): void {
    if (typeof row !== "object" || row === null) throw this.#notARow();
    const { columns } = this.#layout;
    const values = this.#values;
    let count = 0;
    for (const key in row) {
      if (!Object.prototype.hasOwnProperty.call(row, key)) continue;
      if (this.#keys[count] !== key) this.#learn(count, key, row);
      values[this.#slots[count++]] = (row as Record<string, unknown>)[key];
    }
    if (count < columns.length) this.#inherit(row);
    const start = this.size;
    for (let slot = 0; slot < columns.length; slot++) {
      this.cell(values[slot], columns[slot]);
      values[slot] = undefined;
      if (this.size - start > TAGGED_ROW_BYTES) throw this.unfit(columns[slot].name, TOO_LONG);
    }
  }

  patch(patch: unknown): void {
    if (!isPlain(patch)) throw invalid("a patch must be a plain object of the fields to change, and not a promise");
    for (const key of Object.keys(patch)) this.#slot(key);
    for (const column of this.#layout.columns) {
      if (!Object.hasOwn(patch, column.name)) {
        this.absent();
        continue;
      }
      const value = patch[column.name];
      if (value === undefined)
        throw this.unfit(column.name, "is undefined in a patch; leave it out, or set it to null");
      this.cell(value, column);
    }
  }

  #learn(place: number, key: string, row: object): void {
    if (kindOf(row) !== "Object") throw this.#notARow();
    this.#slots[place] = this.#slot(key);
    this.#keys[place] = key;
  }

  #slot(key: string): number {
    const slot = this.#layout.slots.get(key);
    if (slot === undefined) throw this.unfit(key, "is not in the schema");
    return slot;
  }

  /** Reads the fields that a class has as getters, which would otherwise be stored as nulls. */
  #inherit(row: object): void {
    if (isPlain(row)) return;
    if (kindOf(row) !== "Object") throw this.#notARow();
    this.#layout.columns.forEach(({ name }, slot) => {
      if (!(name in Object.prototype)) this.#values[slot] ??= (row as Record<string, unknown>)[name];
    });
  }

  #notARow(): PopeError {
    return invalid(`${this.where()}a row must be an object with the schema's fields`);
  }
}
