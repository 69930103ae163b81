// Other threads, each with an instance of the same module. They run Argon2id, which takes most of a second, and with the
// `workers` option a share of large seals and opens. Whatever they do not do, Rust does on the calling thread. So all
// still works where no worker can start, as under a strict Content-Security-Policy.

import { nodeModule } from "./globals.js";

/** A worker that has not reported by then is taken not to work. */
const START_MS = 5000;

/** A worker has its next errand waiting, so that it need not stand still while the calling thread is busy. */
const DEPTH = 2;

/**
 * It is text, because a bundler would rewrite a function. It answers the module with `true`, and each input with an
 * output or null. A derivation is its only work, and after that it wipes all its memory.
 */
const WORKER = `const port = globalThis.process?.getBuiltinModule?.("node:worker_threads").parentPort ?? globalThis;
let wasm;
port.onmessage = ({ data: [input, derives] }) => {
  if (!wasm) {
    wasm = new WebAssembly.Instance(input, new Proxy({}, { get: () => new Proxy({}, { get: () => () => 0 }) })).exports;
    return port.postMessage(true);
  }
  const room = (size, at = wasm.workerRoom(size) >>> 0) => new Uint8Array(wasm.memory.buffer, at, size);
  room(input.length).set(input);
  input.fill(0);
  const output = room(wasm.workInRoom(derives)).slice();
  if (derives) new Uint8Array(wasm.memory.buffer).fill(0);
  port.postMessage(output.length ? output : null, [output.buffer]);
};`;

type Hear = (message: unknown) => void;

interface Port {
  postMessage(message: unknown, transfer: ArrayBuffer[]): void;
  terminate(): unknown;
}

class Thread {
  /** Settles once it can work, or is known not to. */
  readonly started: Promise<unknown>;
  #port: Port | undefined;
  #ready = false;
  /** Who waits for each answer, oldest first. */
  readonly #waiting: Hear[] = [];

  constructor(module: WebAssembly.Module) {
    const timer = setTimeout(() => this.stop(), START_MS);
    try {
      this.#port = start((message) => (message === undefined ? this.stop() : this.#waiting.shift()?.(message)));
    } catch {
      // It stays without a port.
    }
    this.started = this.#ask([module], []).then((answer) => {
      clearTimeout(timer);
      this.#ready = answer === true;
    });
  }

  /** How many more inputs it should be given now. */
  get room(): number {
    return this.#ready && this.#port ? DEPTH - this.#waiting.length : 0;
  }

  /** The input is moved to the worker, or else wiped. */
  async work(input: Uint8Array<ArrayBuffer>, derives = false): Promise<unknown> {
    const answer = this.#ask([input, derives], [input.buffer]);
    if (input.length > 0) input.fill(0);
    return (await answer) ?? undefined;
  }

  stop(): void {
    this.#port?.terminate();
    this.#port = undefined;
    for (const hear of this.#waiting.splice(0)) hear(undefined);
  }

  #ask(message: unknown[], transfer: ArrayBuffer[]): Promise<unknown> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      try {
        if (this.#port) return this.#port.postMessage(message, transfer);
      } catch {
        // As for a worker that never started.
      }
      this.stop();
    });
  }
}

/** The key, or nothing if the caller must derive it. In a worker or at the edge there is no page to keep alive. */
export async function deriveInWorker(module: WebAssembly.Module, input: Uint8Array<ArrayBuffer>): Promise<unknown> {
  if (!nodeModule("node:worker_threads") && typeof document !== "object") return void input.fill(0);
  const thread = new Thread(module);
  await thread.started;
  return thread.work(input, true).finally(() => thread.stop());
}

/** The workers of one connection. src/workers.rs calls `idle` and `run`. */
export class Pool {
  readonly #threads: Thread[];

  constructor(module: WebAssembly.Module, size: number) {
    this.#threads = Array.from({ length: size }, () => new Thread(module));
  }

  idle(): number {
    return this.#threads.filter(({ room }) => room > 0).length;
  }

  run(...parts: Uint8Array[]): Promise<unknown> {
    const errand = new Uint8Array(parts.reduce((sum, { length }) => sum + length, 0));
    let at = 0;
    for (const part of parts) {
      errand.set(part, at);
      at += part.length;
    }
    return this.#threads.reduce((best, thread) => (thread.room > best.room ? thread : best)).work(errand);
  }

  close(): void {
    for (const thread of this.#threads) thread.stop();
  }
}

/** `hear` gets each message, and undefined for a failure. This throws where there are no workers. */
function start(hear: Hear): Port {
  const failed = () => hear(undefined);
  const threads = nodeModule("node:worker_threads");
  if (threads) {
    const worker = new threads.Worker(WORKER, { eval: true, execArgv: [] });
    worker.on("message", hear);
    worker.on("error", failed);
    worker.on("exit", failed);
    return worker;
  }
  const url = URL.createObjectURL(new Blob([WORKER], { type: "text/javascript" }));
  try {
    const worker = new Worker(url);
    worker.onmessage = ({ data }) => hear(data);
    worker.onerror = (event) => {
      event.preventDefault();
      failed();
    };
    return worker;
  } finally {
    URL.revokeObjectURL(url);
  }
}
