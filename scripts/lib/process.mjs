// Running other programs, and reporting their failures without a stack trace.

import { spawn, spawnSync } from "node:child_process";
import { accessSync, constants, statSync } from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";

/** The checkout. */
export const root = path.resolve(fileURLToPath(import.meta.url), "../../..");

/** @param {string} relative */
export function inRoot(relative) {
  return path.join(root, relative);
}

/** A failure whose message is all that the user needs. */
export class ScriptError extends Error {}

/** @typedef {{ cwd?: string, env?: NodeJS.ProcessEnv, timeout?: number }} RunOptions */

/**
 * Progress goes to stderr, because `npm pack --json` and the benchmarks own stdout.
 * @param {string} message
 */
export function say(message) {
  console.error(`pope: ${message}`);
}

/**
 * Runs a program on this terminal, and rejects unless it succeeds. `env` adds to the environment.
 * `stdout` may send the program's output to stderr instead, or through a function.
 * @param {string} command
 * @param {string[]} args
 * @param {RunOptions & { stdout?: "inherit" | "stderr" | ((text: string) => void) }} [options]
 * @returns {Promise<void>}
 */
export function run(command, args, { cwd = root, env, timeout, stdout = "inherit" } = {}) {
  return new Promise((resolve, reject) => {
    const child = spawn(command, args, {
      cwd,
      env: { ...process.env, ...env },
      stdio: ["inherit", typeof stdout === "function" ? "pipe" : stdout === "stderr" ? 2 : 1, 2],
      ...(timeout === undefined ? {} : { timeout }),
    });
    if (typeof stdout === "function") child.stdout?.setEncoding("utf8").on("data", stdout);
    child.on("error", (error) => {
      reject(new ScriptError(`cannot run ${command}: ${error.message}`));
    });
    child.on("close", (code, signal) => {
      const line = [path.basename(command), ...args].join(" ");
      if (code === 0) resolve();
      else reject(new ScriptError(`\`${line}\` failed (${signal ?? `exit code ${String(code)}`})`));
    });
  });
}

/**
 * What a program prints on stdout, trimmed.
 * @param {string} command
 * @param {string[]} args
 * @param {RunOptions} [options]
 */
export function output(command, args, { cwd = root, env } = {}) {
  const result = spawnSync(command, args, {
    cwd,
    env: { ...process.env, ...env },
    encoding: "utf8",
    maxBuffer: 64 << 20,
  });
  if (result.error) throw new ScriptError(`cannot run ${command}: ${result.error.message}`);
  if (result.status !== 0) {
    throw new ScriptError(`\`${[command, ...args].join(" ")}\` failed:\n${result.stderr}`);
  }
  return result.stdout.trim();
}

/**
 * The full path of the first of these programs that is on `PATH`.
 * @param {string[]} names
 */
export function which(...names) {
  const folders = (process.env["PATH"] ?? "").split(path.delimiter).filter(Boolean);
  return names.flatMap((name) => folders.map((folder) => path.join(folder, name))).find(isProgram);
}

/** @param {string} file */
function isProgram(file) {
  try {
    accessSync(file, constants.X_OK);
    return statSync(file).isFile();
  } catch {
    return false;
  }
}

/**
 * A `PATH` that looks in these folders first.
 * @param {string[]} folders
 */
export function pathWith(...folders) {
  return [...folders, process.env["PATH"]].join(path.delimiter);
}

/**
 * Runs a script's body, turning a `ScriptError` into one line and a failing exit code.
 * @param {() => Promise<void> | void} body
 */
export async function main(body) {
  try {
    await body();
  } catch (error) {
    if (!(error instanceof ScriptError)) throw error;
    say(error.message);
    process.exitCode = 1;
  }
}

/**
 * The entries of `table` named on the command line, or `defaults` when none is.
 * @template T
 * @param {Record<string, T>} table
 * @param {string[]} names
 * @param {string[]} [defaults]
 * @returns {[string, T][]}
 */
export function choose(table, names, defaults = Object.keys(table)) {
  return (names.length > 0 ? names : defaults).map((name) => {
    const entry = Object.hasOwn(table, name) ? table[name] : undefined;
    if (entry === undefined) {
      throw new ScriptError(`"${name}" is not one of: ${Object.keys(table).join(", ")}`);
    }
    return [name, entry];
  });
}

/**
 * Runs every stage, even after one has failed, then prints each one's result and time.
 * @param {[string, () => unknown][]} stages
 */
export async function runStages(stages) {
  const lines = [];
  const failed = [];
  for (const [name, stage] of stages) {
    say(`== ${name}`);
    const start = performance.now();
    let result = "ok";
    try {
      await stage();
    } catch (error) {
      if (!(error instanceof ScriptError)) throw error;
      say(error.message);
      failed.push(name);
      result = "FAILED";
    }
    const seconds = ((performance.now() - start) / 1000).toFixed(0);
    lines.push(`${name.padEnd(16)}${seconds.padStart(5)} s  ${result}`);
  }
  for (const line of lines) say(line);
  if (failed.length > 0) throw new ScriptError(`failed: ${failed.join(", ")}`);
}
