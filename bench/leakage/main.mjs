// npm run bench -- leakage [OPTION]...
//
// docs/leakage.md has the options, the method and the results.

import path from "node:path";
import { parseArgs } from "node:util";
import { choose, main, ScriptError } from "../../scripts/lib/process.mjs";
import { medians } from "../lib/report.mjs";
import { drawChart } from "./chart.mjs";
import { postcodes, readTable } from "./data.mjs";
import { best, INDEXES, runExperiment } from "./experiment.mjs";
import { generator, WORKLOADS } from "./workloads.mjs";

const TEXT = /** @type {const} */ ({ type: "string" });
const OPTIONS = /** @type {const} */ ({
  file: TEXT,
  column: TEXT,
  prior: TEXT,
  "prior-column": TEXT,
  tolerance: TEXT,
  granularity: TEXT,
  indexes: TEXT,
  workloads: TEXT,
  queries: { ...TEXT, default: "0,1,10,100,1000,10000" },
  runs: { ...TEXT, default: "1" },
  seed: { ...TEXT, default: "1" },
  attacks: { type: "boolean" },
  images: TEXT,
});

await main(() => leakage(process.argv.slice(2)));

/** @param {string[]} args */
async function leakage(args) {
  const options = readOptions(args);
  const marks = [...new Set(options.queries.split(",").map((mark) => whole("queries", mark, 0)))].sort((a, b) => a - b);
  const [runs, seed] = [whole("runs", options.runs, 1), whole("seed", options.seed, 0)];
  const indexes = chosen(INDEXES, options.indexes);
  const workloads = chosen(/** @type {(keyof typeof WORKLOADS)[]} */ (Object.keys(WORKLOADS)), options.workloads);
  const { secret, known, ...defaults } = await readData(options);
  const tolerance = positive("tolerance", options.tolerance) ?? defaults.tolerance;
  const granularity = positive("granularity", options.granularity) ?? 5 * tolerance;

  console.log(`The share of ${secret.rows.length} values of ${secret.column} that are guessed to within ${tolerance},`);
  console.log(`from a prior of ${known.rows.length}. The coarse index has a granularity of ${granularity}.\n`);
  printRow(["Index", "Workload", "Attacker has", ...marks.map((mark) => mark.toLocaleString("en"))]);
  printRow(Array(3 + marks.length).fill("---"));
  /** @type {Record<string, number[]>} */
  const results = {};
  for (const index of indexes) {
    for (const workload of workloads) {
      let run = 0;
      const figures = await medians(runs, async () =>
        flatten(
          await runExperiment({ secret, known, tolerance, granularity, index, workload, marks, seed: seed + run++ }),
        ),
      );
      for (const view of new Set(
        Object.keys(figures)
          .map((name) => name.split("@")[0])
          .sort(),
      )) {
        if (view.includes(":") && !options.attacks) continue;
        const shares = (results[`${index} ${workload} ${view}`] = marks.map((_, at) => figures[`${view}@${at}`]));
        printRow([index, workload, view, ...shares.map((share) => (share >= 0 ? `${(100 * share).toFixed(1)}%` : ""))]);
      }
    }
  }
  if (options.images)
    drawChart(
      given(options.images),
      `${secret.column} guessed to within ${tolerance.toLocaleString("en")}`,
      marks,
      results,
    );
}

/**
 * Names each figure of a run, as "folder@2" for the best attack at the third mark, or "folder: arrival@2".
 * @param {import("./experiment.mjs").Outcome[]} outcomes
 * @returns {Record<string, number>}
 */
function flatten(outcomes) {
  const named = outcomes.flatMap((outcome, at) =>
    Object.entries(outcome).flatMap(([view, scores]) => [
      [`${view}@${at}`, best(scores)],
      ...Object.entries(scores).map(([attack, share]) => [`${view}: ${attack}@${at}`, share]),
    ]),
  );
  return Object.fromEntries(named);
}

/** @param {string[]} args */
function readOptions(args) {
  try {
    return parseArgs({ args, options: OPTIONS }).values;
  } catch (error) {
    throw new ScriptError(/** @type {Error} */ (error).message);
  }
}

/** @param {ReturnType<typeof readOptions>} options */
async function readData({ file, column, prior, "prior-column": priorColumn, tolerance }) {
  if ([file, column, prior, priorColumn].every((option) => option === undefined)) return postcodes(generator(-2));
  if (!file || !column || !prior || !tolerance) {
    throw new ScriptError("files of your own need all of --file, --column, --prior and --tolerance");
  }
  const [secret, known] = [await readTable(given(file), column), await readTable(given(prior), priorColumn ?? column)];
  return { secret, known, tolerance: Number(tolerance) };
}

/** npm runs a script in the package's folder, and says where the user was. @param {string} file */
function given(file) {
  return path.resolve(process.env["INIT_CWD"] ?? ".", file);
}

/**
 * @template {string} Name
 * @param {readonly Name[]} names
 * @param {string | undefined} list
 */
function chosen(names, list) {
  return choose(Object.fromEntries(names.map((name) => [name, name])), list?.split(",") ?? []).map(([, name]) => name);
}

/**
 * @param {string} option
 * @param {string} text
 * @param {number} least
 */
function whole(option, text, least) {
  if (/^\d{1,6}$/.test(text) && Number(text) >= least) return Number(text);
  throw new ScriptError(`--${option} takes whole numbers from ${least} to 999999, not "${text}"`);
}

/**
 * @param {string} option
 * @param {string | undefined} text
 */
function positive(option, text) {
  if (text === undefined) return undefined;
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text);
  throw new ScriptError(`--${option} must be a number above 0, not "${text}"`);
}

/** A row of a Markdown table. @param {string[]} cells */
function printRow(cells) {
  console.log(`| ${cells.map((cell, at) => (at < 3 ? cell.padEnd(12) : cell.padStart(6))).join(" | ")} |`);
}
