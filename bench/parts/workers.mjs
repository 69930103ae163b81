// A bulk insert and its first query, with and without helper threads, beside unencrypted SQLite.

import { bulkWorkload, runBulk } from "../lib/bulk.mjs";
import { inChromium } from "../lib/chromium.mjs";
import { inSqlite, onServer } from "../lib/contenders.mjs";
import { medians, report } from "../lib/report.mjs";

/** Each of the others is compared with the first. */
const WORKERS = [0, 1, 2];

/** @param {import("../lib/report.mjs").Settings} settings */
export async function workers({ rows = 1_000_000, runs }) {
  /** @type {Record<string, (workers: number) => ReturnType<typeof runBulk>>} */
  const hosts = {
    node: (workers) => onServer(({ url }) => runBulk(url, rows, workers)),
    chromium: (workers) => inChromium("bulk.mjs", runBulk, rows, workers),
  };
  // Each Chromium is new. Node is not, and its first run alone would pay for optimising the code.
  await hosts.node(0);
  const median = await medians(runs, async () => {
    const sqlite = inCalls(await inSqlite(bulkWorkload(rows)));
    /** @type {Record<string, number>} */
    const figures = { "sqlite: seconds": sqlite };
    for (const [host, run] of Object.entries(hosts)) {
      let alone;
      for (const workers of WORKERS) {
        const [name, times] = [`${host}, workers: ${workers}`, await run(workers)];
        alone ??= inCalls(times);
        figures[`${name}: seconds of the insert`] = times.insertSeconds;
        figures[`${name}: seconds of the first query`] = times.querySeconds;
        figures[`${name}: both, times the speed of SQLite`] = sqlite / inCalls(times);
        if (workers > 0) figures[`${name}: both, times the speed with no workers`] = alone / inCalls(times);
      }
    }
    return figures;
  });
  for (const [what, figure] of Object.entries(median)) report(what, figure);
}

/** The seconds of a run, less those of making its rows. @param {{ insertSeconds: number, querySeconds: number }} run */
function inCalls({ insertSeconds, querySeconds }) {
  return insertSeconds + querySeconds;
}
