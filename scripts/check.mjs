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
const BORROWERS = ["getRandomValues", "hostAes", "new_from_slice", "prototypesetcall", "run", "sendBorrowed"];

/** What opens a header, a label or a row: the key schedule, the label cipher, and the code that calls them. */
const CLIENT_ONLY = ["pope-core/cipher", "pope-modes/client", "aes", "argon2", "hkdf"];

const checks = {
  /** The server's one cipher is XChaCha20-Poly1305, under the tree keys that it is given. */
  "keyless-server"() {
    const [server, client] = [partsOf("pope-server"), partsOf("pope-client")];
    const found = CLIENT_ONLY.filter((part) => server.has(part));
    if (found.length > 0) throw new ScriptError(`pope-server is built with ${found.join(", ")}`);
    // The controls: were a part renamed or the output misread, the test above could never fail.
    const missed = CLIENT_ONLY.filter((part) => !client.has(part));
    if (missed.length > 0 || !server.has("pope-core/engine")) {
      throw new ScriptError(`the check is broken: it does not find ${missed.join(", ") || "the engine"} where it must`);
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
    const files = listFiles(inRoot("pope-wasm/js")).filter((file) => !/[/\\]generated[/\\]/.test(file));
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
 * The crates that `crate` has when it is built alone, and their features as `crate/feature`.
 * @param {string} crate
 */
function partsOf(crate) {
  const flags = ["--edges", "normal", "--prefix", "none", "--format", "{p}|{f}|"];
  const lines = output("cargo", ["tree", "--package", crate, ...flags]).split("\n");
  return new Set(
    lines.flatMap((line) => {
      const [name = ""] = line.split(" ");
      return [name, ...(line.split("|").at(-2)?.split(",") ?? []).map((feature) => `${name}/${feature}`)];
    }),
  );
}
