// Where each chain of fetches lies, and which way round. Every place is weighed by how well the chain's fetches and row
// sizes fit the prior there.

import { BINS, spread } from "./prior.mjs";

/**
 * @typedef {{ size: number, sample: number[] }} Fetch Some of its rows, which are enough to find its middle.
 * @typedef {{ rows: number[], from: number, to: number }} Block Its ends are ranks from the start of its chain.
 * @typedef {{ blocks: Block[], length: number, fetches: { middle: number, size: number }[] }} Chain
 */

/** The ranks are cut into this many cells, and a chain may start at any. */
const CELLS = 400;
const BALANCING_ROUNDS = 20;

/**
 * @param {number[][][]} lists Each chain's blocks of rows.
 * @param {Fetch[]} fetches
 * @param {import("./prior.mjs").Prior} prior
 * @param {number[]} sizes
 * @param {Map<number, Float64Array>} sizeOdds
 * @returns {Generator<import("./prior.mjs").Belief>}
 */
export function* placeChains(lists, fetches, prior, sizes, sizeOdds) {
  const { chains, loose } = measure(lists, fetches, sizes.length);
  const habits = habitsOf(prior, sizes.length);
  const logOdds = new Map([...sizeOdds].map(([size, odds]) => [size, odds.map(Math.log)]));
  const placesOf = chains.map((chain) => weighPlaces(chain, habits, fetches.length, sizes, logOdds));

  // Chains cannot overlap, and leave no gaps but for the loose rows. So a cell that is too full is made less inviting.
  const appeal = new Float64Array(CELLS);
  const untouched = habits.cover.map((share) => -fetches.length * share * trust(fetches.length * share));
  const looseWeights = () => normalized(Array.from(appeal, (own, cell) => own + untouched[cell]));
  const weighed = () => {
    const before = [0];
    for (const own of appeal) before.push(before[before.length - 1] + own);
    return placesOf.map((places) =>
      normalized(places.map(({ first, end, score }) => score + (before[end] - before[first]) / (end - first))),
    );
  };
  for (let round = 0; round < BALANCING_ROUNDS; round++) {
    const full = Float64Array.from(looseWeights(), (weight) => (weight * CELLS * loose.length) / sizes.length);
    const steps = new Float64Array(CELLS + 1);
    for (const [chain, weights] of weighed().entries()) {
      for (const [at, { first, end }] of placesOf[chain].entries()) {
        const height = (weights[at] * chains[chain].length * CELLS) / (end - first);
        steps[first] += height;
        steps[end] -= height;
      }
    }
    for (let cell = 0, height = 0; cell < CELLS; cell++) {
      height += steps[cell];
      appeal[cell] -= Math.log(Math.max(0.1, full[cell] + height));
    }
  }

  for (const [chain, weights] of weighed().entries()) {
    const likely = placesOf[chain]
      .map(({ rankOf }, at) => ({ rankOf, weight: weights[at] }))
      .filter(({ weight }) => weight > 1e-5);
    for (const { rows, from, to } of chains[chain].blocks) {
      const ends = likely.map(({ rankOf }) => [rankOf(from), rankOf(to)]);
      yield { rows, spans: ends.map(([a, b], at) => [Math.min(a, b), Math.max(a, b), likely[at].weight]) };
    }
  }
  yield { rows: loose, spans: looseWeights().map((weight, cell) => [cell / CELLS, (cell + 1) / CELLS, weight]) };
}

/**
 * Every place and direction that a chain could have, with the logarithm of how well it fits there.
 * @param {Chain} chain
 * @param {ReturnType<typeof habitsOf>} habits
 * @param {number} seen How many fetches there were in all.
 * @param {number[]} sizes
 * @param {Map<number, Float64Array>} logOdds
 */
function weighPlaces({ blocks, length, fetches }, habits, seen, sizes, logOdds) {
  const mixes = blocks.map(({ rows }) =>
    [...logOdds].map(([size, odds]) => ({ odds, count: rows.filter((row) => sizes[row] === size).length })),
  );
  const steps = Math.ceil((1 - length) * CELLS);
  return Array.from({ length: steps + 1 }, (_, step) => steps && (step * (1 - length)) / steps).flatMap((start) => {
    const first = Math.min(CELLS - 1, Math.round(start * CELLS));
    const end = Math.max(first + 1, Math.round((start + length) * CELLS));
    // Fetches arrive as a Poisson process, so those that did not come count too.
    const expected = (seen * sum(habits.anySize.subarray(first, end)) * length * CELLS) / (end - first);
    return [false, true].map((reversed) => {
      const rankOf = (/** @type {number} */ offset) => start + (reversed ? length - offset : offset);
      let [fit, sizeFit] = [-expected, 0];
      for (const { middle, size } of fetches) fit += habits.logRate(size)[binOf(rankOf(middle), CELLS)];
      for (const [at, { from, to }] of blocks.entries()) {
        for (const { odds, count } of mixes[at]) sizeFit += count * odds[binOf(rankOf((from + to) / 2), BINS)];
      }
      const score = fit * trust(fetches.length) + sizeFit * trust(length * sizes.length);
      return { first, end, rankOf, score };
    });
  });
}

/** Turns logarithms of weights into weights that sum to 1. @param {number[]} scores */
function normalized(scores) {
  const most = Math.max(...scores);
  const weights = scores.map((score) => Math.exp(score - most));
  const total = sum(weights);
  return weights.map((weight) => weight / total);
}

/**
 * Finds how far along its chain each block and fetch is, and joins blocks that are finer than the prior's bins.
 * @param {number[][][]} lists
 * @param {Fetch[]} fetches
 * @param {number} rows
 */
function measure(lists, fetches, rows) {
  const fetched = new Set(fetches.map(({ sample }) => sample[0]));
  const [offsets, chainOf] = [new Float64Array(rows), new Int32Array(rows)];
  /** @type {Chain[]} */
  const chains = [];
  const loose = [];
  for (const list of lists) {
    if (list.length === 1 && list[0].length === 1 && !fetched.has(list[0][0])) {
      loose.push(list[0][0]);
      continue;
    }
    /** @type {Block[]} */
    const blocks = [];
    let placed = 0;
    for (const block of list) {
      const [from, to, last] = [placed / rows, (placed + block.length) / rows, blocks.at(-1)];
      if (last && to - last.from <= 1 / BINS) Object.assign(last, { rows: last.rows.concat(block), to });
      else blocks.push({ rows: block, from, to });
      for (const row of block) [offsets[row], chainOf[row]] = [(from + to) / 2, chains.length];
      placed += block.length;
    }
    chains.push({ blocks, length: placed / rows, fetches: [] });
  }
  for (const { size, sample } of fetches) {
    chains[chainOf[sample[0]]].fetches.push({ size, middle: sum(sample.map((row) => offsets[row])) / sample.length });
  }
  return { chains, loose };
}

/**
 * How often a fetch covers each cell, and how often one of a given size has its middle there. The second is blurred, to
 * allow for the prior's errors.
 * @param {import("./prior.mjs").Prior} prior
 * @param {number} rows
 */
function habitsOf({ fetches }, rows) {
  const gradeOf = (/** @type {number} */ size) => Math.round(4 * Math.log2(size + 1));
  /** @param {(grade: number) => number} weightOf */
  function rates(weightOf) {
    /** @type {import("./prior.mjs").Span[]} */
    const spans = fetches.flatMap(([from, to]) => {
      const [middle, weight] = [(from + to) / 2, weightOf(gradeOf((to - from) * rows)) / fetches.length];
      /** @type {import("./prior.mjs").Span[]} */
      const blurred = [0.005, 0.02].map((reach) => [middle - reach, middle + reach, 0.48 * weight]);
      return weight > 0 ? [...blurred, [0, 1, 0.04 * weight]] : [];
    });
    return spread([...spans, [0, 1, 1e-4]], CELLS);
  }
  /** @type {Float64Array[]} */
  const byGrade = [];
  return {
    anySize: rates(() => 1),
    cover: spread(
      fetches.map(([from, to]) => [from, to, ((to - from) * CELLS) / fetches.length]),
      CELLS,
    ),
    logRate(/** @type {number} */ size) {
      const grade = gradeOf(size);
      return (byGrade[grade] ??= rates((other) => [0.5, 0.25][Math.abs(other - grade)] ?? 0).map(Math.log));
    },
  };
}

/**
 * Neighbours share the prior's errors, so beyond 100 observations their evidence grows only with the square root.
 * @param {number} observations
 */
function trust(observations) {
  return Math.min(1, Math.sqrt(100 / observations));
}

/**
 * @param {number} rank
 * @param {number} count
 */
function binOf(rank, count) {
  return Math.max(0, Math.min(count - 1, Math.floor(rank * count)));
}

/** @param {Iterable<number>} terms */
function sum(terms) {
  let total = 0;
  for (const term of terms) total += term;
  return total;
}
