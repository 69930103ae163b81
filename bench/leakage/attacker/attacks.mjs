// What the thief of a folder and the watcher of a socket have in common.
//
// Nothing here imports the package or the rest of the benchmark. It gets a data folder or frames, and a prior.

import { guess, oddsBySize } from "./prior.mjs";
import { ranksOfGroups } from "./ranks.mjs";

/**
 * @typedef {{ labels: string[], sizes: number[] }} Log Each row's sealed label and sealed bytes, in order of arrival.
 * @typedef {(sizeOdds: Map<number, Float64Array>) => Iterable<import("./prior.mjs").Belief>} Attack
 * @typedef {{ labels: string[], guesses: Record<string, Float64Array> }} Guesses Each attack's value for each label.
 */

/**
 * Runs these attacks, and those that need only the log.
 * @param {Log} log
 * @param {import("./prior.mjs").Prior} prior
 * @param {Record<string, Attack>} attacks
 * @returns {Guesses}
 */
export function runAttacks({ labels, sizes }, prior, attacks) {
  const sizeOdds = oddsBySize(prior, sizes);
  const arrivals = labels.map((_, row) => [row]);
  /** @type {Record<string, Attack>} */
  const all = {
    "no order": () => ranksOfGroups([], labels.length),
    ...bothWays("arrival", arrivals, labels.length),
    ...attacks,
  };
  const guesses = Object.entries(all).map(([name, attack]) => [name, guess(attack(sizeOdds), prior, sizes, sizeOdds)]);
  return { labels, guesses: Object.fromEntries(guesses) };
}

/**
 * Two attacks: one takes the groups to ascend, and the other to descend.
 * @param {string} name
 * @param {number[][]} groups
 * @param {number} rows
 * @returns {Record<string, Attack>}
 */
export function bothWays(name, groups, rows) {
  if (groups.length === 0) return {};
  return {
    [name]: () => ranksOfGroups(groups, rows),
    [`${name}, reversed`]: () => ranksOfGroups(groups.toReversed(), rows),
  };
}
