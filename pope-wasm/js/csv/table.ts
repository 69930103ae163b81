import { trim } from "./cells.js";
import { readText } from "./encoding.js";
import { JsonLinesParser } from "./jsonl.js";
import { count } from "./problems.js";
import { type Batch, type Cell, RecordParser } from "./records.js";
import type { Watcher } from "./source.js";
import type { Layout, ReadOptions, Source } from "./types.js";

export const TOO_FEW_CELLS = "too few cells";

/** The end of a Markdown code block, or the end-of-file mark of DOS. */
const TRAILERS = ["```", "\x1a"];

/** The data rows of a file. For JSON Lines, `layout.header` grows as keys are met. */
export async function* readTable(
  source: Source,
  layout: Layout,
  options: ReadOptions,
  watcher: Watcher,
): AsyncGenerator<Batch> {
  const csv = layout.format === "csv";
  const parser = csv ? new RecordParser(layout.delimiter, options.quotes ?? true) : new JsonLinesParser(layout.header);
  for await (const piece of readText(source, layout.encoding, watcher)) {
    for (const batch of parser.push(piece, false)) yield csv ? dataRows(batch, layout, options) : batch;
  }
  for (const batch of parser.push("", true)) yield csv ? dataRows(batch, layout, options) : batch;
}

function isFilled(cell: Cell): boolean {
  return typeof cell === "string" && trim(cell) !== "";
}

/** Drops what lies around the table and its empty rows, and reports rows of the wrong length. */
function dataRows({ rows, lines, faults }: Batch, layout: Layout, options: ReadOptions): Batch {
  const { header, firstLine, lastLine = Infinity } = layout;
  const named = header.map((name) => name !== "" || layout.headerLine === 0).lastIndexOf(true) + 1;
  const kept: Batch = { rows: [], lines: [], faults: faults.filter(({ line }) => line >= firstLine) };
  rows.forEach((row, at) => {
    const line = lines[at] ?? 0;
    if (line < firstLine || line > lastLine || !row.some(isFilled)) return;
    if (row.length !== header.length) {
      if (row.length === 1 && TRAILERS.includes(row[0] as string)) return;
      const long = row.slice(header.length).some(isFilled);
      if (long || (row.length < named && !options.padRows)) {
        const sizes = `${count(row.length, "cell")} for ${count(long ? header.length : named, "column")}`;
        kept.faults.push({
          line,
          reason: long ? `too many cells: ${sizes}; one may need quotes` : `${TOO_FEW_CELLS}: ${sizes}`,
        });
        return;
      }
    }
    kept.rows.push(row);
    kept.lines.push(line);
  });
  return kept;
}
