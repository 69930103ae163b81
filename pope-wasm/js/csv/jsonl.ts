import { unreadable } from "./problems.js";
import { type Batch, type Cell, MAX_RECORD_CHARS } from "./records.js";

export const MAX_COLUMNS = 256;

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?\d[\d.eE+-]*)/g;
/** Numbers whose text `JSON.parse` would not give back: long ones, exponents, and the zeros of 1.50. */
const FRAGILE_NUMBER = /:\s*-?(?:[\d.]{16}|\d+\.\d*0\s*[,}]|[\d.]+[eE])/;
/** A blank line, or the fence of a Markdown code block. */
const NO_RECORD = /^\s*(?:```\w*\s*)?$/;
const MAX_DEPTH = 64;
const LONE_SURROGATE = /\p{Surrogate}/u;

export function parseObject(line: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(line);
    return typeof value === "object" && value !== null && !Array.isArray(value)
      ? (value as Record<string, unknown>)
      : undefined;
  } catch {
    return undefined;
  }
}

/** Why a parsed JSON value cannot be stored, if it cannot. */
export function jsonFault(value: unknown, depth = 0): string | undefined {
  if (typeof value === "string") return LONE_SURROGATE.test(value) ? "half of a surrogate pair is not text" : undefined;
  if (typeof value === "number") return Number.isFinite(value) ? undefined : "a JSON number is out of range";
  if (typeof value !== "object" || value === null) return undefined;
  if (depth >= MAX_DEPTH) return `JSON is nested more than ${MAX_DEPTH} deep`;
  for (const [key, item] of Object.entries(value)) {
    const fault = jsonFault(key) ?? jsonFault(item, depth + 1);
    if (fault !== undefined) return fault;
  }
  return undefined;
}

/** Turns each line's object into cells, and adds each new key to `header`. */
export class JsonLinesParser {
  readonly #header: string[];
  readonly #positions: Map<string, number>;
  #text = "";
  #line = 1;

  constructor(header: string[]) {
    this.#header = header;
    this.#positions = new Map(header.map((name, position) => [name, position]));
  }

  *push(piece: string, last: boolean): Generator<Batch> {
    // A CR at the very end may be half of a CRLF.
    const lines = (this.#text + piece).split(/\r\n|\n|\r(?!$)/);
    this.#text = last ? "" : (lines.pop() ?? "");
    const batch: Batch = { rows: [], lines: [], faults: [] };
    for (const text of lines) {
      if (!NO_RECORD.test(text)) this.#add(text, batch);
      this.#line++;
    }
    if (this.#text.length > MAX_RECORD_CHARS) throw unreadable(`Line ${this.#line} is longer than 8 MiB.`);
    yield batch;
  }

  #add(text: string, batch: Batch): void {
    const line = this.#line;
    const object = parseObject(text);
    if (!object) {
      batch.faults.push({ line, reason: "the line is not a JSON object" });
      return;
    }
    const exact = FRAGILE_NUMBER.test(text)
      ? parseObject(
          text.replace(STRING_OR_NUMBER, (token, number?: string) => (number === undefined ? token : `"${token}"`)),
        )
      : undefined;
    const cells: Cell[] = [];
    for (const [column, value] of Object.entries(object)) {
      const reason = jsonFault(value);
      if (reason !== undefined) {
        batch.faults.push({ line, column, reason });
        return;
      }
      const position = this.#position(column);
      if (typeof value === "string") cells[position] = value;
      else if (typeof value === "number") cells[position] = { json: String(exact ? exact[column] : value) };
      else if (value !== null) cells[position] = { json: JSON.stringify(value) };
    }
    batch.rows.push(cells);
    batch.lines.push(line);
  }

  #position(name: string): number {
    let position = this.#positions.get(name);
    if (position === undefined) {
      if (this.#header.length === MAX_COLUMNS) {
        throw unreadable(`Line ${this.#line} brings the number of different keys above the limit of ${MAX_COLUMNS}.`);
      }
      position = this.#header.push(name) - 1;
      this.#positions.set(name, position);
    }
    return position;
  }
}
