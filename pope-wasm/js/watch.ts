// A connection as JavaScript sees it: its status and its sockets. After a crash, Rust can close or report neither.

import type { Instance } from "./instance.js";

export interface Socket {
  readonly readyState: number;
  close(): void;
}

const CLOSING = 2;

export class Watch {
  readonly #onStatus: ((status: string) => unknown) | undefined;
  #sockets: Socket[] = [];
  #opened = false;
  #stopWatching: (() => void) | undefined;

  constructor(onStatus: ((status: string) => unknown) | undefined) {
    this.#onStatus = onStatus;
  }

  start(instance: Instance): void {
    // A connection that never opened has no status.
    this.#stopWatching = instance.onCrash(() => (this.#opened ? this.report("closed") : this.end()));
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
    this.#stopWatching?.();
    queueMicrotask(() => {
      for (const socket of this.#sockets.splice(0)) if (socket.readyState < CLOSING) socket.close();
    });
  }
}
