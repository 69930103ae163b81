// Promises about what is shipped: node scripts/check.mjs [CHECK]...

import fs from "node:fs";
import { gzipSync } from "node:zlib";
import { GENERATED } from "./lib/build-wasm.mjs";
import { listFiles } from "./lib/files.mjs";
import { choose, inRoot, main, output, runStages, say, ScriptError } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";
import { RETURNS_EXTERNREF, signaturesWithReferences } from "./lib/wasm-types.mjs";

const MAX_GZIPPED_WASM = 300_000;

/** The imports that may be given a view of the module's memory, because each is done with it when it returns. */
const BORROWERS = ["getRandomValues", "new_from_slice", "prototypesetcall", "sendBorrowed"];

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
    const size = gzipSync(await shipped("dist/pope.wasm"), { level: 9 }).length;
    const report = `pope.wasm is ${String(size)} bytes gzipped; the limit is ${String(MAX_GZIPPED_WASM)}`;
    if (size > MAX_GZIPPED_WASM) throw new ScriptError(report);
    say(report);
  },
  /** Node 20 and 22 can abort in an export that returns a reference. */
  async "wasm-numbers"() {
    const count = signaturesWithReferences(await shipped("dist/pope.wasm"));
    if (count > 0) throw new ScriptError(`pope.wasm has ${String(count)} function types that hold a reference`);
    if (signaturesWithReferences(RETURNS_EXTERNREF) !== 1) throw new ScriptError("the check is broken: it misses one");
  },
  /** The memory behind a view is reused, perhaps for plaintext. */
  async "wasm-views"() {
    const imports = String(await shipped(`${GENERATED}/glue.js`)).split(/^ {2}function /m);
    const viewers = imports.flatMap((source) =>
      /getArray\w+FromWasm\d+\([^)]*\)(?!\.slice\(\))/.test(source) ? (/^__\w+/.exec(source) ?? []) : [],
    );
    const unknown = viewers.filter((name) => !BORROWERS.some((known) => name.startsWith(`__wbg_${known}_`)));
    if (unknown.length > 0) throw new ScriptError(`a view of WebAssembly's memory is given to ${unknown.join(", ")}`);
    if (viewers.length === 0) throw new ScriptError("the check is broken: it finds no view at all");
  },
  /** Code that only a benchmark or a test calls stays out of the package. */
  async "wasm-exports"() {
    const files = listFiles(inRoot("pope-wasm/js")).filter((file) => !file.startsWith(inRoot(GENERATED)));
    const source = files.map((file) => fs.readFileSync(file, "utf8")).join("\n");
    /** @param {string} declarations */
    const unused = (declarations) =>
      Array.from(declarations.matchAll(/^(?:export function| {4}(?:static )?) ?(\w+)\(/gm), ([, name]) => name).filter(
        (name) => name !== "constructor" && !new RegExp(`\\.${name}\\b`).test(source),
      );
    const names = unused(String(await shipped(`${GENERATED}/pope_wasm.d.ts`)));
    if (names.length > 0) throw new ScriptError(`pope.wasm exports what the package never calls: ${names.join(", ")}`);
    await build(["floor"], { quick: true });
    if (!unused(fs.readFileSync(inRoot("bench/generated/floor.d.ts"), "utf8")).includes("openLabels")) {
      throw new ScriptError("the check is broken: it would let the benchmark's cipher floor in");
    }
  },
};

await main(() => runStages(choose(checks, process.argv.slice(2))));

/**
 * A file of the package's build, brought up to date.
 * @param {string} file
 */
async function shipped(file) {
  await build(["wasm", "client"]);
  return fs.readFileSync(inRoot(file));
}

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
