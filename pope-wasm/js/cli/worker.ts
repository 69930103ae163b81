// The thread that encodes a large file's rows for head-start.ts.

import { parentPort, workerData } from "node:worker_threads";
import type { EncodedRows } from "../batches.js";
import { type Gatherer, type Parsed, parseRows } from "../csv/rows.js";
import type { Inspection, ReadProgress } from "../csv/types.js";
import { type EncodedColumn, Encoder } from "../encode.js";
import { type OpenFile, sourceOf } from "./file.js";

const MOST_HELD_BYTES = 128 << 20;

export interface Order {
  file: OpenFile;
  guess: Inspection;
  fields: EncodedColumn[];
  /** One shared number: the bytes of rows that have been reported and not yet used. */
  held: Int32Array;
}

export type Report = (Parsed<EncodedRows> & { progress?: ReadProgress }) | "end";

/** Writes a file's values in the order of the collection's fields, with no object for a row or a time. */
function asEncoded({ columns }: Inspection, fields: EncodedColumn[]): Gatherer<EncodedRows> {
  const places = fields.map(({ name }) => columns.findIndex((column) => column.name === name));
  const encoder = new Encoder();
  let length = 0;
  return {
    add(values) {
      for (let at = 0; at < fields.length; at++) {
        const value = values[places[at]];
        if (typeof value === "number" && fields[at].type === "timestamp") encoder.timestamp(value);
        else encoder.cell(value, fields[at]);
      }
      length++;
    },
    take() {
      const rows = { length, encoded: encoder.take().slice() };
      length = 0;
      return rows;
    },
  };
}

async function encode({ file, guess, fields, held }: Order, report: (message: Report) => void): Promise<void> {
  let progress: ReadProgress | undefined;
  const call = { onProgress: (now: ReadProgress) => (progress = now) };
  for await (const parsed of parseRows(sourceOf(file), guess, call, asEncoded(guess, fields))) {
    // Most likely the guess is wrong.
    if (parsed.faulty && !guess.options.skipBadRows) return;
    Atomics.add(held, 0, parsed.rows.encoded.length);
    report({ ...parsed, progress });
    progress = undefined;
    for (let bytes; (bytes = Atomics.load(held, 0)) > MOST_HELD_BYTES; ) Atomics.wait(held, 0, bytes);
  }
  report("end");
}

await encode(workerData as Order, (message) => parentPort?.postMessage(message));
