import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { connect, Key, PopeError } from "pope-wasm";
import { root } from "../../scripts/lib/process.mjs";
import { startServer } from "../support/server.mjs";

export const NUMBERS = { n: { type: "number", index: true } };

let shared;
let names = 0;

/** One server for all of a file's tests. */
export const sharedServer = () => (shared ??= startServer());

export const freshName = () => `c${++names}`;

/** A connection that closes with the test, by default to the shared server and under a new key. */
export async function open(t, { url, ...options } = {}) {
  const secret = "key" in options || "passphrase" in options ? {} : { key: await Key.generate() };
  const db = await connect(url ?? (await sharedServer()).url, { ...secret, ...options });
  t.after(() => db.close());
  return db;
}

/** A new collection with these rows, on a connection of its own. */
export async function filled(t, fields, rows, { fanout, ...options } = {}) {
  const db = await open(t, options);
  const collection = await db.collection(freshName(), { fields, fanout });
  await collection.insertMany(rows);
  return { db, collection };
}

export const range = (length) => Array.from({ length }, (_, index) => index);
export const numbered = (length) => range(length).map((n) => ({ n }));
export const column = async (query, name) => (await query.toArray()).map((row) => row[name]);

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

export async function allPages(query, size) {
  const rows = [];
  let after;
  do {
    const page = await query.page({ size, after });
    assert.ok("next" in page ? page.rows.length === size : page.rows.length <= size);
    assert.ok(page.rows.length > 0 || after === undefined, "no page leads to an empty one");
    rows.push(...page.rows);
    after = page.next;
  } while (after !== undefined);
  return rows;
}

/** Gives the error that `attempt` throws or rejects with, which must have this code. */
export async function fails(code, attempt, message = /./) {
  let failure;
  await assert.rejects(
    async () => attempt(),
    (error) => {
      assert.ok(error instanceof PopeError, `${String(attempt)} gave ${error?.stack}`);
      assert.equal(error.code, code, error.message);
      assert.match(error.message, message);
      failure = error;
      return true;
    },
    String(attempt),
  );
  return failure;
}

export async function eventually(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    assert.ok(tries < 1500, `still false: ${String(condition)}`);
    await sleep(20);
  }
}

/** Seeded whole numbers below a limit. */
export function dice(seed) {
  let state = BigInt(seed);
  return (limit) => {
    state = BigInt.asUintN(64, state * 6364136223846793005n + 1442695040888963407n);
    return Number(state >> 33n) % limit;
  };
}

/** Runs Node in the checkout until it ends by itself, and gives what it printed. */
export async function runNode(args, env = {}) {
  const options = { cwd: root, env: { ...process.env, ...env }, timeout: 120_000 };
  try {
    return (await promisify(execFile)(process.execPath, args, options)).stdout.trim();
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error });
  }
}

export const runModule = (source, env) => runNode(["--input-type=module", "--eval", source], env);

/** A TCP relay to a server, which records both directions and can go silent. */
export async function relay(t, url) {
  const sockets = new Set();
  const wire = { up: [], down: [], silent: false, cut: () => sockets.forEach((socket) => socket.destroy()) };
  const listener = net.createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    const server = net.connect({ port: Number(new URL(url).port), host: "127.0.0.1", noDelay: true });
    for (const [from, to, log] of [
      [client, server, wire.up],
      [server, client, wire.down],
    ]) {
      sockets.add(from);
      from.on("data", (chunk) => wire.silent || (log.push(chunk), to.write(chunk)));
      from.on("end", () => wire.silent || to.end());
      from.on("error", () => to.destroy());
    }
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => (wire.cut(), listener.close()));
  return Object.assign(wire, { url: `ws://127.0.0.1:${listener.address().port}` });
}
