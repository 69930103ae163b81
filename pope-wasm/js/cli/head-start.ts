// Both passes over a large file at once. A second thread inspects it, while this one encodes its rows as the start of
// the file suggests. They are used only if the whole inspection reads the file in exactly the same way.

import { availableParallelism } from "node:os";
import { isDeepStrictEqual } from "node:util";
import { Worker } from "node:worker_threads";
import { type Batched, BATCHES, type EncodedRows } from "../batches.js";
import { type FieldsFor, type Reader, readInTurn } from "../csv/import.js";
import { inspect } from "../csv/inspect.js";
import { asInspected, type Gatherer, type Parsed, parseRows, readRows } from "../csv/rows.js";
import { readBytes } from "../csv/source.js";
import type { InspectOptions, Inspection, ParsedRow, ReadCallOptions, ReadOptions, Source } from "../csv/types.js";
import { type EncodedColumn, Encoder } from "../encode.js";
import type { OpenFile } from "./file.js";
import type { Order, Report } from "./worker.js";

/** A smaller file is inspected in about the time that a thread takes to start and warm up. */
const LEAST_FILE_BYTES = 4 << 20;
const SAMPLE_BYTES = 256 << 10;
const MOST_HELD_BYTES = 128 << 20;
const LINE_FEED = 10;

interface HeadStart {
  guess: Inspection;
  columns: EncodedColumn[];
  /** Last first. */
  held: Parsed<EncodedRows>[];
  rest: AsyncGenerator<Parsed<EncodedRows>>;
}

export function readerOf(file: OpenFile): Reader {
  if (file.size < LEAST_FILE_BYTES || availableParallelism() < 2) return readInTurn;
  return async (source, options, fieldsFor) => {
    const { signal, onProgress, ...reading } = options;
    let inspected = false;
    const inspecting = inspectApart({ file, options: reading }, options).finally(() => (inspected = true));
    const later: ReadCallOptions = { signal, onProgress: (progress) => inspected && onProgress?.(progress) };
    // After any failure the work is done again in the plain way, which says what is wrong.
    const start = await encodeAhead(source, reading, fieldsFor, later, () => inspected).catch(() => undefined);
    const inspection = await inspecting;
    if (inspection === undefined) return readInTurn(source, options, fieldsFor);
    const right = start && isDeepStrictEqual(readingOf(start.guess), readingOf(inspection)) ? start : undefined;
    return { inspection, rows: () => rowsAfter(right, source, inspection, later) };
  };
}

function inspectApart(order: Order, { onProgress }: InspectOptions): Promise<Inspection | undefined> {
  return new Promise<Inspection | undefined>((resolve, reject) => {
    new Worker(new URL("./cli-worker.js", import.meta.url), { workerData: order, execArgv: [] })
      .on("message", (report: Report) =>
        "progress" in report ? onProgress?.(report.progress) : resolve(report.inspection),
      )
      .on("error", reject)
      .on("exit", () => resolve(undefined));
  }).catch(() => undefined);
}

async function encodeAhead(
  source: Source,
  options: ReadOptions,
  fieldsFor: FieldsFor,
  call: ReadCallOptions,
  stop: () => boolean,
): Promise<HeadStart> {
  const guess = await inspect(await sampleOf(source), options);
  const columns = Object.entries(fieldsFor(guess)).map(([name, field]) => describe({ ...field, name }));
  const rest = parseRows(source, guess, call, asEncoded(guess, columns));
  const held: HeadStart["held"] = [];
  for (let bytes = 0; bytes < MOST_HELD_BYTES && !stop(); ) {
    const next = await rest.next();
    if (next.done) break;
    held.push(next.value);
    bytes += next.value.rows.encoded.length;
    // Most likely the guess is wrong.
    if (next.value.faulty && !options.skipBadRows) break;
  }
  return { guess, columns, held: held.reverse(), rest };
}

/** Writes a file's values in the order of the collection's fields, with no object for each row. */
function asEncoded({ columns }: Inspection, fields: EncodedColumn[]): Gatherer<EncodedRows> {
  const places = fields.map(({ name }) => columns.findIndex((column) => column.name === name));
  if (columns.some((_, place) => !places.includes(place))) throw new Error("A column has no field.");
  const encoder = new Encoder();
  let [rows, taken] = [0, 0];
  return {
    add(values) {
      encoder.position = rows++;
      for (let at = 0; at < fields.length; at++) encoder.cell(values[places[at]], fields[at]);
    },
    take() {
      const length = rows - taken;
      taken = rows;
      return { length, encoded: encoder.take().slice() };
    },
  };
}

/** The first lines of a file, as a file. */
async function sampleOf(source: Source): Promise<Source> {
  const bytes = await readBytes(source, 0, SAMPLE_BYTES);
  const end = bytes.lastIndexOf(LINE_FEED) + 1 || bytes.length;
  // In little-endian UTF-16, a zero follows.
  return { ...source, size: end % 2 === 1 && bytes[end] === 0 ? end + 1 : end };
}

/** All that decides which rows a file gives, besides the options. */
function readingOf({ layout, columns }: Inspection): unknown {
  return [layout, columns.map(({ name, position, field, notation }) => [name, position, field, notation])];
}

function describe({ name, type, nullable }: Pick<EncodedColumn, "name" | "type"> & { nullable?: unknown }) {
  return { name, type, nullable: nullable === true };
}

function rowsAfter(
  start: HeadStart | undefined,
  source: Source,
  inspection: Inspection,
  call: ReadCallOptions,
): Batched<ParsedRow> {
  const plain = readRows(source, inspection, call) as Batched<ParsedRow>;
  if (start === undefined) return plain;
  return {
    ...plain,
    [BATCHES]: (columns) =>
      isDeepStrictEqual(columns.map(describe), start.columns)
        ? asInspected(resume(start), inspection)
        : plain[BATCHES](columns),
  };
}

async function* resume({ held, rest }: HeadStart): AsyncGenerator<Parsed<EncodedRows>> {
  for (let next = held.pop(); next; next = held.pop()) yield next;
  yield* rest;
}
