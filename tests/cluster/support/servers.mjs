// Several servers, their clients, and a proxy before them.

import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { connect } from "pope-wasm";
import { startServer } from "../../support/server.mjs";

export const FIELDS = { n: { type: "number", index: true }, id: { type: "number" }, text: { type: "text" } };

/** Rows with distinct ids, whose `n` is scattered below 10,007. */
export const rowsOf = (from, count, text = "") =>
  Array.from({ length: count }, (_, at) => ({ n: ((from + at) * 7919) % 10_007, id: from + at, text }));

export const idsOf = (rows) => rows.map((row) => row.id).sort((a, b) => a - b);

/** Checks a range query and a count against these rows. */
export async function agrees(collection, rows, gte = 0, lt = Infinity) {
  const query = collection.where("n", lt === Infinity ? { gte } : { gte, lt });
  const expected = idsOf(rows.filter(({ n }) => n >= gte && n < lt));
  assert.deepEqual(idsOf(await query.toArray()), expected);
  assert.equal(await query.count(), expected.length);
}

/** Servers that start at once, and end with the test. */
export async function startServers(t, count, env) {
  const servers = await Promise.all(Array.from({ length: count }, () => startServer({ env })));
  t.after(() => Promise.all(servers.map((server) => server.kill())));
  return servers;
}

/** The collection of this name, on a connection of its own that closes with the test. */
export async function open(t, { url }, key, name = "rows", options = {}) {
  const db = await connect(url, { key, ...options });
  t.after(() => db.close());
  return Object.assign(await db.collection(name, { fields: FIELDS }), { db });
}

export const readiness = async (server) => (await fetch(`${server.httpUrl}/readyz`)).status;

/** A proxy that gives each new connection to the next server. */
export async function startBalancer(t, servers) {
  const sockets = new Set();
  let turn = 0;
  const listener = net.createServer({ noDelay: true }, (client) => {
    const { port } = new URL(servers[turn++ % servers.length].url);
    const server = net.connect({ host: "127.0.0.1", port: Number(port), noDelay: true });
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      sockets.add(from);
      from.on("error", () => to.destroy()).on("close", () => sockets.delete(from));
      from.pipe(to);
    }
  });
  const cut = () => sockets.forEach((socket) => socket.destroy());
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => (cut(), listener.close()));
  return { url: `ws://127.0.0.1:${listener.address().port}`, cut };
}
