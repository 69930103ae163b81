// The entry point for pages, workers, and every runtime that has its own WebSocket.

import { connectThrough } from "./connect.js";
import type { Database } from "./database.js";
import type { ConnectOptions } from "./types.js";

export * from "./api.js";

/** Connects to a POPE server. The key or passphrase never leaves this client. */
export function connect(url: string | URL, options?: ConnectOptions): Promise<Database> {
  return connectThrough((address, subprotocol) => new WebSocket(address, subprotocol), url, options);
}
