import stringWidth from "string-width";
import { printable } from "./terminal.js";

const MAX_PADDED_WIDTH = 48;

/** Aligns cells in columns. A column is as wide as the rows seen so far, and no cell is ever cut. */
export class Table {
  readonly #rightAligned: boolean[];
  readonly #widths: number[] = [];

  constructor(rightAligned: boolean[] = []) {
    this.#rightAligned = rightAligned;
  }

  lines(rows: string[][]): string[] {
    const measured = rows.map((row) =>
      row.map((cell, column) => {
        const text = printable(cell);
        const width = /^[ -~]*$/.test(text) ? text.length : stringWidth(text);
        this.#widths[column] = Math.max(this.#widths[column] ?? 0, Math.min(width, MAX_PADDED_WIDTH));
        return { text, width };
      }),
    );
    return measured.map((row) => {
      const cells = row.map(({ text, width }, column) => {
        const padding = " ".repeat(Math.max(0, (this.#widths[column] ?? 0) - width));
        return this.#rightAligned[column] ? padding + text : text + padding;
      });
      return cells.join("  ").trimEnd();
    });
  }
}
