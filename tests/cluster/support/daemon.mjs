// Services as child processes, on loopback.

import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";

const PATIENCE_MS = 90_000;
const taken = new Set();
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

/** Waits until `condition` gives something truthy. If it throws, it is tried again. */
export async function until(what, condition) {
  const start = performance.now();
  for (let failure; ; await sleep(100)) {
    try {
      const outcome = await condition();
      if (outcome) return outcome;
    } catch (error) {
      failure = error;
    }
    if (performance.now() - start > PATIENCE_MS) throw new Error(`never happened: ${what}`, { cause: failure });
  }
}

/** Starts a program and waits until it is `ready`. At exit it gets `lastSignal`. */
export async function daemon(program, args, { ready, lastSignal = "SIGKILL", ...options }) {
  const child = spawn(program, args, { ...options, stdio: ["ignore", "ignore", "pipe"] });
  let log = "";
  child.stderr.on("data", (chunk) => (log = (log + chunk).slice(-20_000)));
  running.set(child, lastSignal);
  const exited = once(child, "exit").then(() => running.delete(child));
  child.unref();
  child.stderr.unref();
  try {
    await until(`${program} is ready`, () => !running.has(child) || ready());
    if (!running.has(child)) throw new Error(`${program} ended as it started`);
  } catch (error) {
    throw new Error(`${error.message}\n${log}`, { cause: error });
  }
  return {
    async stop(signal = lastSignal) {
      child.ref();
      child.kill(signal);
      await exited;
    },
  };
}

// First, because their folders are removed at exit too.
process.prependListener("exit", () => running.forEach((signal, child) => child.kill(signal)));
