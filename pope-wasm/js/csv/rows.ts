import { RowReader } from "./convert.js";
import { DecodingFailure } from "./encoding.js";
import { ImportError, unreadable } from "./problems.js";
import { readTable } from "./table.js";
import type { Inspection, ParsedRow, ReadCallOptions, Source } from "./types.js";

export function requireNoProblems({ problems, badCells }: Inspection): void {
  if (problems.length > 0) throw new ImportError(problems, badCells);
}

/** The rows of an inspected file, in the file's order, for `insertMany`. */
export function readRows(
  source: Source,
  inspection: Inspection,
  options: ReadCallOptions = {},
): AsyncIterable<ParsedRow> {
  requireNoProblems(inspection);
  return { [Symbol.asyncIterator]: () => flatten(readBatches(source, inspection, options)) };
}

async function* readBatches(
  source: Source,
  inspection: Inspection,
  { signal, onProgress }: ReadCallOptions,
): AsyncGenerator<ParsedRow[]> {
  const { layout, columns, options } = inspection;
  const reader = new RowReader(columns, layout, options);
  const changed = () => unreadable("The file has changed since it was inspected.");
  const onBlock = (_: unknown, done: number) => onProgress?.({ phase: "read", done, total: source.size });
  let total = 0;
  try {
    for await (const { rows, lines, faults } of readTable(source, structuredClone(layout), options, {
      signal,
      onBlock,
    })) {
      const parsed: ParsedRow[] = [];
      rows.forEach((cells, at) => {
        const row = reader.read(cells, lines[at] ?? 0, faults);
        if (row) parsed.push(row);
      });
      if (faults.length > 0 && inspection.badRows === 0) throw changed();
      total += parsed.length;
      yield parsed;
    }
  } catch (error) {
    throw error instanceof DecodingFailure ? changed() : error;
  }
  if (total !== inspection.rows) throw changed();
}

/** By hand, because an async generator spends longer on each row than parsing it does. */
function flatten<Item>(batches: AsyncGenerator<Item[]>): AsyncIterator<Item> {
  let batch: Item[] = [];
  let at = 0;
  const next = (): Promise<IteratorResult<Item>> => {
    if (at < batch.length) return Promise.resolve({ done: false, value: batch[at++] });
    return batches.next().then((result) => {
      if (result.done) return { done: true, value: undefined };
      [batch, at] = [result.value, 0];
      return next();
    });
  };
  return {
    next,
    async return() {
      await batches.return(undefined);
      return { done: true, value: undefined };
    },
  };
}
