// All rows in one call, and then one query. It runs in Node and in a page.

import { runPope } from "./pope.mjs";
import { workload } from "./workload.mjs";

/** @param {number} rows */
export const bulkWorkload = (rows) => workload({ rows, pattern: "bunched", queries: 1 });

/**
 * @param {string} url
 * @param {number} rows
 * @param {number} workers
 */
export function runBulk(url, rows, workers) {
  const options = { name: "bulk", ...(workers > 0 && { workers }) };
  return runPope(url, bulkWorkload(rows), options);
}
