// Each function finds one tool, installing it if need be.

import fs from "node:fs";
import path from "node:path";
import { cached, cargoTool, LOCAL_INSTALL, systemPackages } from "./install.mjs";
import { output, root, run, ScriptError, which } from "./process.mjs";

const BINARYEN = "132.0.0";
const WASM_PACK = "0.15.1";
const GECKODRIVER = "0.37.1";

/** The folder of `wasm-bindgen` and its test runner, which must match the library's version exactly. */
export async function wasmBindgen() {
  const lock = fs.readFileSync(path.join(root, "Cargo.lock"), "utf8");
  const version = /^name = "wasm-bindgen"\r?\nversion = "(.+)"/m.exec(lock)?.[1];
  if (version === undefined) throw new ScriptError("Cargo.lock does not list wasm-bindgen");
  const installed = which("wasm-bindgen");
  if (installed && output(installed, ["--version"]) === `wasm-bindgen ${version}`) return path.dirname(installed);
  return cargoTool("wasm-bindgen-cli", version, ["--bin", "wasm-bindgen", "--bin", "wasm-bindgen-test-runner"]);
}

export async function wasmOpt() {
  const folder = await cached(`binaryen-${BINARYEN}`, (into) =>
    run("npm", ["install", `binaryen@${BINARYEN}`, "--prefix", into, "--ignore-scripts", ...LOCAL_INSTALL], {
      cwd: into,
      stdout: "stderr",
    }),
  );
  return path.join(folder, "node_modules/.bin/wasm-opt");
}

export async function wasmPack() {
  return path.join(await cargoTool("wasm-pack", WASM_PACK, ["--locked"]), "wasm-pack");
}

/** Chromium or Chrome, if there is one already. */
export function findChromium() {
  return process.env["POPE_CHROMIUM"] ?? which("chromium", "chromium-browser", "google-chrome", "chrome");
}

export function chromium() {
  return systemProgram("Chromium", ["chromium"], findChromium);
}

export function chromedriver() {
  return systemProgram("ChromeDriver", ["chromium-driver"], () => which("chromedriver"));
}

export function firefox() {
  return systemProgram("Firefox", ["firefox-esr"], () => process.env["POPE_FIREFOX"] ?? which("firefox-esr", "firefox"));
}

export async function geckodriver() {
  return which("geckodriver") ?? path.join(await cargoTool("geckodriver", GECKODRIVER), "geckodriver");
}

/**
 * @param {string} name
 * @param {string[]} packages
 * @param {() => string | undefined} find
 */
async function systemProgram(name, packages, find) {
  if (find() === undefined) await systemPackages(name, packages);
  const program = find();
  if (program === undefined) throw new ScriptError(`${name} is not on PATH after installing ${packages.join(" ")}`);
  return program;
}
