// Services as child processes, on loopback.

import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE_MS = 90_000;
const taken = new Set();
/** @type {Map<import("node:child_process").ChildProcess, NodeJS.Signals>} */
const running = new Map();

/** A free port below those that the system hands out, so that it is still free after a restart. */
export async function freePort() {
  for (;;) {
    const port = randomInt(12_000, 32_000);
    const listener = net.createServer().listen(port, "127.0.0.1");
    const free = await once(listener, "listening").catch(() => undefined);
    await new Promise((resolve) => listener.close(resolve));
    if (free && !taken.has(port)) return (taken.add(port), port);
  }
}

/**
 * Waits until `condition` gives something truthy. If it throws, it is tried again.
 * @param {string} what
 * @param {() => unknown} condition
 */
export async function until(what, condition) {
  const start = performance.now();
  for (let failure; ; await sleep(100)) {
    try {
      if (await condition()) return;
    } catch (error) {
      failure = error;
    }
    if (performance.now() - start > PATIENCE_MS) throw new Error(`never happened: ${what}`, { cause: failure });
  }
}

/**
 * Starts a program and waits until it is `ready`. At exit it gets `lastSignal`.
 * @param {string} program
 * @param {string[]} args
 * @param {import("node:child_process").SpawnOptions & { ready: () => unknown, lastSignal?: NodeJS.Signals }} options
 */
export async function daemon(program, args, { ready, lastSignal = "SIGKILL", ...options }) {
  const child = spawn(program, args, { ...options, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (chunk) => (log = (log + chunk).slice(-20_000)));
  running.set(child, lastSignal);
  const exited = once(child, "exit").then(() => running.delete(child));
  child.unref();
  /** @type {net.Socket} */ (child.stderr).unref();
  try {
    await until(`${program} is ready`, () => !running.has(child) || ready());
    if (!running.has(child)) throw new Error("it ended");
  } catch (error) {
    throw new Error(`${program} did not start\n${log}`, { cause: error });
  }
  return {
    async stop() {
      child.ref();
      child.kill(lastSignal);
      await exited;
    },
  };
}

// First, because their folders are removed at exit too.
process.prependListener("exit", () => running.forEach((signal, child) => child.kill(signal)));
