// A run of the package and then of its cipher floor, in the same engine. This is also all that a page loads.

import { floorSeconds } from "./floor.mjs";
import { runPope } from "./pope.mjs";
import { workload } from "./workload.mjs";

/**
 * @param {string} url
 * @param {number} rows
 */
export async function runBesideFloor(url, rows) {
  const work = workload({ rows });
  const run = await runPope(url, work);
  return { ...run, floor: await floorSeconds({ sealed: rows, labels: run.labels, opened: work.answerRows }) };
}
