// One instance of the WebAssembly module, and what happens when it crashes.
//
// A panic or a failed allocation ends in a trap, which abandons Rust's frames without unwinding them. Nothing in that
// instance can be trusted afterwards, so it is never entered again. Its glue, and with that its classes and finalizers,
// belongs to it alone, so an old pointer cannot reach the instance that replaces it.

import { type ErrorCode, PopeError } from "./errors.js";
import { createGlue } from "./generated/glue.js";
import type * as bindings from "./generated/pope_wasm.js";
import { hasHostAes, hostAes } from "./host-aes.js";
import { Listeners } from "./listeners.js";
import { deriveInWorker } from "./workers.js";

/** The classes and functions that Rust exports. */
export type Native = typeof bindings;

type Callable = (this: unknown, ...args: unknown[]) => unknown;
type Timer = ReturnType<typeof setTimeout>;

const ADVICE = "Every connection was closed; connect again to go on";

export class Instance {
  /** Set by `start`. */
  native!: Native;
  readonly module: WebAssembly.Module;
  #memory!: WebAssembly.Memory;
  /** The message of every error, once the instance has crashed. */
  #failure: string | undefined;
  #panicAt: string | undefined;
  /** How many calls into the instance are on the stack. */
  #depth = 0;
  readonly #listeners = new Listeners<(error: PopeError) => void>();
  readonly #timers = new Set<Timer>();

  private constructor(module: WebAssembly.Module) {
    this.module = module;
  }

  static async start(module: WebAssembly.Module): Promise<Instance> {
    const instance = new Instance(module);
    await instance.#start();
    return instance;
  }

  get crashed(): boolean {
    return this.#failure !== undefined;
  }

  /** Calls `listener` if the instance crashes. Gives a function that cancels this. */
  onCrash(listener: (error: PopeError) => void): () => void {
    if (this.crashed) throw this.#error();
    return this.#listeners.add(listener);
  }

  async #start(): Promise<void> {
    const glue = createGlue({ setTimeout: this.#setTimeout, clearTimeout: this.#clearTimeout, hostAes });
    const { exports } = await WebAssembly.instantiate(this.module, { "./pope_wasm_bg.js": glue });
    this.#memory = exports["memory"] as WebAssembly.Memory;
    (glue["__wbg_set_wasm"] as Callable)(mapFunctions(exports, (raw) => this.#guardExport(raw)));

    const api = Object.entries(glue).filter(([name]) => !name.startsWith("__"));
    this.native = mapFunctions(Object.fromEntries(api), (item, name) =>
      /^[A-Z]/.test(name) ? this.#guardClass(item) : this.#guardMethod(item),
    ) as unknown as Native;
    this.native.setErrorFactory(
      (code: ErrorCode, message: string, stored?: number) => new PopeError(code, message, { stored }),
    );
    this.native.setDeriver((derivation: Uint8Array<ArrayBuffer>) => deriveInWorker(this.module, derivation));
    if (hasHostAes()) this.native.useHostAes();
    this.native.setPanicReporter((file: string, line: number) => (this.#panicAt ??= `${file}:${line}`));
  }

  /** Every way into WebAssembly passes through here: methods, callbacks and finalizers. */
  #guardExport(raw: Callable): Callable {
    return (...args) => {
      if (!this.crashed) {
        this.#depth++;
        try {
          return raw(...args);
        } catch (thrown) {
          // Rust returns its errors, so whatever is thrown has cut through its frames.
          this.#crash(thrown);
        } finally {
          this.#depth--;
        }
      }
      if (this.#depth > 0) throw this.#error();
      // A callback or a finalizer has no caller to tell, and an exception would end a Node process.
      return 0;
    };
  }

  /** After a crash the method throws, and the promises that it gave, which Rust will never settle, reject. */
  #guardMethod(method: Callable): Callable {
    const enter = (receiver: unknown, args: unknown[]) => {
      const result = this.#enter(() => method.apply(receiver, args));
      if (!(result instanceof Promise)) return result;
      return new Promise((resolve, reject) => {
        const forget = this.onCrash(reject);
        result.then(resolve, reject);
        result.then(forget, forget);
      });
    };
    return function (...args) {
      return enter(this, args);
    };
  }

  /** `free` is left as it is, so that after a crash it quietly does nothing. */
  #guardClass(type: Callable): Callable {
    for (const owner of [type, type.prototype] as Record<string, unknown>[]) {
      for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(owner))) {
        const isMethod = typeof value === "function" && !/^(__|constructor$|free$)/.test(name);
        if (isMethod) owner[name] = this.#guardMethod(value as Callable);
      }
    }
    return new Proxy(type, {
      construct: (target, args) => this.#enter(() => Reflect.construct(target, args) as object),
    });
  }

  #enter<T>(body: () => T): T {
    if (this.crashed) throw this.#error();
    this.#depth++;
    try {
      return body();
    } finally {
      this.#depth--;
    }
  }

  #crash(thrown: unknown): void {
    if (this.crashed) return;
    this.#failure = `${this.#describe(thrown)}. ${ADVICE}`;
    for (const timer of this.#timers) this.#clearTimeout(timer);
    // Listeners wait until the stack has unwound.
    queueMicrotask(() => {
      for (let listener; (listener = this.#listeners.take()); ) listener(this.#error());
      // No destructor will wipe the keys and plaintext.
      new Uint8Array(this.#memory.buffer).fill(0);
    });
  }

  /** Says where it happened. The message of a panic or of an exception may hold a value, so neither is repeated. */
  #describe(thrown: unknown): string {
    if (this.#panicAt !== undefined) return `pope-wasm panicked at ${this.#panicAt}, which is a bug`;
    const { name = "an exception", message = "", stack = "" } = thrown instanceof Error ? thrown : {};
    const offsets = Array.from(stack.matchAll(/wasm-function\[\d+\]:(0x[\da-f]+)/g), ([, offset]) => offset);
    const place = offsets.length > 0 ? ` at ${offsets.slice(0, 10).join(" < ")} in pope.wasm` : "";
    // Rust aborts, without a panic and so without a file and line, when an allocation fails.
    if (thrown instanceof WebAssembly.RuntimeError && /unreachable/i.test(message)) {
      return `pope-wasm ran out of memory${place}, holding ${Math.ceil(this.#memory.buffer.byteLength / 2 ** 20)} MiB`;
    }
    return `pope-wasm was stopped by ${name}${place}`;
  }

  /** A new error each time, since callers add to it. */
  #error(): PopeError {
    return new PopeError("CRASHED", this.#failure ?? ADVICE);
  }

  /** Rust's timers are listed here, because after a crash it cannot clear them. It clears each that it sets. */
  readonly #setTimeout = (callback: () => void, milliseconds: number): Timer => {
    const timer = setTimeout(callback, milliseconds);
    this.#timers.add(timer);
    return timer;
  };

  readonly #clearTimeout = (timer: Timer): void => {
    clearTimeout(timer);
    this.#timers.delete(timer);
  };
}

function mapFunctions(items: object, wrap: (item: Callable, name: string) => Callable): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(items).map(([name, item]: [string, unknown]) => [
      name,
      typeof item === "function" ? wrap(item as Callable, name) : item,
    ]),
  );
}
