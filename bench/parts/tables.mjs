// The parts whose figures go into the tables of docs/performance.md.

import assert from "node:assert/strict";
import fs from "node:fs";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { inRoot } from "../../scripts/lib/process.mjs";
import { folderBytes, peakMemory } from "../../tests/support/watch.mjs";
import { runBesideFloor } from "../lib/beside-floor.mjs";
import { inChromium } from "../lib/chromium.mjs";
import { inNode, inSqlite, natively, onServer } from "../lib/contenders.mjs";
import { floorSeconds } from "../lib/floor.mjs";
import { overLink } from "../lib/link.mjs";
import { openTable, runPope } from "../lib/pope.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";
import { digest, rowsBetween, workload } from "../lib/workload.mjs";

/** @typedef {import("../lib/report.mjs").Settings} Settings */

const ROWS = 1_000_000;
/** A number and 24 characters, encoded and padded to their size class. */
const PADDED_ROW_BYTES = 48;
const ROUND_TRIP_MS = 20;

/** The clients against SQLite and the cipher floor, taking turns. @param {Settings} settings */
export async function speed({ rows = ROWS, runs }) {
  const work = workload({ rows });
  const median = await medians(runs, async () => {
    const sqlite = await inSqlite(work);
    const node = await onServer(({ url }) => runBesideFloor(url, rows));
    const chromium = await inChromium("beside-floor.mjs", runBesideFloor, rows);
    const native = await onServer(({ url }) => natively(work, url));
    const each = Object.entries({ sqlite, node, chromium, native }).flatMap(([name, run]) => [
      [`${name} rate`, run.perSecond],
      [`${name} query`, (1000 * run.querySeconds) / work.queries.length],
      [`${name} to sqlite`, run.perSecond / sqlite.perSecond],
      ...("slowestMs" in run
        ? [
            [`${name} slowest`, run.slowestMs],
            [`${name} to median`, run.slowestMs / run.medianMs],
          ]
        : []),
      ...("floor" in run
        ? [
            [`${name} floor`, run.floor],
            [`${name} to floor`, run.seconds / run.floor],
          ]
        : []),
    ]);
    return /** @type {Record<string, number>} */ (Object.fromEntries(each));
  });
  for (const name of ["sqlite", "node", "chromium", "native"]) {
    report(`${name}: operations a second`, median[`${name} rate`]);
    report(`${name}: ms a query`, median[`${name} query`]);
    if (name !== "sqlite") report(`${name}: times SQLite's rate`, median[`${name} to sqlite`]);
    if (`${name} slowest` in median) {
      report(`${name}: ms of the slowest query after the first`, median[`${name} slowest`]);
      report(`${name}: that query, times the median`, median[`${name} to median`]);
    }
    if (!(`${name} floor` in median)) continue;
    report(`${name}: seconds of the cipher floor`, median[`${name} floor`]);
    report(`${name}: times the floor's time`, median[`${name} to floor`]);
  }
}

/** What does not depend on the machine. @param {Settings} settings */
export async function counts({ rows = ROWS }) {
  const uniform = workload({ rows });
  await onServer(async (server) => {
    const run = await runPope(server.url, uniform);
    report("uniform: rounds a query", run.roundsPerQuery);
    report("uniform: labels an operation", run.labelsPerOperation);
    report("uniform: bytes up an operation", run.bytesSent / run.operations);
    report("uniform: bytes down an operation", run.bytesReceived / run.operations);
    await server.stop();
    const overhead = folderBytes(server.data) / rows - PADDED_ROW_BYTES;
    report("uniform: bytes of disk a row, beyond its padded contents", overhead);
  });
  const uncached = await inNode(uniform, { pivotCache: 0 });
  report("uniform, no pivot cache: rounds a query", uncached.roundsPerQuery);
  report("uniform, no pivot cache: labels an operation", uncached.labelsPerOperation);
  for (const pattern of /** @type {const} */ (["bunched", "repeated"])) {
    const run = await inNode(workload({ rows, pattern }));
    report(`${pattern}: rounds a query`, run.roundsPerQuery);
    report(`${pattern}: labels an operation`, run.labelsPerOperation);
  }
  await onServer(async ({ url }) => {
    const { db, table, spent, ask } = await loaded(url, rows);
    await ask(table.query);
    spent.queryRounds = 0;
    await ask(table.query);
    report("Rounds of a repeated query with no new rows", spent.queryRounds);
    await db.close();
  });
  report("kB of the .wasm, gzipped", gzipSync(fs.readFileSync(inRoot("dist/pope.wasm")), { level: 9 }).length / 1000);
}

/** The first query on unsorted rows, against opening their labels and against downloading them. @param {Settings} _ */
export async function first({ rows = ROWS, runs }) {
  let meanBytes = 0;
  const median = await medians(runs, () =>
    onServer(async ({ url }) => {
      const { db, collection, table, ask, insertSeconds } = await loaded(url, rows);
      /** @param {import("../lib/workload.mjs").Table["query"]} query */
      async function cost(query) {
        const [before, delays] = [db.stats().bytesReceived, monitorEventLoopDelay({ resolution: 1 })];
        delays.enable();
        const seconds = await secondsOf(() => ask(query));
        delays.disable();
        return [seconds, (db.stats().bytesReceived - before) / rows, delays.max / 1e6];
      }
      // Let the server finish with the insert.
      await sleep(1000);
      const [seconds, bytes, stall] = await cost(table.query);
      const [download, downloadBytes, downloadStall] = await cost(async (gte, lt) => {
        const all = collection.scan().filter(({ label }) => Number(label) >= gte && Number(label) < lt);
        return /** @type {import("../lib/workload.mjs").Row[]} */ (await all.toArray()).sort(
          (a, b) => a.label - b.label,
        );
      });
      await db.close();
      meanBytes += bytes / runs;
      const toFloor = seconds / (await floorSeconds({ labels: rows }));
      const longest = Math.max(stall, downloadStall);
      return { insertSeconds, seconds, toFloor, download, downloadBytes, toFirst: download / seconds, longest };
    }),
  );
  report("Seconds to insert all rows in one call", median.insertSeconds);
  report("First query: seconds", median.seconds);
  report("First query: times the time to open the labels", median.toFloor);
  report("First query: mean bytes down a row", meanBytes);
  report("Downloading and decrypting everything: seconds", median.download);
  report("Downloading and decrypting everything: times the first query's", median.toFirst);
  report("Downloading and decrypting everything: bytes down a row", median.downloadBytes);
  report("Longest wait of the event loop in either, ms", median.longest);
}

/** As many queries as rows, which is the last point of the plot of `queries`. @param {Settings} settings */
export async function equal({ rows = 10_000, runs }) {
  const work = workload({ rows, queries: rows });
  const median = await medians(runs, async () => {
    const [sqlite, node] = [(await inSqlite(work)).perSecond, (await inNode(work)).perSecond];
    return { sqlite, node, share: node / sqlite };
  });
  report("sqlite: operations a second", median.sqlite);
  report("node: operations a second", median.node);
  report("node: share of SQLite's rate", median.share);
}

/** Whether the rounds that the client counts are the round trips that it waits for. @param {Settings} settings */
export async function latency({ rows = ROWS }) {
  const work = workload({ rows });
  /**
   * @template T
   * @param {(url: string) => Promise<T>} measure
   */
  const nearAndFar = async (measure) => [
    await onServer(({ url }) => measure(url)),
    await onServer(({ url }) => overLink(url, { roundTrip: ROUND_TRIP_MS }, measure)),
  ];
  const [near, far] = await nearAndFar((url) => runPope(url, work));
  const added = 1000 * (far.querySeconds - near.querySeconds);
  report(`ms that a round trip of ${ROUND_TRIP_MS} ms adds to a query`, added / work.queries.length);
  report(`Rounds a query × ${ROUND_TRIP_MS} ms`, far.roundsPerQuery * ROUND_TRIP_MS);
  report("Difference, in percent", 100 * Math.abs(added / (far.queryRounds * ROUND_TRIP_MS) - 1));

  const [nearBulk, farBulk] = await nearAndFar(async (url) => {
    const { db, insertSeconds, spent } = await loaded(url, rows);
    const batches = Math.ceil(db.stats().bytesSent / 2 ** 20);
    await db.close();
    return { insertSeconds, batches, rounds: spent.insertRounds };
  });
  report("Bulk insert: MiB sent, at about one for each batch", farBulk.batches);
  report("Bulk insert: rounds", farBulk.rounds);
  report("Bulk insert: round trips added", (1000 * (farBulk.insertSeconds - nearBulk.insertSeconds)) / ROUND_TRIP_MS);
}

/** The paper's largest size, which needs 20 GB of disk. @param {Settings} settings */
export async function huge({ rows = 100 * ROWS }) {
  const work = workload({ rows });
  await onServer(async (server) => {
    const run = await natively(work, server.url);
    report("Seconds", run.seconds);
    report("Operations a second", run.perSecond);
    report("Rounds a query", run.roundsPerQuery);
    report("Labels an operation", run.labelsPerOperation);
    report("Client's peak memory, MiB", run.peakMemory / 2 ** 20);
    report("Server's peak memory, MiB", peakMemory(server.pid) / 2 ** 20);
    await server.stop();
    report("Disk, GB", folderBytes(server.data) / 1e9);
  });
}

/**
 * Inserts rows in one call. `ask` then puts one question of 100 rows, and checks its answer.
 * @param {string} url
 * @param {number} rows
 */
async function loaded(url, rows) {
  const work = workload({ rows, pattern: "repeated", queries: 1 });
  const all = rowsBetween(work.data, 0, rows);
  const [{ gte, lt }] = work.queries;
  const expected = digest(all.filter(({ label }) => label >= gte && label < lt).sort((a, b) => a.label - b.label));
  const opened = await openTable(url, work);
  const insertSeconds = await secondsOf(async () => opened.table.insert(all.splice(0)));
  /** @param {import("../lib/workload.mjs").Table["query"]} query */
  const ask = async (query) => assert.equal(digest(await query(gte, lt)), expected);
  return { ...opened, insertSeconds, ask };
}
