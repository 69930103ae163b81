// What sealing trees costs on the paper's workload: node bench/sealing.mjs [ROWS] [RUNS]
//
// Each run plays the workload twice on one build, with and without tree keys. Linux only.

import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocket } from "ws";
import { cpuSeconds, folderBytes, metric } from "../tests/support/watch.mjs";
import { onServer } from "./lib/contenders.mjs";
import { runPope } from "./lib/pope.mjs";
import { medians, report } from "./lib/report.mjs";
import { workload } from "./lib/workload.mjs";

const [rows = 1_000_000, runs = 5] = process.argv.slice(2).map(Number);
const work = workload({ rows });
const WELCOME = 1;

// A client sends no tree key to a server whose Welcome lists no features.
let keyless = false;
const { emit } = EventEmitter.prototype;
/**
 * @param {string | symbol} event
 * @param {unknown[]} values
 */
WebSocket.prototype.emit = function (event, ...values) {
  const data = event === "message" && keyless ? values[0] : undefined;
  const frame = data instanceof ArrayBuffer ? new Uint8Array(data) : data instanceof Uint8Array ? data : [];
  if (frame[0] === 1 && frame[1] === WELCOME) frame[2] = 0;
  return emit.call(this, event, ...values);
};

/** @param {boolean} sealed */
function measure(sealed) {
  keyless = !sealed;
  return onServer(async (server) => {
    const before = cpuSeconds(process.pid);
    const { seconds } = await runPope(server.url, work);
    const client = cpuSeconds(process.pid) - before;
    // The last checkpoint comes after the clock has stopped, and counts as CPU.
    while ((await metric(server, "unsaved_bytes")) > 0) await sleep(250);
    assert.equal(await metric(server, "clear_trees"), sealed ? 0 : 1);
    const cpu = cpuSeconds(server.pid);
    await server.stop();
    return { seconds, server: cpu, both: cpu + client, megabytes: folderBytes(server.data) / 1e6 };
  });
}

await measure(true);
let turn = 0;
const median = await medians(runs, async () => {
  const sealedFirst = turn++ % 2 === 0;
  const pair = [await measure(sealedFirst), await measure(!sealedFirst)];
  const [sealed, clear] = sealedFirst ? pair : pair.reverse();
  return {
    "clear: seconds": clear.seconds,
    "clear: CPU seconds of server and client": clear.both,
    "clear: CPU seconds of the server": clear.server,
    "sealed: CPU seconds of the server": sealed.server,
    "sealed, in % of clear: seconds": (100 * sealed.seconds) / clear.seconds,
    "sealed, in % of clear: CPU of server and client": (100 * sealed.both) / clear.both,
    "clear: MB of the data folder": clear.megabytes,
    "sealed: MB of the data folder": sealed.megabytes,
  };
});
for (const [what, figure] of Object.entries(median)) report(what, figure);
