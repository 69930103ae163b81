// The worker's end of the protocol. Calls run one at a time, so that each one's cost is its own.

import type { Name, Progress, ToWorker } from "../protocol.js";
import { changes } from "./changes.js";
import { collections } from "./collections.js";
import { exporting } from "./export.js";
import { imports } from "./imports.js";
import { manage } from "./manage.js";
import { type Call, faultOf, type Handlers, post } from "./port.js";
import { rows } from "./rows.js";
import { totals } from "./session.js";
import { summary } from "./summary.js";
import { unlocking } from "./unlock.js";

const PROGRESS_EVERY_MS = 80;

const handlers: Handlers<Name> = {
  ...unlocking,
  ...collections,
  ...imports,
  ...rows,
  ...summary,
  ...exporting,
  ...changes,
  ...manage,
};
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
    post({ id, failure: faultOf(error) });
  } finally {
    running.delete(id);
  }
}
