// The worker's end of the protocol. Calls run one at a time, so that each one's cost is its own.

import { PopeError } from "pope-wasm";
import { ImportError } from "pope-wasm/csv";
import type { FromWorker, Name, Progress, ToWorker } from "../protocol.js";
import { imports } from "./imports.js";
import { queries } from "./queries.js";
import { type Call, type Handlers, session, totals } from "./session.js";

const PROGRESS_EVERY_MS = 80;

const post = (message: FromWorker) => postMessage(message);
const handlers: Handlers<Name> = { ...session((status) => post({ status })), ...imports, ...queries };
const running = new Map<number, AbortController>();
let queue = Promise.resolve();

addEventListener("message", ({ data }: MessageEvent<ToWorker>) => {
  if ("cancel" in data) return running.get(data.id)?.abort();
  const controller = new AbortController();
  running.set(data.id, controller);
  queue = queue.then(() => answer(data.id, data.name, data.input, controller.signal));
});

async function answer(id: number, name: Name, input: unknown, signal: AbortSignal): Promise<void> {
  let reported = -Infinity;
  const onProgress = (progress: Progress) => {
    if (performance.now() - reported < PROGRESS_EVERY_MS) return;
    reported = performance.now();
    post({ id, progress });
  };
  try {
    signal.throwIfAborted();
    const handler = handlers[name] as (input: unknown, call: Call) => Promise<unknown>;
    const [before, start] = [totals(), performance.now()];
    const output = await handler(input, { signal, onProgress });
    const [after, milliseconds] = [totals(), performance.now() - start];
    post({
      id,
      output,
      cost: { rounds: after.rounds - before.rounds, bytes: after.bytes - before.bytes, milliseconds },
    });
  } catch (error) {
    post({ id, failure: { message: explain(error), code: error instanceof PopeError ? error.code : undefined } });
  } finally {
    running.delete(id);
  }
}

function explain(error: unknown): string {
  if (error instanceof ImportError) return error.problems.map(({ message }) => message).join(" ");
  return error instanceof Error ? error.message : String(error);
}
