import { kindOf, readTextCell, trim } from "./cells.js";
import { readText } from "./encoding.js";
import { MAX_COLUMNS, parseObject } from "./jsonl.js";
import { unreadable } from "./problems.js";
import { BAD_QUOTE, countLineEnds, IGNORE_QUOTES, RecordParser } from "./records.js";
import type { Layout, ReadOptions, Source } from "./types.js";

/** On a tie the first wins: commas are the likeliest to occur inside cells. */
const DELIMITERS = ["\t", ";", "|", ","];
const SAMPLE_RECORDS = 200;
const PREAMBLE_RECORDS = 50;
/** Empty ones included: a spreadsheet may save its full width. */
const MAX_CELLS = 16_384;

interface Sampled {
  line: number;
  cells: string[];
  /** The cells that are not empty, trimmed. */
  filled: string[];
}

interface Sample {
  delimiter: string;
  records: Sampled[];
  faultLines: number[];
}

/** Finds the format, the delimiter and the header from the start of the file. */
export async function detectLayout(source: Source, encoding: string, options: ReadOptions): Promise<Layout> {
  const { text, whole } = await readHead(source, encoding);
  const opening = text.trimStart();
  if (opening === "" && whole) throw unreadable("The file is empty.");
  if ((options.format ?? detectFormat(source.name ?? "", opening)) === "jsonl") {
    return { format: "jsonl", encoding, delimiter: "", headerLine: 0, header: [], firstLine: 1, lastLine: undefined };
  }

  const declared = /^"?sep=([^\r\n"])"?[^\w\r\n]*(?:[\r\n]|$)/i.exec(text)?.[1];
  const given = options.delimiter ?? declared;
  const from = options.headerLine || (declared === undefined ? 1 : 2);
  const take = (delimiter: string) => sampleRecords(text, whole, delimiter, from, options.quotes ?? true);
  const sample = given === undefined ? bestSample(DELIMITERS.map(take), take) : take(given);
  const { records, delimiter, faultLines } = sample;

  const at = options.headerLine === undefined && isTable(records) ? findHeader(records) : 0;
  const first = records[at];
  const [faultLine = Infinity] = faultLines;
  if (faultLine < (first?.line ?? Infinity)) {
    throw unreadable(`On line ${faultLine}, ${BAD_QUOTE}.`, [IGNORE_QUOTES]);
  }
  if (!first || (options.headerLine && first.line !== options.headerLine)) {
    throw unreadable(
      options.headerLine ? `Line ${options.headerLine} holds no column names.` : "The file has no rows.",
    );
  }
  if (first.filled.length > MAX_COLUMNS || commonWidth(records).width > MAX_CELLS || first.cells.length > MAX_CELLS) {
    throw unreadable(`Line ${first.line} has too many columns; the limit is ${MAX_COLUMNS}.`);
  }
  if (options.headerLine === undefined && looksLikeData(first, records[at + 1])) {
    throw unreadable(`Line ${first.line} looks like data, not like the names of the columns.`, [
      { label: "the file has no header", options: { headerLine: 0 } },
      { label: "it is the header", options: { headerLine: first.line } },
    ]);
  }

  const headed = options.headerLine !== 0;
  return {
    format: "csv",
    encoding,
    delimiter,
    headerLine: headed ? first.line : 0,
    header: headed ? first.cells.map(readTextCell) : Array<string>(commonWidth(records).width).fill(""),
    firstLine: headed ? first.line + 1 : first.line,
    lastLine: undefined,
  };
}

/** Whether anything above the header was left out, other than a `sep=` line. */
export async function hasPreamble(source: Source, { encoding, headerLine }: Layout): Promise<boolean> {
  if (headerLine <= 1) return false;
  const { text } = await readHead(source, encoding);
  return text.split(/\r\n?|\n/, headerLine - 1).some((line) => /[^\s,;|"]/.test(line) && !/^"?sep=/i.test(line));
}

async function readHead(source: Source, encoding: string): Promise<{ text: string; whole: boolean }> {
  let text = "";
  for await (const piece of readText(source, encoding)) {
    if (text !== "" && (countLineEnds(text) > SAMPLE_RECORDS || text.length > 4 << 20)) return { text, whole: false };
    text += piece;
  }
  return { text, whole: true };
}

function detectFormat(name: string, opening: string): Layout["format"] {
  if (/^(?:\[\s*\{\s*"|\{[\r\n]+\s*")/.test(opening)) {
    throw unreadable(
      "The file is one JSON document, not JSON Lines. Put each object on a line of its own, as jq -c '.[]' does.",
    );
  }
  const [firstLine = ""] = opening.split(/[\r\n]/, 1);
  return /\.(?:jsonl|ndjson)$/i.test(name) || parseObject(firstLine) ? "jsonl" : "csv";
}

function sampleRecords(text: string, whole: boolean, delimiter: string, from: number, quotes: boolean): Sample {
  const sample: Sample = { delimiter, records: [], faultLines: [] };
  for (const { rows, lines, faults } of new RecordParser(delimiter, quotes).push(text, whole)) {
    rows.forEach((cells, at) => {
      const line = lines[at] ?? 0;
      if (line < from || sample.records.length === SAMPLE_RECORDS) return;
      const filled = cells.map(trim).filter((cell) => cell !== "");
      if (filled.length > 0) sample.records.push({ line, cells, filled });
    });
    sample.faultLines.push(...faults.map(({ line }) => line).filter((line) => line >= from));
    if (sample.records.length + sample.faultLines.length >= SAMPLE_RECORDS) break;
  }
  return sample;
}

/** The most frequent number of cells among records that have several. */
function commonWidth(records: Sampled[]): { width: number; times: number } {
  const tally = new Map<number, number>();
  let best = { width: 1, times: 0 };
  for (const { cells } of records.filter((record) => record.cells.length > 1)) {
    const times = (tally.get(cells.length) ?? 0) + 1;
    tally.set(cells.length, times);
    if (times > best.times) best = { width: cells.length, times };
  }
  return best;
}

/** Below a lone name, a few lines that happen to hold the delimiter are not a table. */
function isTable(records: Sampled[]): boolean {
  const start = records.findIndex(({ cells }) => cells.length > 1);
  const split = records.filter(({ cells }) => cells.length > 1).length;
  return start === 0 || (split >= 2 && split * 2 > records.length - start);
}

function bestSample(samples: Sample[], take: (delimiter: string) => Sample): Sample {
  let [best, bestScore] = [take(","), -Infinity];
  for (const sample of samples) {
    const { records, faultLines } = sample;
    if (!isTable(records)) continue;
    const split = records.filter(({ cells }) => cells.length > 1).length;
    const score = commonWidth(records).times + split / 2 - faultLines.length / 4;
    if (score > bestScore) [best, bestScore] = [sample, score];
  }
  // One column of amounts such as 1,234 or 12,5: the commas belong to the numbers.
  const [name, ...rest] = best.records;
  const amounts = rest.map(({ cells }) => ["number", "marker"].includes(kindOf(cells.join().trim())));
  const lone = name?.cells.length === 1 && amounts[0] && amounts.filter(Boolean).length * 4 >= amounts.length * 3;
  return lone && best.delimiter === "," && rest.some(({ cells }) => cells.length > 1) ? take("\t") : best;
}

/** Years pass for names, as in `country,2019,2020`. */
function isName(cell: string): boolean {
  return ["word", "code"].includes(kindOf(cell)) || /^(?:19|20)\d\d$/.test(cell);
}

function findHeader(records: Sampled[]): number {
  const { width } = commonWidth(records);
  const head = records.slice(0, PREAMBLE_RECORDS);
  const isPreamble = ({ cells, filled }: Sampled, at: number) => {
    const later = head.slice(at + 1);
    const fuller = later.findIndex((record) => record.filled.length > filled.length && record.cells.length >= width);
    const candidate = later[fuller];
    if (cells.length !== width && /^(?:#|```)/.test(cells[0] ?? ""))
      return later.some((record) => record.cells.length === width);
    if (!candidate) return false;
    // A data frame's index has no name.
    if (filled.length === width - 1 && cells[0] === "") return false;
    if (cells.length === 1 || (filled.length === 1 && candidate.filled.length > 2)) return true;
    if (!candidate.filled.every(isName)) return false;
    const valuesBelow = later.slice(fuller + 1).some((record) => !record.filled.every(isName));
    const valuesBetween = later
      .slice(0, fuller)
      .some((record) => record.cells.length === width && record.filled.length > 2);
    return !valuesBetween && (valuesBelow || filled.length * 2 <= candidate.filled.length);
  };
  return Math.max(
    0,
    head.findIndex((record, at) => !isPreamble(record, at)),
  );
}

/** It has values where the next row has, and of the same kinds. */
function looksLikeData(header: Sampled, next: Sampled | undefined): boolean {
  const kinds = (record: Sampled) => record.cells.map((cell) => kindOf(trim(cell)));
  if (!next || header.filled.every((cell) => isName(cell) || kindOf(cell) === "marker")) return false;
  const below = kinds(next);
  return kinds(header).every(
    (kind, at) => kind === below[at] || kind === "marker" || below[at] === "marker" || next.cells[at] === "",
  );
}
