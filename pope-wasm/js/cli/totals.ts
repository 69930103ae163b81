import type { Command } from "commander";
import type { Collection, FieldDefinition, Fields, Group, Measure, Unit } from "pope-wasm";
import { uniqueNames } from "../csv/names.js";
import { parseBound } from "./bounds.js";
import { usageError } from "./failure.js";
import { addOutputOptions, chooseFormat, type OutputFlags, printRows } from "./output.js";
import { addSelectionOptions, select, type SelectionFlags } from "./selection.js";
import { fieldAndSetting, openCollection, resolveField, withDatabase } from "./session.js";
import { progressBar } from "./terminal.js";
import { Repeatable } from "./usage.js";

const MEASURES = {
  sum: "the exact sum",
  mean: "the mean",
  min: "the least value",
  max: "the greatest value",
} as const;

type TotalsFlags = OutputFlags &
  SelectionFlags &
  Partial<Record<keyof typeof MEASURES | "quantile" | "by", string[]>>;

/** A column of the output, and how it is asked for. */
interface Column<Part> {
  name: string;
  definition: FieldDefinition;
  part: Part;
}

export function addTotalsCommand(program: Command): void {
  const totals = program
    .command("totals")
    .summary("print counts, sums and other totals, by group")
    .description("Print the number of rows and their totals, with a line for each group. Nulls count only as rows.")
    .argument("<name>", "the collection");
  for (const [measure, meaning] of Object.entries(MEASURES)) {
    totals.addOption(new Repeatable(`--${measure} <field>`, meaning));
  }
  totals
    .addOption(new Repeatable("--quantile <field=q>", "such as salary=0.5 for the median"))
    .addOption(new Repeatable("--by <field[=step]>", "a group for each value, or step: hired=year, salary=10000"));
  addOutputOptions(addSelectionOptions(totals), "a table on a terminal and CSV otherwise")
    .addHelpText(
      "after",
      "\nExamples:\n  pope totals payroll --sum salary --quantile salary=0.5 --by dept" +
        '\n  pope totals payroll --field salary --gte 50000 --and "title contains Police" --by hired=year',
    )
    .action(runTotals);
}

function runTotals(name: string, flags: TotalsFlags): Promise<void> {
  const format = chooseFormat(flags, process.stdout.isTTY ? "table" : "csv");
  return withDatabase(flags, async (db) => {
    const collection = await openCollection(db, name);
    const groups = (flags.by ?? []).map((text) => parseGroup(collection, text));
    const twice = groups.find(({ name }, at) => groups.slice(0, at).some((earlier) => earlier.name === name));
    if (twice) throw usageError(`--by is given twice for field "${twice.name}". It can group by a field only once.`);
    const measures = parseMeasures(collection, flags);
    // A field that is grouped by may itself be called "count".
    const columns = [...groups, ...measures];
    const names = uniqueNames(columns.map((column) => column.name));
    const named = Object.fromEntries(measures.map(({ part }, at) => [names[groups.length + at], part]));
    const options = { by: groups.map(({ part }) => part), onProgress: progressBar.update };
    const rows = await select(collection, flags).aggregate(named, options);
    const fields = Object.fromEntries(columns.map(({ definition }, at) => [names[at], definition]));
    await printRows(rows, fields, format, flags);
  });
}

function parseMeasures(collection: Collection<Fields>, flags: TotalsFlags): Column<Measure>[] {
  const columns: Column<Measure>[] = [{ name: "count", definition: { type: "number" }, part: "count" }];
  for (const measure of Object.keys(MEASURES) as (keyof typeof MEASURES)[]) {
    for (const wanted of flags[measure] ?? []) {
      const field = resolveField(collection, wanted);
      const definition = measure === "mean" ? { type: "number" as const } : collection.fields[field];
      columns.push({ name: `${measure} ${field}`, definition, part: { [measure]: field } as Measure });
    }
  }
  for (const text of flags.quantile ?? []) {
    const [field, share = ""] = fieldAndSetting(collection, text);
    const q = /^\d*\.?\d+$/.test(share) ? Number(share) : NaN;
    if (!(q <= 1)) throw usageError("--quantile takes FIELD=Q, with Q from 0 to 1.");
    const definition = collection.fields[field];
    columns.push({ name: `quantile ${q} ${field}`, definition, part: { quantile: [field, q] } });
  }
  return columns;
}

function parseGroup(collection: Collection<Fields>, text: string): Column<Group> {
  const [field, step] = fieldAndSetting(collection, text);
  const column = { name: field, definition: collection.fields[field] };
  const { type } = column.definition;
  if (step === undefined) return { ...column, part: field };
  if (type === "date" || type === "timestamp") return { ...column, part: { field, unit: step as Unit } };
  if (type !== "number" && type !== "bigint" && type !== "decimal")
    throw usageError(`--by takes a step only for numbers and times, and "${field}" is of type ${type}.`);
  return { ...column, part: { field, width: parseBound("--by", step, field, column.definition) as number } };
}
