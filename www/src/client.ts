// The page's end of the protocol.

import type { ErrorCode, Status } from "pope-wasm";
import type { Cost, FromWorker, Input, Name, News, Output, Progress, ToWorker } from "./protocol.js";

export interface CallOptions {
  signal?: AbortSignal;
  onProgress?: (progress: Progress) => void;
  onCost?: (cost: Cost) => void;
}

export class Failure extends Error {
  readonly code: ErrorCode | undefined;

  constructor(message: string, code?: ErrorCode) {
    super(message);
    this.code = code;
  }
}

interface Pending extends CallOptions {
  resolve(output: unknown): void;
  reject(reason: unknown): void;
}

/** Owns the worker, and with it the key. */
export class Client {
  onStatus: (status: Status) => void = () => undefined;
  onNews: (news: News) => void = () => undefined;
  readonly #worker = new Worker(new URL("./worker/main.ts", import.meta.url), { type: "module" });
  readonly #pending = new Map<number, Pending>();
  #lastId = 0;
  #ended: Failure | undefined;

  constructor() {
    this.#worker.onmessage = ({ data }: MessageEvent<FromWorker>) => this.#receive(data);
    this.#worker.onerror = () => {
      this.#end(new Failure("The page's worker stopped, or could not be loaded. Reload the page."));
      this.onStatus("closed");
    };
  }

  call<N extends Name>(name: N, input: Input<N>, options: CallOptions = {}): Promise<Output<N>> {
    const id = ++this.#lastId;
    const cancel = () => {
      this.#post({ id, cancel: true });
      this.#pending.get(id)?.reject(options.signal?.reason);
    };
    options.signal?.addEventListener("abort", cancel);
    return new Promise<Output<N>>((resolve, reject) => {
      options.signal?.throwIfAborted();
      if (this.#ended) throw this.#ended;
      this.#pending.set(id, { ...options, resolve, reject });
      this.#post({ id, name, input });
    }).finally(() => {
      this.#pending.delete(id);
      options.signal?.removeEventListener("abort", cancel);
    });
  }

  /** Ends the worker, which frees the key and closes the connection. */
  close(): void {
    this.#end(new Failure("The dashboard is locked.", "CLOSED"));
  }

  #end(reason: Failure): void {
    this.#ended = reason;
    this.#worker.terminate();
    for (const call of this.#pending.values()) call.reject(reason);
  }

  #post(message: ToWorker): void {
    this.#worker.postMessage(message);
  }

  #receive(message: FromWorker): void {
    if ("status" in message) return this.onStatus(message.status);
    if ("news" in message) return this.onNews(message.news);
    const call = this.#pending.get(message.id);
    if ("progress" in message) return call?.onProgress?.(message.progress);
    if ("failure" in message) return call?.reject(new Failure(message.failure.message, message.failure.code));
    call?.onCost?.(message.cost);
    call?.resolve(message.output);
  }
}
