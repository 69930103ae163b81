// Streams every flight in order of delay, and reports the memory that it took. main.mjs runs this.

import assert from "node:assert/strict";
import fs from "node:fs";
import { connect, Key } from "pope-wasm";

const db = await connect(process.env.POPE_URL ?? "", { key: await Key.parse(process.env.POPE_KEY ?? "") });
const flights = await db.collection("flights");

const start = performance.now();
let [rows, sum, previous] = [0, 0, -Infinity];
for await (const flight of flights.where("delay", {})) {
  const delay = Number(flight.delay);
  assert.ok(delay >= previous);
  previous = delay;
  rows++;
  sum += delay;
}
await db.close();

// On Linux, `maxRSS` starts at that of the parent process.
const status = process.platform === "linux" ? fs.readFileSync("/proc/self/status", "utf8") : "";
const peakKiB = Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? process.resourceUsage().maxRSS);
console.log(
  JSON.stringify({ rows, sum, seconds: (performance.now() - start) / 1000, peakMiB: Math.round(peakKiB / 1024) }),
);
