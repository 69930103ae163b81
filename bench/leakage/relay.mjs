// A WebSocket relay on loopback, through which the attacker sees every frame.

import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";

/**
 * @param {string} target The URL of the server that the benchmark started.
 * @param {{ request(frame: Buffer): void, reply(frame: Buffer): void }} watcher
 * @param {boolean} version1 Whether to clear Hello's feature bits. The client then keeps its tree in clear.
 */
export async function startRelay(target, watcher, version1) {
  const listener = new WebSocketServer({ host: "127.0.0.1", port: 0 }).on("connection", (client) => {
    const server = new WebSocket(target, client.protocol);
    client.pause();
    server.on("open", () => client.resume());
    client.on("message", (/** @type {Buffer} */ frame) => {
      // A Hello is a call id of one byte, the tag 0, and then the features.
      if (version1 && frame[0] < 128 && frame[1] === 0) frame[2] = 0;
      server.send(frame);
      watcher.request(frame);
    });
    server.on("message", (/** @type {Buffer} */ frame) => {
      watcher.reply(frame);
      client.send(frame);
    });
    for (const end of ["close", "error"]) {
      client.on(end, () => server.terminate());
      server.on(end, () => client.terminate());
    }
  });
  await once(listener, "listening");
  return {
    url: `ws://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (listener.address()).port}`,
    close() {
      for (const client of listener.clients) client.terminate();
      listener.close();
    },
  };
}
