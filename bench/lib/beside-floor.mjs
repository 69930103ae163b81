// A run of the package and then of its cipher floor, in the same engine. It runs in Node and in a page.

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
