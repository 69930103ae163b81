// The pope-wasm crate, as modules that the TypeScript API imports.

import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { publish } from "./files.mjs";
import { inRoot, root, run, ScriptError } from "./process.mjs";
import { step } from "./step.mjs";
import { wasmBindgen, wasmOpt } from "./tools.mjs";
import { WASM_TARGET, wasmEnv, wasmTargetDir } from "./wasm-target.mjs";

export const GENERATED = "pope-wasm/js/generated";
export const WASM_FILE = "pope_wasm_bg.wasm";

/** What rustc may emit: its defaults for the target, and SIMD. Reference types are left out, so wasm-opt refuses them. */
const FEATURES = ["bulk-memory", "multivalue", "mutable-globals", "nontrapping-float-to-int", "sign-ext", "simd"];

/** @param {{ quick?: boolean }} options `quick` leaves out wasm-opt. */
export async function buildWasm({ quick = false }) {
  const compiled = await compile(["--lib"], "pope_wasm.wasm");
  await step("wasm", { inputs: [compiled], outputs: [GENERATED], draft: quick }, async (staging) => {
    await bind(compiled, staging, "bundler");
    const wasm = path.join(staging, WASM_FILE);
    requireOwnImports(wasm);
    if (!quick) await optimise(wasm);
    await writeGlueFactory(staging);
    writeInlineModule(staging, fs.readFileSync(wasm));
    publish(staging, inRoot(GENERATED));
  });
}

/**
 * The benchmark's cipher floor: a module of its own, built exactly as the package's is.
 * @param {{ quick?: boolean }} options
 */
export async function buildFloor({ quick = false }) {
  const [compiled, generated] = [await compile(["--example", "floor"], "examples/floor.wasm"), "bench/generated"];
  await step("floor", { inputs: [compiled], outputs: [generated], draft: quick }, async (staging) => {
    await bind(compiled, staging, "web");
    const wasm = path.join(staging, "floor_bg.wasm");
    if (!quick) await optimise(wasm);
    writeInlineModule(staging, fs.readFileSync(wasm));
    publish(staging, inRoot(generated));
  });
}

/**
 * Builds one target of the crate, and gives the path of its module in the checkout.
 * @param {string[]} target
 * @param {string} file
 */
async function compile(target, file) {
  // Panic locations would otherwise carry the builder's home folder into the package.
  const cargoHome = process.env["CARGO_HOME"] ?? path.join(os.homedir(), ".cargo");
  const remap = `--remap-path-prefix=${path.join(cargoHome, "registry/src")}=`;
  // `bind` says why there are no reference types.
  const config = `target.${WASM_TARGET}.rustflags=${JSON.stringify([remap, "-Ctarget-feature=-reference-types"])}`;
  const flags = ["--profile", "wasm", "--target", WASM_TARGET, "--config", config];
  // Either of these would replace those flags.
  const env = { ...(await wasmEnv()), RUSTFLAGS: undefined, CARGO_ENCODED_RUSTFLAGS: undefined };
  await run("cargo", ["build", "--package", "pope-wasm", ...target, ...flags], { env, stdout: "stderr" });
  return path.relative(root, path.join(wasmTargetDir, WASM_TARGET, "wasm", file));
}

/**
 * Runs wasm-bindgen so that only numbers cross the boundary.
 *
 * Node 20 and 22 abort if optimised JavaScript is deoptimised inside an export that returns an `externref`.
 * wasm-bindgen uses those when the module's `target_features` section lists reference types. Our crates are compiled
 * without them, but the prebuilt standard library puts the entry back. So wasm-bindgen gets a copy in which the entry
 * says no, and keeps JavaScript values in an array instead.
 * @param {string} compiled
 * @param {string} folder
 * @param {"bundler" | "web"} target
 */
async function bind(compiled, folder, target) {
  const wasm = fs.readFileSync(inRoot(compiled));
  const section = wasm.lastIndexOf("\x0ftarget_features");
  if (section < 0) throw new ScriptError(`${compiled} has no target_features section; is the profile stripping it?`);
  const entry = wasm.indexOf("+\x0freference-types", section);
  if (entry >= 0) wasm.write("-", entry);

  const input = path.join(folder, path.basename(compiled));
  fs.writeFileSync(input, wasm);
  const options = ["--target", target, "--omit-default-module-path", "--out-dir", folder];
  await run(path.join(await wasmBindgen(), "wasm-bindgen"), [...options, input]);
  fs.rmSync(input);
}

/**
 * A module that imports from anywhere else would build, and then fail to load.
 * @param {string} wasm
 */
function requireOwnImports(wasm) {
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(new Uint8Array(fs.readFileSync(wasm))));
  const foreign = imports.find(({ module }) => module !== "./pope_wasm_bg.js");
  if (foreign) throw new ScriptError(`the wasm imports from ${foreign.module}, which the glue does not provide`);
}

/** @param {string} wasm */
async function optimise(wasm) {
  const features = FEATURES.map((feature) => `--enable-${feature}`);
  // Inlining is left to LLVM: more of it gains no speed, and compresses badly.
  const optimising = ["-Os", "--one-caller-inline-max-function-size", "30"];
  // Sorting by name puts the copies of a generic function side by side, where they compress well.
  const passes = ["--reorder-functions-by-name", ...optimising, "--strip-debug", "--strip-producers"];
  await run(await wasmOpt(), [...passes, ...features, wasm, "-o", wasm]);
}

/**
 * wasm-bindgen's glue keeps its state in module variables, which would tie it to one instance for good. Inside a
 * function, each instance gets glue of its own. Only the declarations in `pope_wasm.d.ts` keep their name.
 * @param {string} folder
 */
async function writeGlueFactory(folder) {
  const { transform } = await import("esbuild");
  const glue = fs.readFileSync(path.join(folder, "pope_wasm_bg.js"), "utf8");
  const { code } = await transform(glue, { format: "iife", globalName: "glue" });
  const head = "export function createGlue({ setTimeout, clearTimeout })";
  fs.writeFileSync(path.join(folder, "glue.js"), `${head} {\n${code}return glue;\n}\n`);
  fs.writeFileSync(
    path.join(folder, "glue.d.ts"),
    "export function createGlue(timers: { setTimeout: unknown; clearTimeout: unknown }): WebAssembly.ModuleImports;\n",
  );
  for (const name of ["pope_wasm.js", "pope_wasm_bg.js"]) fs.rmSync(path.join(folder, name));
}

/**
 * @param {string} folder
 * @param {Buffer} wasm
 */
function writeInlineModule(folder, wasm) {
  const source = `export function wasmBytes() {
  const text = atob("${wasm.toString("base64")}");
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}
`;
  fs.writeFileSync(path.join(folder, "inline.js"), source);
  fs.writeFileSync(path.join(folder, "inline.d.ts"), "export function wasmBytes(): Uint8Array<ArrayBuffer>;\n");
}
