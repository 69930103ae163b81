// The pope-wasm crate, as modules that the TypeScript API imports.

import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { publish } from "./files.mjs";
import { inRoot, root, run } from "./process.mjs";
import { prepare } from "./shrink-wasm.mjs";
import { step } from "./step.mjs";
import { wasmBindgen, wasmOpt } from "./tools.mjs";
import { WASM_TARGET, wasmEnv, wasmTargetDir } from "./wasm-target.mjs";

export const GENERATED = "pope-wasm/js/generated";
export const WASM_FILE = "pope_wasm_bg.wasm";

/** What rustc may emit: its defaults for the target, and SIMD. */
const FEATURES = [
  "bulk-memory",
  "multivalue",
  "mutable-globals",
  "nontrapping-float-to-int",
  "reference-types",
  "sign-ext",
  "simd",
];

/** Inlining is left to LLVM: more of it gains no speed, and compresses badly. */
const OPTIMISE = "--reorder-functions-by-name -O3 -s 1 -ocimfs 30 -fimfs 0 --strip-debug --strip-producers".split(" ");

/** @param {{ quick?: boolean }} options `quick` leaves out wasm-opt. */
export async function buildWasm({ quick = false }) {
  // Panic locations would otherwise carry the builder's home folder into the package.
  const cargoHome = process.env["CARGO_HOME"] ?? path.join(os.homedir(), ".cargo");
  const remap = JSON.stringify([`--remap-path-prefix=${path.join(cargoHome, "registry/src")}=`]);
  const flags = ["--profile", "wasm", "--target", WASM_TARGET, "--config", `target.${WASM_TARGET}.rustflags=${remap}`];
  await run("cargo", ["build", "--package", "pope-wasm", ...flags], { env: await wasmEnv(), stdout: "stderr" });

  const compiled = path.relative(root, path.join(wasmTargetDir, WASM_TARGET, "wasm/pope_wasm.wasm"));
  await step("wasm", { inputs: [compiled], outputs: [GENERATED], draft: quick }, async (staging) => {
    // With a default path in the glue, users' bundlers would go looking for that file.
    const options = ["--target", "web", "--omit-default-module-path", "--out-dir", staging];
    await run(path.join(await wasmBindgen(), "wasm-bindgen"), [...options, compiled]);
    const wasm = path.join(staging, WASM_FILE);
    if (!quick) {
      fs.writeFileSync(wasm, prepare(new Uint8Array(fs.readFileSync(wasm))));
      const features = FEATURES.map((feature) => `--enable-${feature}`);
      await run(await wasmOpt(), [...OPTIMISE, ...features, wasm, "-o", wasm]);
    }
    writeInlineModule(staging, fs.readFileSync(wasm));
    publish(staging, inRoot(GENERATED));
  });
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
