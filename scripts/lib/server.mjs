// Starting the built server and waiting until it listens.

import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { inRoot, ScriptError } from "./process.mjs";

export const builtServer = inRoot("target/release/pope-server");

/** @typedef {{ code: number | null, signal: NodeJS.Signals | null }} Exit */

/**
 * Runs `binary serve ...args`. `listening` gives its WebSocket URL, or rejects if it ends first.
 * @param {string} binary
 * @param {string[]} args
 * @param {NodeJS.ProcessEnv} env The whole environment.
 * @param {(line: string) => void} onLine Gets every line that it prints.
 */
export function spawnServer(binary, args, env, onLine) {
  const child = spawn(binary, ["serve", ...args], { env, stdio: ["ignore", "pipe", "pipe"] });
  /** @type {Promise<Exit>} */
  const exited = new Promise((resolve) => {
    child.on("close", (code, signal) => resolve({ code, signal }));
  });
  /** @type {Promise<string>} */
  const listening = new Promise((resolve, reject) => {
    createInterface(child.stderr).on("line", onLine);
    createInterface(child.stdout).on("line", (line) => {
      onLine(line);
      const url = /^listening on (wss?:\/\/\S+)/.exec(line)?.[1];
      if (url !== undefined) resolve(url);
    });
    child.on("error", (error) => {
      reject(new ScriptError(`cannot run the server (${error.message}). Build it: npm run build -- server`));
    });
    void exited.then((exit) => reject(new ScriptError(`the server ended before it listened (${describeExit(exit)})`)));
  });
  return { child, listening, exited };
}

/** @param {Exit} exit */
export function describeExit({ code, signal }) {
  return signal ?? `exit code ${String(code)}`;
}

/**
 * The address at which the server with this WebSocket URL answers HTTP.
 * @param {string} url
 */
export function httpUrlOf(url) {
  return url.replace(/^ws/, "http");
}
