// SQLite as a service: a WebSocket server in this thread, which answers a named query in one round trip of JSON.

import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";

/**
 * Lends out the URL of a server on loopback.
 * @template T
 * @param {Record<string, (argument: any) => unknown>} queries
 * @param {(url: string) => Promise<T>} use
 */
export async function serving(queries, use) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }).on("connection", (socket) =>
    socket.on("message", (/** @type {Buffer} */ request) => {
      const [name, argument] = JSON.parse(request.toString());
      socket.send(JSON.stringify(queries[name](argument)));
    }),
  );
  await once(server, "listening");
  try {
    return await use(`ws://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`);
  } finally {
    for (const socket of server.clients) socket.terminate();
    server.close();
  }
}

/** A client for one query at a time. It ends with its server. @param {string} url */
export async function caller(url) {
  const socket = new WebSocket(url);
  await once(socket, "open");
  return async (/** @type {string} */ name, /** @type {unknown} */ argument) => {
    socket.send(JSON.stringify([name, argument]));
    return /** @type {unknown} */ (JSON.parse(String((await once(socket, "message"))[0])));
  };
}
