// node bench/import.mjs [FILE COLUMN]
//
// Times the whole `pope import` process against `insertMany` on the same rows, already parsed and in
// memory. Without arguments, the file is 3,000,000 synthetic flights.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { connect, Key } from "pope-wasm";
import { fieldsOf, inspect, readRows } from "pope-wasm/csv";
import { startServer, tempFolder } from "../tests/support/server.mjs";

const ROWS = 3_000_000;
const ROUNDS = 7;

const CLI = fileURLToPath(new URL("../dist/cli.js", import.meta.url));
// Linux carries a parent's peak over into its child's `maxRSS`, and the parent here holds every row.
const REPORT_PEAK = `
  import fs from "node:fs";
  process.on("exit", () => {
    const own = process.platform === "linux" && /VmHWM:\\s*(\\d+)/.exec(fs.readFileSync("/proc/self/status", "utf8"));
    fs.writeSync(1, String(own ? own[1] : process.resourceUsage().maxRSS));
  });`;

function writeFlights() {
  const file = path.join(tempFolder(), "flights.csv");
  const airports = ["ATL", "ORD", "DFW", "LAX", "PHX", "STL", "DTW", "MSP", "LAS", "DEN", "IAH", "SFO"];
  let seed = 1;
  /** @param {number} limit */
  const below = (limit) => (seed = (seed * 48_271) % 2_147_483_647) % limit;
  fs.writeFileSync(file, "date,delay,distance,origin,destination\n");
  for (let start = 0; start < ROWS; start += 10_000) {
    const lines = Array.from({ length: 10_000 }, (_, at) => {
      const date = new Date(Date.UTC(2001, 0, 1) + (start + at) * 5000).toISOString();
      return `${date},${below(900) - 60},${50 + below(2800)},${airports[below(12)]},${airports[below(12)]}\n`;
    });
    fs.appendFileSync(file, lines.join(""));
  }
  return file;
}

const [file = writeFlights(), column = "delay"] = process.argv.slice(2);
const source = await fs.openAsBlob(file);
const inspection = await inspect(source);
/** @type {object[]} */
const rows = [];
for await (const row of readRows(source, inspection)) rows.push(row);

const server = await startServer();
const key = await Key.generate();
const db = await connect(server.url, { key });

async function timeInsertMany() {
  const collection = await db.collection("direct", { fields: fieldsOf(inspection, [column]) });
  const start = performance.now();
  await collection.insertMany(rows);
  const seconds = (performance.now() - start) / 1000;
  await checkAndDrop("direct");
  return seconds;
}

async function timeImport() {
  const hook = `data:text/javascript,${encodeURIComponent(REPORT_PEAK)}`;
  const args = ["--import", hook, CLI, "import", file, "--collection", "imported", "--index", column];
  const start = performance.now();
  const child = spawn(process.execPath, args, { env: { POPE_URL: server.url, POPE_KEY: key.export() } });
  const [peakKib, log, [status]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
  const seconds = (performance.now() - start) / 1000;
  if (status !== 0) throw new Error(`pope import failed:\n${log}`);
  await checkAndDrop("imported");
  return { seconds, mib: Number(peakKib) / 1024 };
}

/** @param {string} name */
async function checkAndDrop(name) {
  const held = await (await db.collection(name)).count();
  if (held !== rows.length) throw new Error(`${name} holds ${held} rows of ${rows.length}`);
  await db.drop(name);
}

console.log(`${rows.length} rows, ${(source.size / 2 ** 20).toFixed(0)} MiB`);
const ratios = [];
let peak = 0;
for (let round = 0; round < ROUNDS; round++) {
  const direct = await timeInsertMany();
  const { seconds, mib } = await timeImport();
  console.log(`insertMany ${direct.toFixed(1)} s, pope import ${seconds.toFixed(1)} s in ${mib.toFixed(0)} MiB`);
  ratios.push(direct / seconds);
  peak = Math.max(peak, mib);
}
await db.close();
await server.stop();

const ratio = ratios.sort((a, b) => a - b)[ROUNDS >> 1];
const spread = `${ratios[0].toFixed(2)} to ${ratios[ROUNDS - 1].toFixed(2)}`;
console.log(`median speed: ${ratio.toFixed(2)} of insertMany's, from ${spread}`);
console.log(`peak memory: ${peak.toFixed(0)} MiB`);
