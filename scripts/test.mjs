// Sets up, builds, and runs test suites: npm test -- [SUITE]...

import fs from "node:fs";
import os from "node:os";
import { listFiles } from "./lib/files.mjs";
import { choose, inRoot, main, run, runStages, ScriptError } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";
import { testInChromium, testInFirefox } from "./lib/wasm-test.mjs";

/** A test file that runs for longer than this has hung. */
const FILE_TIMEOUT_MS = 20 * 60_000;

/** Node would run one at a time on two cores, but tests spend much of their time waiting. */
const FILES_AT_ONCE = Math.max(2, os.availableParallelism() - 1);

/** @type {Record<string, { needs: string[], test: () => Promise<void> }>} */
const suites = {
  rust: { needs: [], test: () => run("cargo", ["test", "--workspace", "--no-fail-fast"]) },
  node: { needs: ["package", "server"], test: () => nodeTests("node") },
  memory: { needs: ["package", "server"], test: () => nodeTests("node", suitsMemory, { POPE_TEST_IN_MEMORY: "1" }) },
  csv: { needs: ["package", "server"], test: () => nodeTests("csv") },
  browser: { needs: ["www", "server"], test: () => nodeTests("browser") },
  faults: { needs: ["package", "server"], test: () => nodeTests("faults") },
  chromium: { needs: ["server"], test: testInChromium },
  firefox: { needs: ["www", "server"], test: () => testInFirefox().then(() => nodeTests("firefox")) },
  packaging: { needs: ["package", "server"], test: () => nodeTests("packaging") },
  cluster: { needs: ["package", "www", "server"], test: () => nodeTests("cluster") },
};

await main(async () => {
  const usual = ["rust", "node", "memory", "csv", "browser", "faults", "chromium"];
  const chosen = choose(suites, process.argv.slice(2), usual);
  const needs = chosen.flatMap(([, suite]) => suite.needs);
  if (needs.length > 0) await build(needs);
  await runStages(chosen.map(([name, suite]) => [name, suite.test]));
});

/**
 * Every file that connects through `open` or `filled` runs again on `pope-wasm/memory`, unless it says why not.
 * @param {string} file
 */
function suitsMemory(file) {
  const source = fs.readFileSync(file, "utf8");
  return /(?<![.\w])(open|filled)\(t\b/.test(source) && !/^\/\/ Not in memory: /m.test(source);
}

/**
 * @param {string} folder
 * @param {(file: string) => boolean} [suits]
 * @param {NodeJS.ProcessEnv} [env]
 */
async function nodeTests(folder, suits = () => true, env = {}) {
  const files = listFiles(inRoot(`tests/${folder}`)).filter((file) => file.endsWith(".test.mjs") && suits(file));
  if (files.length === 0) throw new ScriptError(`tests/${folder} has no *.test.mjs file`);
  const flags = ["--test", "--test-reporter=spec", `--test-timeout=${String(FILE_TIMEOUT_MS)}`];
  flags.push(`--test-concurrency=${String(FILES_AT_ONCE)}`);
  await run(process.execPath, [...flags, ...files], { env }).catch(() => {
    throw new ScriptError(`tests failed in tests/${folder}`);
  });
}
