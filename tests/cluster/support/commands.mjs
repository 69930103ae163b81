// The server's commands, with none of the caller's variables.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { serverBinary, tempFolder } from "../../support/server.mjs";

/**
 * @param {NodeJS.ProcessEnv} env
 * @param {string[]} args
 * @returns {Promise<{ code: unknown, output: string }>}
 */
export function attempt(env, ...args) {
  const all = { POPE_DATA: tempFolder(), POPE_LISTEN: "127.0.0.1:0", ...env };
  return new Promise((resolve) => {
    execFile(serverBinary, args, { env: all, timeout: 120_000 }, (error, stdout, stderr) =>
      resolve({ code: error ? error.code : 0, output: stdout + stderr }),
    );
  });
}

/**
 * The output of a command that must succeed.
 * @param {NodeJS.ProcessEnv} env
 * @param {string[]} args
 */
export async function succeeds(env, ...args) {
  const { code, output } = await attempt(env, ...args);
  assert.equal(code, 0, output);
  return output;
}
