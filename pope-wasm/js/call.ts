// The life of one call: its signal, its progress reports, and its turns on the event loop.

import { callback, ifGiven, isThenable, only, type Plain } from "./check.js";
import { invalid } from "./errors.js";
import type { Task } from "./generated/pope_wasm.js";
import type { Progress } from "./types.js";
import { current } from "./wasm.js";

/** How long JavaScript works between turns, in milliseconds. A batch in Rust may follow before the next. */
const SLICE = 15;

/** The most steps between looks at the clock. */
const STRIDE = 128;

const CALL_KEYS = ["signal", "onProgress"];
const NO_OPTIONS = Object.freeze(Object.create(null) as Plain);

/** Checks the last argument of a call, which may have `more` keys than every call takes. */
export function callOptions(options: unknown, ...more: string[]): Plain {
  return options === undefined ? NO_OPTIONS : only(options, "the options", [...more, ...CALL_KEYS]);
}

/** Runs `body` as one call. It rejects as soon as it is aborted, whatever `body` is waiting for. */
export async function run<T>(options: Plain, body: (call: Call) => Promise<T>): Promise<T> {
  const call = new Call(options);
  try {
    return await call.race(() => body(call));
  } finally {
    call.end();
  }
}

export class Call {
  readonly #signal: AbortSignal | undefined;
  readonly #onProgress: ((progress: Progress) => unknown) | undefined;
  #task: Task | undefined;
  #stopWatching: (() => void) | undefined;
  #ended = false;
  #reason: unknown;
  #reject: ((reason: unknown) => void) | undefined;

  #sliceStart = 0;
  #lookedAt = 0;
  #stride = 1;
  #countdown = 1;

  constructor({ signal, onProgress }: Plain) {
    this.#onProgress = ifGiven(onProgress, (value) => callback(value, "onProgress"));
    this.#signal = ifGiven(signal, abortSignal);
    if (this.#signal?.aborted) this.#fail(this.#signal.reason);
    else this.#signal?.addEventListener("abort", this.#onAbort);
  }

  get ended(): boolean {
    return this.#ended;
  }

  /** The Rust side of the call. Users' code can end the call, so none may run between reading this and using it. */
  get task(): Task {
    this.check();
    if (this.#task === undefined) {
      const instance = current();
      this.#task = new instance.native.Task(this.#onProgress && this.#report);
      // The call may be waiting for the user's own rows, and not for Rust.
      this.#stopWatching = instance.onCrash((error) => this.#fail(error));
    }
    return this.#task;
  }

  check(): void {
    if (this.#ended) throw this.#reason;
  }

  race<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.check();
      this.#reject = reject;
      work().then(resolve, reject);
    });
  }

  /** Cancels whatever is running, here and on the server. */
  end(): void {
    this.#fail(undefined);
  }

  /** Whether it is time to `pause`. Cheap steps look at the clock rarely, and costly ones every time. */
  due(): boolean {
    if (--this.#countdown > 0) return false;
    const now = performance.now();
    this.#stride = now - this.#lookedAt < 0.5 ? Math.min(this.#stride * 2, STRIDE) : 1;
    this.#countdown = this.#stride;
    this.#lookedAt = now;
    this.#sliceStart ||= now;
    return now - this.#sliceStart >= SLICE;
  }

  /** Lets the event loop in, if it has waited for long enough. */
  async pause(): Promise<void> {
    if (this.#sliceStart > 0 && performance.now() - this.#sliceStart >= SLICE) {
      await current().native.nextTurn();
      this.#sliceStart = performance.now();
    }
    this.check();
  }

  #fail(reason: unknown): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#reason = reason;
    this.#signal?.removeEventListener("abort", this.#onAbort);
    this.#stopWatching?.();
    this.#task?.free();
    this.#reject?.(reason);
  }

  readonly #onAbort = () => this.#fail(this.#signal?.reason);

  /** Rust calls this, so the user's function waits for a microtask. That still comes before the call's result. */
  readonly #report = (phase: Progress["phase"], done: number, total: number | undefined) => {
    queueMicrotask(() => {
      if (this.#ended) return;
      try {
        const result = this.#onProgress?.call(undefined, { phase, done, total });
        if (isThenable(result)) result.then(undefined, (error: unknown) => this.#failLate(error));
      } catch (error) {
        this.#fail(error);
      }
    });
  };

  #failLate(error: unknown): void {
    if (this.#ended) throw error;
    this.#fail(error);
  }
}

function abortSignal(value: unknown): AbortSignal {
  const signal = value as Partial<AbortSignal> | null;
  if (typeof signal?.aborted === "boolean" && signal.addEventListener) return signal as AbortSignal;
  throw invalid("signal must be an AbortSignal");
}
