// A thread that reports how much WebAssembly's memory grows for the first local index, and for each further one.

import assert from "node:assert/strict";
import { parentPort, workerData } from "node:worker_threads";
import { connect, Key } from "pope-wasm";
import { wasmMemoryBytes } from "../../tests/support/memory.mjs";

const FURTHER = 3;

const { url, key, rows } = /** @type {{ url: string, key: string, rows: number }} */ (workerData);
const options = { key: await Key.parse(key) };
const connections = await Promise.all(Array.from({ length: 1 + FURTHER }, () => connect(url, options)));
const sizes = [wasmMemoryBytes()];
for (const db of connections) {
  assert.equal(await (await db.collection("bench")).where("label", { gte: 0 }).count(), rows);
  sizes.push(wasmMemoryBytes());
}
await Promise.all(connections.map((db) => db.close()));
parentPort?.postMessage({ first: sizes[1] - sizes[0], further: (sizes[1 + FURTHER] - sizes[1]) / FURTHER });
