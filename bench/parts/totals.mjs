// A total inside the WebAssembly, against the loop that an application would otherwise write.

import assert from "node:assert/strict";
import { onServer } from "../lib/contenders.mjs";
import { openTable } from "../lib/pope.mjs";
import { medians, report, secondsOf } from "../lib/report.mjs";
import { rowsBetween, SYNTHETIC } from "../lib/workload.mjs";

/** @param {import("../lib/report.mjs").Settings} settings */
export async function totals({ rows = 1_000_000, runs }) {
  const median = await onServer(async ({ url }) => {
    const { db, collection, table } = await openTable(url, { fanout: 32, data: SYNTHETIC });
    const all = rowsBetween(SYNTHETIC, 0, rows);
    const expected = Number(all.reduce((sum, { label }) => sum + BigInt(label), 0n));
    await table.insert(all.splice(0));
    const figures = await medians(runs, async () => {
      const sum = await secondsOf(async () => assert.equal(await collection.scan().sum("label"), expected));
      const loop = await secondsOf(async () => {
        let total = 0;
        for await (const { label } of collection.scan()) total += Number(label);
        // Unlike `sum`, the loop rounds at each step.
        assert.ok(Math.abs(total / expected - 1) < 1e-9);
      });
      return { sum, gain: loop / sum };
    });
    await db.close();
    return figures;
  });
  report("The sum of a scan: seconds", median.sum);
  report("The sum of a scan: times the speed of a for await loop", median.gain);
}
