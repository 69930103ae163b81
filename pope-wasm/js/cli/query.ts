import { type Command, Option } from "commander";
import type { Fields, Progress } from "pope-wasm";
import type { CsvOptions } from "../csv/index.js";
import { parseBound } from "./bounds.js";
import { usageError } from "./failure.js";
import { shellWord } from "./flags.js";
import { type Format, FORMATS, printRows } from "./output.js";
import { wholeNumber } from "./read-options.js";
import { addServerOptions, openCollection, resolveIndex, type ServerFlags, withDatabase } from "./session.js";
import { progressBar, say, write } from "./terminal.js";
import { refuseUnused } from "./usage.js";

const BOUNDS = ["gte", "gt", "lte", "lt", "eq", "prefix"] as const;

interface OutputFlags extends ServerFlags, CsvOptions {
  format?: Format;
}

interface QueryFlags extends OutputFlags, Partial<Record<(typeof BOUNDS)[number], string>> {
  field: string;
  null?: boolean;
  desc?: boolean;
  limit?: number;
  count?: boolean;
}

function addOutputOptions(command: Command, byDefault: string): Command {
  return addServerOptions(
    command
      .addOption(new Option("--format <format>", `by default, ${byDefault}`).choices(FORMATS))
      .option("--bom", "start CSV with a byte-order mark, which Excel needs for accents")
      .option("--raw", "CSV without guarding apostrophes: for programs, not spreadsheets"),
  );
}

export function addQueryCommands(program: Command): void {
  const query = program
    .command("query")
    .summary("print the rows in a range, in order")
    .description("Print the rows whose field lies in a range, in order. With no bound, every row where it is not null.")
    .argument("<name>", "the collection")
    .requiredOption("--field <field>", "an indexed field")
    .addOption(new Option("--gte <value>", "at least").conflicts("gt"))
    .option("--gt <value>", "more than")
    .addOption(new Option("--lte <value>", "at most").conflicts("lt"))
    .option("--lt <value>", "less than")
    .addOption(new Option("--eq <value>", "equal to").conflicts(BOUNDS.filter((bound) => bound !== "eq")))
    .option("--prefix <text>", "text that starts with")
    .addOption(new Option("--null", "rows where the field is null").conflicts([...BOUNDS]))
    .option("--desc", "largest first")
    .option("--limit <rows>", "at most this many rows", wholeNumber)
    .addOption(new Option("--count", "print only the number of rows").conflicts(["desc", "format", "bom", "raw"]));
  addOutputOptions(query, "a table on a terminal and CSV otherwise")
    .addHelpText(
      "after",
      "\nExamples:\n  pope query payroll --field salary --gte 50000 --lt 60000" +
        "\n  pope query payroll --field salary --desc --limit 10 --format jsonl" +
        "\n  pope query payroll --field hired --gte 2010-01-01 --lte 2010-12-31 --count",
    )
    .action(runQuery);

  const exportCommand = program
    .command("export")
    .summary("print every row, as CSV")
    .description("Print every row, in no order. This shows the server nothing about order.")
    .argument("<name>", "the collection");
  addOutputOptions(exportCommand, "CSV")
    .addHelpText(
      "after",
      "\nExamples:\n  pope export payroll > payroll.csv\n  pope export payroll --format jsonl | jq .name",
    )
    .action(runExport);
}

function chooseFormat({ format: given, bom, raw }: OutputFlags, byDefault: Format): Format {
  const format = given ?? byDefault;
  if (format !== "csv")
    refuseUnused({ "--bom": bom, "--raw": raw }, `it needs --format csv, and the format is ${format}`);
  return format;
}

function runQuery(name: string, flags: QueryFlags): Promise<void> {
  const format = chooseFormat(flags, process.stdout.isTTY ? "table" : "csv");
  return withDatabase(flags, async (db) => {
    const collection = await openCollection(db, name);
    const field = resolveIndex(collection, flags.field);
    const definition = collection.fields[field];
    if (flags.prefix !== undefined && definition?.type !== "text")
      throw usageError(`--prefix needs a text field, and "${field}" is not one.`);
    const bounds: Record<string, unknown> = flags.null ? { eq: null } : {};
    for (const bound of BOUNDS) {
      const text = flags[bound];
      if (text !== undefined && definition) bounds[bound] = parseBound(`--${bound}`, text, field, definition);
    }

    let query = collection.where(field, bounds);
    if (flags.desc) query = query.order("desc");
    if (flags.limit !== undefined) query = query.limit(flags.limit);
    if (flags.count) await write(`${await query.count({ onProgress: progressBar.update })}\n`);
    else await printRows(query.iterate({ onProgress: barUntilRows() }), collection.fields, format, flags);
  });
}

/** Once rows come, a bar would be drawn among them, or over the pager that shows them. */
function barUntilRows(): (progress: Progress) => void {
  let fetching = false;
  return (progress) => {
    fetching ||= progress.phase === "fetch";
    if (fetching) progressBar.clear();
    else progressBar.update(progress);
  };
}

function runExport(name: string, flags: OutputFlags): Promise<void> {
  const format = chooseFormat(flags, "csv");
  return withDatabase(flags, async (db) => {
    const collection = await openCollection(db, name);
    await printRows(collection.scan(), collection.fields, format, flags);
    if (format === "csv") noteLostTypes(name, collection.fields);
  });
}

function noteLostTypes(name: string, fields: Fields): void {
  if (Object.values(fields).some(({ type }) => ["bigint", "bytes", "json"].includes(type))) {
    say(
      `note: CSV does not mark bigint, bytes or json fields. To keep those types in a new collection, import with --like ${shellWord(name)}.`,
    );
  }
}
