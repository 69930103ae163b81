// Promises about what is shipped: node scripts/check.mjs [CHECK]...

import fs from "node:fs";
import { gzipSync } from "node:zlib";
import { choose, inRoot, main, output, runStages, say, ScriptError } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";

const MAX_GZIPPED_WASM = 200_000;

const checks = {
  "keyless-server"() {
    if (coreFeatures("pope-server").includes("cipher")) {
      throw new ScriptError("pope-server is built with pope-core's cipher feature");
    }
    // The control: were the feature renamed or the output misread, the test above could never fail.
    if (!coreFeatures("pope-wasm").includes("cipher")) {
      throw new ScriptError("the check is broken: it finds no cipher feature in pope-wasm either");
    }
  },
  async "wasm-size"() {
    await build(["wasm", "client"]);
    const size = gzipSync(fs.readFileSync(inRoot("dist/pope.wasm")), { level: 9 }).length;
    const report = `pope.wasm is ${String(size)} bytes gzipped; the limit is ${String(MAX_GZIPPED_WASM)}`;
    if (size > MAX_GZIPPED_WASM) throw new ScriptError(report);
    say(report);
  },
};

await main(() => runStages(choose(checks, process.argv.slice(2))));

/**
 * The features that pope-core has when `crate` is built alone.
 * @param {string} crate
 */
function coreFeatures(crate) {
  const flags = ["--edges", "normal", "--prefix", "none", "--format", "{p}|{f}|"];
  const lines = output("cargo", ["tree", "--package", crate, ...flags]).split("\n");
  const core = lines.filter((line) => line.startsWith("pope-core "));
  if (core.length === 0) throw new ScriptError(`the check is broken: ${crate} does not depend on pope-core`);
  return core.flatMap((line) => line.split("|").at(-2)?.split(",") ?? []);
}
