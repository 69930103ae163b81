// The real server binary, on loopback, for tests and benchmarks.

import { execFileSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { builtServer, httpUrlOf, spawnServer } from "../../scripts/lib/server.mjs";

export const serverBinary = process.env.POPE_SERVER_BIN ?? builtServer;

/** How long a server may take to start or to stop before that counts as a hang. */
const PATIENCE_MS = 60_000;

/** @type {Set<import("node:child_process").ChildProcess>} */
const running = new Set();
/** @type {string[]} */
const folders = [];

/**
 * Starts a server. One that is left running does not keep the process alive, and is killed at exit.
 * @param {object} [options]
 * @param {string} [options.data] The data folder; by default a temporary one, which lasts until exit.
 * @param {string[]} [options.args] More arguments for `serve`.
 * @param {NodeJS.ProcessEnv} [options.env] More variables. The caller's own `POPE_…` are not passed on.
 * @param {boolean} [options.auth] Whether tokens are required.
 * @param {number} [options.port]
 * @param {(line: string) => void} [options.onLine] Gets each line that it prints.
 */
export async function startServer(options = {}) {
  const { data = tempFolder(), auth = false, port = 0, onLine } = options;
  let { args = [], env = {} } = options;
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("POPE_")));
  // This runs a whole suite on another store.
  Object.assign(inherited, JSON.parse(process.env.POPE_TEST_SERVER_ENV ?? "{}"));
  let log = "";

  /** @param {number | string} onPort */
  async function launch(onPort) {
    const all = ["--listen", `127.0.0.1:${onPort}`, "--data", data, ...(auth ? [] : ["--no-auth"]), ...args];
    const server = spawnServer(serverBinary, all, { ...inherited, ...env }, (line) => {
      log += `${line}\n`;
      onLine?.(line);
    });
    running.add(server.child);
    void server.exited.then(() => running.delete(server.child));
    const url = await patiently(server.child, server.listening, "start");
    for (const handle of [server.child, server.child.stdout, server.child.stderr]) {
      /** @type {{ unref(): void }} */ (/** @type {unknown} */ (handle)).unref();
    }
    return { ...server, url };
  }

  /**
   * Waits for `promise`. Its timer also keeps the process alive meanwhile.
   * @template T
   * @param {import("node:child_process").ChildProcess} child
   * @param {Promise<T>} promise
   * @param {string} verb
   * @returns {Promise<T>}
   */
  function patiently(child, promise, verb) {
    return new Promise((resolve, reject) => {
      /** @param {Error} error */
      const fail = (error) => reject(new Error(`${error.message}\n${log}`));
      const timer = setTimeout(() => {
        child.kill("SIGKILL");
        fail(new Error(`the server did not ${verb} within ${PATIENCE_MS} ms`));
      }, PATIENCE_MS);
      void promise.then(resolve, fail).finally(() => clearTimeout(timer));
    });
  }

  /** @param {NodeJS.Signals} signal */
  function end(signal) {
    current.child.kill(signal);
    return patiently(current.child, current.exited, "stop");
  }

  let current = await launch(port);
  return {
    data,
    get url() {
      return current.url;
    },
    get httpUrl() {
      return httpUrlOf(current.url);
    },
    get pid() {
      return /** @type {number} */ (current.child.pid);
    },
    /** Shuts down cleanly, and gives `{ code, signal }`. May be called twice. */
    stop: () => end("SIGTERM"),
    /** Ends the process as a crash would. */
    kill: () => end("SIGKILL"),
    /**
     * Stops the server if it is running, and starts it on the same port and data.
     * @param {{ args?: string[], env?: NodeJS.ProcessEnv }} [changes] Replace the first start's.
     */
    async restart(changes = {}) {
      await end("SIGTERM");
      args = changes.args ?? args;
      env = changes.env ?? env;
      current = await launch(new URL(current.url).port);
    },
    /**
     * @param {"admin" | "write" | "insert" | "read"} role
     * @param {{ collection?: string, expires?: string, args?: string[] }} [options]
     */
    token(role, { collection, expires, args: more = [] } = {}) {
      const secret = args.indexOf("--secret-file");
      const all = [
        ...["token", "--role", role, "--data", data],
        ...(secret < 0 ? [] : args.slice(secret, secret + 2)),
        ...(collection === undefined ? [] : ["--collection", collection]),
        ...(expires === undefined ? [] : ["--expires", expires]),
        ...more,
      ];
      return execFileSync(serverBinary, all, { env: { ...inherited, ...env }, encoding: "utf8", stdio: "pipe" }).trim();
    },
    /** Everything printed so far on stdout and stderr, across restarts. */
    logs: () => log,
  };
}

/** A new folder, which is removed at exit. */
export function tempFolder() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), "pope-test-"));
  folders.push(folder);
  return folder;
}

function cleanUp() {
  for (const child of running) child.kill("SIGKILL");
  for (const folder of folders.splice(0)) fs.rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}

process.on("exit", cleanUp);
for (const signal of /** @type {const} */ (["SIGINT", "SIGTERM"])) {
  // Death by a signal skips the exit event.
  process.once(signal, () => process.exit(128 + os.constants.signals[signal]));
}
