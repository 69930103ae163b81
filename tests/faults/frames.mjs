// The protocol from outside: a frame's id and kind, and WebSocket ends that tests drive by hand.

import { once } from "node:events";
import { WebSocket, WebSocketServer } from "ws";

/** The kinds of message that each version added, by tag. */
const ADDED = [
  {
    up: "Hello Cancel More Routes Ping List Open Create Drop Write Search Scan Leakage ChangeHeader Rekey",
    down: "Failed Welcome Done Names Collection Written Step Labels Rows Leakage Staged",
  },
  {
    up: "Successors CatchUp Fetch Change Follow Put Lookup Admit ChangeMembers Deposit Pending Collect Fold Accept",
    down: "Missed Delta Taken Admitted Inbox Ahead",
  },
];

/** The kinds of message of a version of the protocol, by tag. */
export function kindsOf(version) {
  const going = (direction) => ADDED.slice(0, version).flatMap((added) => added[direction].split(" "));
  return { up: going("up"), down: going("down") };
}

export const KINDS = kindsOf(ADDED.length);

/** The offset that follows so many varints. */
export function afterVarints(bytes, offset, count) {
  for (let left = count; left > 0; offset++) if (bytes[offset] < 128) left--;
  return offset;
}

/** Splits a frame whose call id takes one byte. `message` starts with the tag. */
export function parse(direction, frame) {
  if (frame[0] > 127) throw new Error("too many calls on one connection");
  return { direction, id: frame[0], kind: KINDS[direction][frame[1]], message: frame.subarray(1) };
}

export const frameOf = (id, message) => Buffer.concat([Buffer.of(id), message]);

export async function dial(url) {
  const socket = new WebSocket(url, "pope.v1");
  await once(socket, "open");
  return socket;
}

/** A WebSocket server on loopback. */
export async function listen(onConnection) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 }).on("connection", onConnection);
  await once(server, "listening");
  return {
    url: `ws://127.0.0.1:${server.address().port}`,
    close() {
      for (const socket of server.clients) socket.terminate();
      server.close();
    },
  };
}

/** For `tap`: takes the features out of a Hello, so that the client speaks version 1 and sends no tree key. */
export function asVersion1({ kind, message }) {
  if (kind === "Hello") message[1] = 0;
}

/** Relays one client to a server. `see` gets each parsed frame, and may change its bytes. */
export async function tap(url, see) {
  const server = await dial(url);
  return listen((client) => {
    for (const [direction, from, to] of [
      ["up", client, server],
      ["down", server, client],
    ]) {
      from.on("message", (frame) => {
        see(parse(direction, frame));
        to.send(frame);
      });
      from.on("close", () => to.close());
    }
  });
}
