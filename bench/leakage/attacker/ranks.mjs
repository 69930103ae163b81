// From a partial order to ranks.

import { BINS } from "./prior.mjs";

/**
 * Each row lies somewhere from one place to another, inclusive, on a line of places. Its rank is then above those of
 * the rows that end before it starts, and below those that start after it ends.
 * @param {[first: number, last: number][]} places For each row.
 * @returns {Iterable<import("./prior.mjs").Belief>}
 */
export function ranksOf(places) {
  const count = places.reduce((most, [, last]) => Math.max(most, last), 0) + 2;
  const [ended, started] = [new Float64Array(count), new Float64Array(count)];
  for (const [first, last] of places) {
    started[first + 1]++;
    ended[last + 1]++;
  }
  for (let place = 1; place < count; place++) {
    started[place] += started[place - 1];
    ended[place] += ended[place - 1];
  }
  /** @type {Map<number, import("./prior.mjs").Belief>} */
  const alike = new Map();
  for (const [row, [first, last]] of places.entries()) {
    const [from, to] = [ended[first] / places.length, started[last + 1] / places.length];
    const key = Math.round(from * BINS) * (BINS + 1) + Math.round(to * BINS);
    const belief = alike.get(key) ?? { rows: [], spans: [[from, to, 1]] };
    belief.rows.push(row);
    alike.set(key, belief);
  }
  return alike.values();
}

/**
 * Takes some groups of rows to ascend. The other rows could be anywhere.
 * @param {number[][]} groups
 * @param {number} rows
 */
export function ranksOfGroups(groups, rows) {
  /** @type {[number, number][]} */
  const places = Array(rows).fill([0, groups.length]);
  for (const [place, group] of groups.entries()) for (const row of group) places[row] = [place, place];
  return ranksOf(places);
}
