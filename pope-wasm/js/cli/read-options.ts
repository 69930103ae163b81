import { type Command, InvalidArgumentError, Option } from "commander";
import type { ColumnOptions, ReadOptions } from "../csv/index.js";
import { checkOptions } from "../csv/options.js";
import { usageError } from "./failure.js";
import { COLUMN_FLAGS, DECIMAL_MARKS } from "./flags.js";

type ColumnFlag = keyof typeof COLUMN_FLAGS;

export type ReadFlags = Partial<Record<ColumnFlag, string[]>> &
  Pick<
    ReadOptions,
    "encoding" | "delimiter" | "quotes" | "headerLine" | "totalsRow" | "padRows" | "skipBadRows" | "verbatim"
  > & {
    input?: ReadOptions["format"];
    null?: string[];
  };

const DELIMITERS = new Map(
  Object.entries({ tab: "\t", "\\t": "\t", comma: ",", semicolon: ";", pipe: "|", space: " " }),
);

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function wholeNumber(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

export function addReadOptions(command: Command): Command {
  return command
    .optionsGroup("Reading the file (all detected unless given):")
    .option(
      "--type <column=type>",
      "text, number, bigint, decimal, decimal:PLACES, date, timestamp, boolean, bytes or json",
      collect,
    )
    .option("--date-order <[column=]order>", "dmy, mdy or ymd", collect)
    .option("--decimal-mark <[column=]mark>", "point or comma", collect)
    .option("--time-zone <[column=]zone>", "of times without an offset (default: UTC)", collect)
    .option("--first-year <[column=]year>", "the earliest that a two-digit year can mean (default: 1969)", collect)
    .option("--null <text>", "one more cell value that means null", collect)
    .option("--skip-bad-rows", "leave out rows with a bad cell instead of stopping")
    .option("--pad-rows", "read the cells missing from a short row as null")
    .addOption(new Option("--totals-row <action>", "for a last row of totals").choices(["keep", "skip"]))
    .option("--header-line <line>", "the line that names the columns; 0 for none", wholeNumber)
    .addOption(new Option("--input <format>", "the file's format").choices(["csv", "jsonl"]))
    .option("--encoding <name>", "such as utf-8, utf-16le or windows-1251")
    .option("--delimiter <character>", "one character, or tab", (text) => DELIMITERS.get(text) ?? text)
    .option("--no-quotes", "treat quotes as ordinary characters")
    .option("--verbatim", "keep outer spaces and guarding apostrophes in text")
    .optionsGroup("Options:");
}

export function readOptions(flags: ReadFlags): ReadOptions {
  const {
    input: format,
    null: nulls,
    encoding,
    delimiter,
    quotes,
    headerLine,
    totalsRow,
    padRows,
    skipBadRows,
    verbatim,
  } = flags;
  const forFile: ColumnOptions = {};
  const columns = new Map<string, ColumnOptions>();
  for (const option of Object.keys(COLUMN_FLAGS) as ColumnFlag[]) {
    for (const argument of flags[option] ?? []) {
      const split = argument.lastIndexOf("=");
      const settings = parseSetting(option, argument.slice(split + 1));
      const column = argument.slice(0, split);
      if (split >= 0) columns.set(column, { ...columns.get(column), ...settings });
      else if (option === "type") throw usageError("--type needs a column, as in --type zip=text.");
      else Object.assign(forFile, settings);
    }
  }
  const given = { format, nulls, encoding, delimiter, quotes, headerLine, totalsRow, padRows, skipBadRows, verbatim };
  const options = { ...given, ...forFile, columns: Object.fromEntries(columns) } as ReadOptions;
  try {
    checkOptions(options);
  } catch (error) {
    const { message } = error as Error;
    throw usageError(
      message.replace(
        /^The option (\w+)/,
        (all, option: string) => (COLUMN_FLAGS as Record<string, string>)[option] ?? all,
      ),
    );
  }
  return options;
}

function parseSetting(option: ColumnFlag, value: string): ColumnOptions {
  if (option === "firstYear") return { firstYear: /^\d{4}$/.test(value) ? Number(value) : NaN };
  if (option === "decimalMark") {
    const mark = Object.entries(DECIMAL_MARKS).find((spellings) => spellings.includes(value.toLowerCase()))?.[1];
    if (mark === undefined) throw usageError("--decimal-mark must be point or comma.");
    return { decimalMark: mark };
  }
  const scale = option === "type" ? /^decimal:(\d+)$/i.exec(value)?.[1] : undefined;
  if (scale !== undefined) return { type: "decimal", scale: Number(scale) };
  return { [option]: option === "timeZone" ? value : value.toLowerCase() };
}
