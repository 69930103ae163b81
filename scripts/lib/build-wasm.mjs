// The pope-wasm and pope-memory crates, as modules that the TypeScript API imports.

import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { deflateSync } from "node:zlib";
import { publish } from "./files.mjs";
import { inRoot, root, run, ScriptError } from "./process.mjs";
import { step } from "./step.mjs";
import { wasmBindgen, wasmOpt } from "./tools.mjs";
import { namedByLikeness } from "./wasm-order.mjs";
import { WASM_TARGET, wasmEnv, wasmTargetDir } from "./wasm-target.mjs";

export const GENERATED = "pope-wasm/js/generated";
export const WASM_FILE = "pope_wasm_bg.wasm";
export const MEMORY_GENERATED = "pope-wasm/js/memory/generated";
export const MEMORY_WASM_FILE = "pope_memory_bg.wasm";

/** What rustc may emit: its defaults for the target, and SIMD. Reference types are left out, so wasm-opt refuses them. */
const FEATURES = ["bulk-memory", "multivalue", "mutable-globals", "nontrapping-float-to-int", "sign-ext", "simd"];

/** Cargo leaves out link-time optimisation if it builds the crate's Rust library in the same step. */
const CDYLIB_ONLY = ["--lib", "--crate-type", "cdylib"];

/** @param {{ quick?: boolean }} options `quick` leaves out wasm-opt. */
export async function buildWasm({ quick = false }) {
  const compiled = await compile(["--package", "pope-wasm", ...CDYLIB_ONLY], "pope_wasm.wasm");
  await step("wasm", { inputs: [compiled], outputs: [GENERATED], draft: quick }, async (staging) => {
    await bind(compiled, staging, "bundler");
    const wasm = path.join(staging, WASM_FILE);
    requireOwnImports(wasm);
    if (!quick) await optimise(wasm);
    await writeGlueFactory(staging, "pope_wasm");
    writeInlineModule(staging, await deflate(fs.readFileSync(wasm), quick), "../unpack.js");
    publish(staging, inRoot(GENERATED));
  });
}

/** The server of `pope-wasm/memory`. Pages in production do not load it, so it is spared wasm-opt and Zopfli. */
export async function buildMemoryWasm() {
  const compiled = await compile(["--package", "pope-memory"], "pope_memory.wasm");
  await step("memory", { inputs: [compiled], outputs: [MEMORY_GENERATED] }, async (staging) => {
    await bind(compiled, staging, "bundler", ["--remove-name-section", "--remove-producers-section"]);
    const wasm = path.join(staging, MEMORY_WASM_FILE);
    requireOwnImports(wasm);
    await writeGlueFactory(staging, "pope_memory");
    writeInlineModule(staging, deflateSync(fs.readFileSync(wasm)), "../../unpack.js");
    publish(staging, inRoot(MEMORY_GENERATED));
  });
}

/**
 * The benchmark's cipher floor: a module of its own, built exactly as the package's is.
 * @param {{ quick?: boolean }} options
 */
export async function buildFloor({ quick = false }) {
  const compiled = await compile(["--package", "pope-wasm", "--example", "floor"], "examples/floor.wasm");
  const generated = "bench/generated";
  await step("floor", { inputs: [compiled], outputs: [generated], draft: quick }, async (staging) => {
    await bind(compiled, staging, "web");
    const wasm = path.join(staging, "floor_bg.wasm");
    if (!quick) await optimise(wasm);
    writeBytesModule(staging, fs.readFileSync(wasm));
    publish(staging, inRoot(generated));
  });
}

/**
 * Builds one target of one crate, and gives the path of its module in the checkout. Building two crates together
 * would give each the other's features of pope-core.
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
  await run("cargo", ["rustc", ...target, ...flags], { env, stdout: "stderr" });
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
 * @param {string[]} [flags]
 */
async function bind(compiled, folder, target, flags = []) {
  const wasm = fs.readFileSync(inRoot(compiled));
  const section = wasm.lastIndexOf("\x0ftarget_features");
  if (section < 0) throw new ScriptError(`${compiled} has no target_features section; is the profile stripping it?`);
  const entry = wasm.indexOf("+\x0freference-types", section);
  if (entry >= 0) wasm.write("-", entry);

  const input = path.join(folder, path.basename(compiled));
  fs.writeFileSync(input, wasm);
  const options = ["--target", target, "--omit-default-module-path", "--out-dir", folder];
  await run(path.join(await wasmBindgen(), "wasm-bindgen"), [...options, ...flags, input]);
  fs.rmSync(input);
}

/**
 * A module that imports from anywhere else would build, and then fail to load.
 * @param {string} wasm
 */
function requireOwnImports(wasm) {
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(new Uint8Array(fs.readFileSync(wasm))));
  const foreign = imports.find(({ module }) => module !== `./${path.parse(wasm).name}.js`);
  if (foreign) throw new ScriptError(`the wasm imports from ${foreign.module}, which the glue does not provide`);
}

/** @param {string} wasm */
async function optimise(wasm) {
  const features = FEATURES.map((feature) => `--enable-${feature}`);
  // Inlining is left to LLVM: more of it gains no speed, and compresses badly.
  const optimising = ["-Os", "--one-caller-inline-max-function-size", "10"];
  const stripping = ["--strip-debug", "--strip-producers", ...features, wasm, "-o", wasm];
  await run(await wasmOpt(), [...optimising, ...stripping]);
  fs.writeFileSync(wasm, namedByLikeness(fs.readFileSync(wasm)));
  await run(await wasmOpt(), ["--reorder-functions-by-name", ...stripping]);
}

/**
 * wasm-bindgen's glue keeps its state in module variables, which would tie it to one instance for good. Inside a
 * function, each instance gets glue of its own. Only the declarations in the crate's `.d.ts` keep their name.
 * @param {string} folder
 * @param {string} crate
 */
async function writeGlueFactory(folder, crate) {
  const { transform } = await import("esbuild");
  const glue = fs.readFileSync(path.join(folder, `${crate}_bg.js`), "utf8");
  const { code } = await transform(glue, { format: "iife", globalName: "glue" });
  const head = "export function createGlue({ setTimeout, clearTimeout, hostAes })";
  fs.writeFileSync(path.join(folder, "glue.js"), `${head} {\n${code}return glue;\n}\n`);
  fs.writeFileSync(
    path.join(folder, "glue.d.ts"),
    "export function createGlue(globals: Record<string, unknown>): WebAssembly.ModuleImports;\n",
  );
  for (const name of [`${crate}.js`, `${crate}_bg.js`]) fs.rmSync(path.join(folder, name));
}

/**
 * Zopfli writes zlib's format about 6% smaller than zlib does, and takes seconds over it.
 * @param {Buffer} wasm
 * @param {boolean} quick
 */
async function deflate(wasm, quick) {
  if (quick) return deflateSync(wasm);
  const { zlibAsync } = await import("@gfx/zopfli");
  return Buffer.from(await zlibAsync(wasm, { numiterations: 5 }));
}

/**
 * @param {string} folder
 * @param {Buffer} deflated
 * @param {string} unpack The path of `js/unpack.ts` from where the folder is published.
 */
function writeInlineModule(folder, deflated, unpack) {
  const source = `import { unpack } from "${unpack}";
export const builtIn = () => unpack("${deflated.toString("base64")}");
`;
  const types = "export function builtIn(): Promise<BufferSource | WebAssembly.Module>;\n";
  fs.writeFileSync(path.join(folder, "inline.js"), source);
  fs.writeFileSync(path.join(folder, "inline.d.ts"), types);
}

/**
 * The benchmark loads this as it is, in Node and in a page.
 * @param {string} folder
 * @param {Buffer} wasm
 */
function writeBytesModule(folder, wasm) {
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
