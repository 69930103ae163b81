import { rowMaker, RowReader } from "./convert.js";
import { Decision } from "./decide.js";
import { DecodingFailure, requireWestern, sniffEncoding } from "./encoding.js";
import { MAX_COLUMNS } from "./jsonl.js";
import { detectLayout, hasPreamble } from "./layout.js";
import { unknownName } from "./names.js";
import { checkOptions, columnWishes } from "./options.js";
import { columnChoice, count, unreadable } from "./problems.js";
import { BAD_QUOTE, IGNORE_QUOTES } from "./records.js";
import { Digest } from "./source.js";
import { Survey } from "./survey.js";
import { readTable, TOO_FEW_CELLS } from "./table.js";
import type { Choice, Column, InspectOptions, Inspection, Layout, Problem, ReadOptions, Source } from "./types.js";

const BAD_CELLS_KEPT = 100;

/**
 * Reads a whole file and says what it holds. What an option can settle afterwards is listed in `problems`;
 * a file that cannot be read as a table at all is an `ImportError`.
 */
export async function inspect(source: Source, options: InspectOptions = {}): Promise<Inspection> {
  checkOptions(options);
  const encoding = await sniffEncoding(source, options.encoding);
  try {
    return await inspectAs(source, encoding, options);
  } catch (error) {
    if (!(error instanceof DecodingFailure)) throw error;
    if (encoding !== "utf-8" || options.encoding !== undefined)
      throw unreadable(`${error.message} It may be cut short, or in another encoding.`);
  }
  await requireWestern(source, options.signal);
  const inspection = await inspectAs(source, "windows-1252", options);
  inspection.notes.unshift("The file is not UTF-8, so it is read as Windows-1252. Check its accented letters.");
  return inspection;
}

async function inspectAs(
  source: Source,
  encoding: string,
  { signal, onProgress, ...options }: InspectOptions,
): Promise<Inspection> {
  const layout = await detectLayout(source, encoding, options);
  // A misspelt name should not cost a pass over the file.
  if (layout.format === "csv") columnWishes(layout, options);

  const digest = new Digest();
  const survey = new Survey(layout, options);
  const onBlock = (block: Uint8Array<ArrayBuffer>, done: number) => {
    onProgress?.({ phase: "inspect", done, total: source.size });
    return digest.add(block);
  };
  for await (const batch of readTable(source, layout, options, { signal, onBlock })) survey.add(batch);
  survey.finish();

  const decisions = columnWishes(layout, options).flatMap(({ name, wishes }, position) => {
    const profile = survey.profiles[position];
    if (!profile || (layout.header[position] === "" && profile.filled === 0)) return [];
    return [new Decision(name, position, profile, wishes, layout, survey.rows)];
  });
  const columns = decisions.map(({ column }) => column);
  const inspection: Inspection = {
    layout,
    columns,
    rows: survey.rows,
    sample: [],
    badRows: 0,
    badCells: [],
    problems: [...mismatches(columns, options), ...decisions.flatMap(({ problems }) => problems)],
    notes: [...(await layoutNotes(source, layout, columns, survey)), ...decisions.flatMap(({ notes }) => notes)],
    digest: digest.finish(),
    options,
  };
  if (survey.totalsLine !== undefined) leaveOutTotals(inspection, survey.totalsLine);

  const reader = new RowReader(columns, layout, options);
  const toRow = rowMaker(columns);
  inspection.sample = survey.head.flatMap((cells) => {
    const values = reader.read(cells, 0, []);
    return values ? [toRow(values)] : [];
  });
  // Bad cells mean little while it is open how to read them.
  if (inspection.problems.length === 0 && (survey.suspect || decisions.some(({ doubtful }) => doubtful))) {
    await check(source, inspection, reader, { signal, onProgress });
  }
  return inspection;
}

async function layoutNotes(source: Source, layout: Layout, columns: Column[], { padded }: Survey): Promise<string[]> {
  const notes: string[] = [];
  if (await hasPreamble(source, layout))
    notes.push(`The column names are on line ${layout.headerLine}; the text above them is left out.`);
  for (const { name, position } of layout.headerLine > 0 ? columns : []) {
    const written = layout.header[position] ?? "";
    if (written === "" || layout.header.indexOf(written) < position) {
      notes.push(
        `Column ${position + 1} ${written === "" ? "has no name" : `repeats the name "${written}"`}, so it is called "${name}".`,
      );
    }
  }
  if (padded.count > 0) {
    notes.push(
      `Extra empty cells end ${count(padded.count, "row")}, from line ${padded.line}. Check that no cell there lacks its quotes.`,
    );
  }
  return notes;
}

function leaveOutTotals({ layout, options, notes, problems }: Inspection, line: number): void {
  layout.lastLine = line - 1;
  if (options.totalsRow === "skip") {
    notes.push(`The totals on line ${line} are left out.`);
    return;
  }
  const choices: Choice[] = [
    { label: "leave it out", options: { totalsRow: "skip" } },
    { label: "import it as a row", options: { totalsRow: "keep" } },
  ];
  problems.push({ kind: "ambiguous", message: `The last row, on line ${line}, looks like totals.`, line, choices });
}

/** Where the file's columns cannot make up the collection's fields. */
function mismatches(columns: Column[], { fields }: ReadOptions): Problem[] {
  const problem = (message: string, column?: string): Problem => ({
    kind: "columns",
    message,
    ...(column && { column }),
    choices: [],
  });
  if (columns.length > MAX_COLUMNS)
    return [problem(`The file has ${columns.length} columns, and the limit is ${MAX_COLUMNS}.`)];
  if (!fields) return [];
  const names = columns.map(({ name }) => name);
  const absent = Object.keys(fields).filter((name) => !names.includes(name));
  const extra = names.filter((name) => !Object.hasOwn(fields, name));
  const problems = absent
    .filter((name) => !fields[name]?.nullable)
    .map((name) => problem(`The file has no column for the field "${name}".`, name));
  if (extra.length === 0) return problems;
  const lacking = `The file has ${count(extra.length, "column")} that the collection lacks.`;
  return [problem(`${lacking} ${unknownName("field", extra[0], absent)}`, extra[0]), ...problems];
}

/** Converts every row, to find exactly which cells are bad. */
async function check(
  source: Source,
  inspection: Inspection,
  reader: RowReader,
  { signal, onProgress }: InspectOptions,
): Promise<void> {
  const { layout, options, badCells } = inspection;
  const onBlock = (_: unknown, done: number) => onProgress?.({ phase: "check", done, total: source.size });
  inspection.rows = 0;
  for await (const { rows, lines, faults } of readTable(source, layout, options, { signal, onBlock })) {
    inspection.badRows += faults.length;
    rows.forEach((cells, at) => {
      if (reader.read(cells, lines[at] ?? 0, faults)) inspection.rows++;
      else inspection.badRows++;
    });
    badCells.push(
      ...structuredClone(faults.sort((a, b) => a.line - b.line).slice(0, BAD_CELLS_KEPT - badCells.length)),
    );
  }

  const [first] = badCells;
  if (!first) return;
  const amount = count(inspection.badRows, "bad row");
  if (options.skipBadRows) {
    inspection.notes.push(`Skipping ${amount}, from line ${first.line}.`);
    return;
  }
  const { line, column, reason } = first;
  const message = `The file has ${amount}. Line ${line}${column === undefined ? "" : `, column "${column}"`}: ${reason}.`;
  inspection.problems.push({
    kind: "bad-rows",
    message,
    line,
    ...(column && { column }),
    choices: cures(inspection),
  });
}

function cures({ badCells, badRows, layout, options: { fields } }: Inspection): Choice[] {
  const columns = new Set(
    badCells.flatMap(({ column, value }) => (fields || value === undefined ? [] : (column ?? []))),
  );
  const choices: Choice[] = [{ label: "leave the bad rows out", options: { skipBadRows: true } }];
  for (const column of columns) choices.push(columnChoice(`keep "${column}" as text`, column, { type: "text" }));
  if (badCells.some(({ reason }) => reason.startsWith(TOO_FEW_CELLS))) {
    choices.push({ label: "read missing cells as null", options: { padRows: true } });
  }
  // One row of words just below the header may be the real header.
  const line = badCells[0]?.line ?? 0;
  const onlyWords = badCells.every(({ value }) => value !== undefined && !/\d/.test(value));
  if (badRows === 1 && onlyWords && layout.headerLine > 0 && line <= layout.headerLine + 2) {
    choices.push({ label: `the column names are on line ${line}`, options: { headerLine: line } });
  }
  if (badCells.some(({ reason }) => reason === BAD_QUOTE)) choices.push(IGNORE_QUOTES);
  return choices;
}
