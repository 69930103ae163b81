// A connection as JavaScript sees it: its status, sockets and workers. After a crash, Rust can close or report none.

import type { Instance } from "./instance.js";
import { Pool } from "./workers.js";

export interface Socket {
  readonly readyState: number;
  close(): void;
}

const CLOSING = 2;

export class Watch {
  readonly #onStatus: ((status: string) => unknown) | undefined;
  #sockets: Socket[] = [];
  #pool: Pool | undefined;
  #opened = false;
  #ended = false;
  #stopWatching: (() => void) | undefined;

  constructor(onStatus: ((status: string) => unknown) | undefined) {
    this.#onStatus = onStatus;
  }

  start(instance: Instance): void {
    // A connection that never opened has no status.
    this.#stopWatching = instance.onCrash(() => (this.#opened ? this.report("closed") : this.end()));
  }

  /** Starts the connection's workers, if it is to have any. */
  pool(instance: Instance, workers = 0): Pool | undefined {
    if (workers > 0 && !this.#ended) this.#pool = new Pool(instance.module, workers);
    return this.#pool;
  }

  track(socket: Socket): Socket {
    this.#sockets = [...this.#sockets.filter(({ readyState }) => readyState < CLOSING), socket];
    return socket;
  }

  /** Rust calls this, so the user's function waits for a microtask. */
  readonly report = (status: string): void => {
    this.#opened = true;
    if (status === "closed") this.end();
    const onStatus = this.#onStatus;
    if (onStatus) queueMicrotask(() => onStatus(status));
  };

  /** The connection is over. This closes any socket that Rust has not, once Rust is off the stack. */
  end(): void {
    this.#ended = true;
    this.#stopWatching?.();
    queueMicrotask(() => {
      this.#pool?.close();
      for (const socket of this.#sockets.splice(0)) if (socket.readyState < CLOSING) socket.close();
    });
  }
}
