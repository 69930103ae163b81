// The entry point for Node, which has no WebSocket before version 22 and no way to cap a frame after it.

import { type ClientOptions, WebSocket } from "ws";
import { connectThrough } from "./connect.js";
import type { Database } from "./database.js";
import type { ConnectOptions } from "./types.js";

export * from "./api.js";

const SOCKET_OPTIONS: ClientOptions & { closeTimeout: number } = {
  maxPayload: 4 << 20,
  // Ciphertext does not compress.
  perMessageDeflate: false,
  // A server that has gone silent must not keep the process alive after `close()`.
  closeTimeout: 250,
};

/** Connects to a POPE server. The key or passphrase never leaves this client. */
export function connect(url: string | URL, options?: ConnectOptions): Promise<Database> {
  return connectThrough(openSocket, url, options);
}

function openSocket(address: string, subprotocol: string): WebSocket {
  // An error that comes after the client has let go of the socket would otherwise end the process.
  return new WebSocket(address, subprotocol, SOCKET_OPTIONS).on("error", () => undefined);
}
