// Running other programs, and reporting their failures without a stack trace.

import path from "node:path";
import { installModules, root } from "./modules.mjs";

// Every script starts here, perhaps in a fresh clone. So no script can import a library statically.
installModules();
const { execa, execaSync } = await import("execa");
const { default: findProgram } = await import("which");

export { root };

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
 */
export async function run(command, args, { cwd = root, env = {}, timeout = 0, stdout = "inherit" } = {}) {
  const child = execa(command, args, {
    cwd,
    env,
    timeout,
    stdio: ["inherit", typeof stdout === "function" ? "pipe" : stdout === "stderr" ? 2 : 1, "inherit"],
    buffer: false,
    reject: false,
  });
  if (typeof stdout === "function") child.stdout?.setEncoding("utf8").on("data", stdout);
  const { failed, shortMessage } = await child;
  if (failed) throw new ScriptError(shortMessage);
}

/**
 * What a program prints on stdout, trimmed.
 * @param {string} command
 * @param {string[]} args
 * @param {RunOptions} [options]
 */
export function output(command, args, { cwd = root, env = {} } = {}) {
  const { failed, shortMessage, stdout, stderr } = execaSync(command, args, { cwd, env, reject: false });
  if (failed) throw new ScriptError([shortMessage, stderr].join("\n").trim());
  return stdout.trim();
}

/**
 * The full path of the first of these programs that is on `PATH`.
 * @param {string[]} names
 */
export function which(...names) {
  return names.map((name) => findProgram.sync(name, { nothrow: true })).find((file) => file !== null);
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
