// npm run bench -- [PART]... [--rows N] [--runs N] [--images FOLDER]
//
// docs/performance.md says what each part measures, and how. `npm run bench -- leakage` is leakage/main.mjs.

import fs from "node:fs";
import os from "node:os";
import { parseArgs } from "node:util";
import { choose, inRoot, main, run, ScriptError } from "../scripts/lib/process.mjs";
import { concealed, concealedSpeed } from "./parts/concealed.mjs";
import { dashboard } from "./parts/dashboard.mjs";
import * as figures from "./parts/figures.mjs";
import { keys } from "./parts/keys.mjs";
import { members } from "./parts/members.mjs";
import { startup } from "./parts/startup.mjs";
import * as tables from "./parts/tables.mjs";
import { totals } from "./parts/totals.mjs";
import { workers } from "./parts/workers.mjs";
import { writers } from "./parts/writers.mjs";

const DEFAULT_PARTS = ["speed", "counts", "first", "writers"];

/** These are programs of their own, which other pages of the docs describe. */
const programs = Object.fromEntries(
  ["stores", "scale", "import", "refinement", "sealing", "following"].map((name) => [
    name,
    () => run(process.execPath, [inRoot(`bench/${name}.mjs`)]),
  ]),
);

await main(async () => {
  const { parts, ...settings } = readArguments();
  const features = { concealed, "concealed-speed": concealedSpeed, dashboard, keys, members, startup, totals, workers };
  const all = { ...tables, writers, ...features, ...figures, ...programs };
  const chosen = choose(all, parts, DEFAULT_PARTS);
  const memory = `${Math.round(os.totalmem() / 2 ** 30)} GiB`;
  console.log(`${os.availableParallelism()} × ${os.cpus()[0]?.model}, ${memory}, Node ${process.versions.node}`);
  for (const [name, part] of chosen) {
    console.log(`\n== ${name} (load average ${os.loadavg()[0].toFixed(1)})`);
    const before = cpuTicks();
    await part(settings);
    const { stolen, wanted } = cpuTicks();
    const share = (stolen - before.stolen) / (wanted - before.wanted);
    if (share > 0.01) console.log(`The virtual machine's host withheld ${Math.round(100 * share)}% of the CPU time.`);
  }
});

/** Both are 0 outside Linux. */
function cpuTicks() {
  const stat = process.platform === "linux" ? fs.readFileSync("/proc/stat", "utf8") : "";
  const [user = 0, nice = 0, system = 0, , , irq = 0, softIrq = 0, stolen = 0] = stat.match(/\d+/g)?.map(Number) ?? [];
  return { stolen, wanted: user + nice + system + irq + softIrq + stolen };
}

function readArguments() {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { rows: { type: "string" }, runs: { type: "string" }, images: { type: "string" } },
    });
    const [rows, runs = 3] = [whole("rows", values.rows, 1000), whole("runs", values.runs, 1)];
    return { parts: positionals, rows, runs, images: values.images ?? inRoot("docs/images") };
  } catch (error) {
    throw new ScriptError(/** @type {Error} */ (error).message);
  }
}

/**
 * @param {string} name
 * @param {string | undefined} given
 * @param {number} least
 */
function whole(name, given, least) {
  if (given === undefined) return undefined;
  if (Number.isInteger(Number(given)) && Number(given) >= least) return Number(given);
  throw new Error(`--${name} must be a whole number of at least ${least}`);
}
