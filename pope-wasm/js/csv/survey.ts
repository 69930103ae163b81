import { isTotalLabel, kindOf, trim } from "./cells.js";
import { cellText, mayBeTooLarge } from "./convert.js";
import { Profile, Tally } from "./profile.js";
import type { Batch, Cell } from "./records.js";
import type { Layout, ReadOptions } from "./types.js";

const SAMPLE_ROWS = 20;

/** The first pass over a file: a profile of each column, and what else decides whether a check must follow. */
export class Survey {
  readonly profiles: Profile[] = [];
  readonly head: Cell[][] = [];
  /** Rows with more cells than the first, all of them empty. */
  readonly padded = new Tally();
  rows = 0;
  /** Some row is malformed or may be too large. */
  suspect = false;
  totalsLine: number | undefined;

  readonly #layout: Layout;
  readonly #options: ReadOptions;
  /** The latest row waits, in case it is the last and holds totals. */
  #held: Cell[] | undefined;
  #heldLine = 0;
  #width = Infinity;

  constructor(layout: Layout, options: ReadOptions) {
    this.#layout = layout;
    this.#options = options;
    this.#widen();
  }

  add({ rows, lines, faults }: Batch): void {
    this.#widen();
    if (faults.length > 0) this.suspect = true;
    rows.forEach((row, at) => {
      if (this.#held) this.#addRow(this.#held, this.#heldLine);
      this.#held = row;
      this.#heldLine = lines[at] ?? 0;
    });
  }

  finish(): void {
    const last = this.#held;
    if (!last) return;
    const mayBeTotals = this.#layout.format === "csv" && this.rows > 1 && this.#options.totalsRow !== "keep";
    if (mayBeTotals && isTotals(last as string[])) this.totalsLine = this.#heldLine;
    else this.#addRow(last, this.#heldLine);
  }

  #widen(): void {
    const { header, format } = this.#layout;
    while (this.profiles.length < header.length)
      this.profiles.push(new Profile(format === "csv", this.#options.nulls ?? []));
  }

  #addRow(cells: Cell[], line: number): void {
    const { profiles } = this;
    let chars = 0;
    for (let position = 0; position < profiles.length; position++) {
      const cell = cells[position];
      profiles[position].add(cell, line);
      chars += cellText(cell).length;
    }
    if (mayBeTooLarge(chars, cells.length)) this.suspect = true;
    if (cells.length > this.#width) this.padded.add(line);
    if (this.rows++ < SAMPLE_ROWS) {
      if (this.rows === 1 && this.#layout.format === "csv") this.#width = Math.max(cells.length, profiles.length);
      this.head.push(cells);
    }
  }
}

function isTotals(cells: string[]): boolean {
  const [label = "", ...rest] = cells.map(trim).filter((cell) => cell !== "");
  const kinds = rest.map(kindOf);
  return (
    isTotalLabel(label) && kinds.includes("number") && kinds.every((kind) => kind === "number" || kind === "marker")
  );
}
