import type { BadCell, Choice, ColumnOptions, Problem, ReadOptions } from "./types.js";

/** A file that cannot be imported as it is. The message names lines and columns, never a cell's value. */
export class ImportError extends Error {
  override readonly name = "ImportError";
  readonly problems: Problem[];
  readonly badCells: BadCell[];

  constructor(problems: Problem[], badCells: BadCell[] = []) {
    super(problems.map(explain).join("\n"));
    this.problems = problems;
    this.badCells = badCells;
  }
}

function explain({ message, choices }: Problem): string {
  const cures = choices.map(({ label, options }) => `\n  ${label}: ${JSON.stringify(options)}`);
  return message + cures.join("");
}

/** The options, with one choice made. */
export function settle<Options extends ReadOptions>(options: Options, choice: Choice): Options {
  const columns = new Map(Object.entries(options.columns ?? {}));
  for (const [name, settings] of Object.entries(choice.options.columns ?? {})) {
    columns.set(name, { ...columns.get(name), ...settings });
  }
  return { ...options, ...choice.options, columns: Object.fromEntries(columns) };
}

export function columnChoice(label: string, column: string, settings: ColumnOptions): Choice {
  return { label, options: { columns: { [column]: settings } } };
}

export function unreadable(message: string, choices: Choice[] = []): ImportError {
  return new ImportError([{ kind: "unreadable", message, choices }]);
}

export function columnError(message: string, choices: Choice[] = []): ImportError {
  return new ImportError([{ kind: "columns", message, choices }]);
}

/** `count(1200, "row")` is "1,200 rows" in every locale. */
export function count(amount: number, noun: string): string {
  return `${amount.toLocaleString("en-US")} ${noun}${amount === 1 ? "" : "s"}`;
}
