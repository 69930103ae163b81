// Medians, and figures beside their targets.

/** @typedef {{ rows?: number, runs: number, images: string }} Settings What the command line chose. */

/**
 * Runs `measure` so many times, and gives the median of each figure. A ratio is so taken within a run.
 * @template {Record<string, number>} Figures
 * @param {number} runs
 * @param {() => Promise<Figures>} measure
 */
export async function medians(runs, measure) {
  /** @type {Figures[]} */
  const all = [];
  while (all.length < runs) all.push(await measure());
  const median = (/** @type {string} */ name) => {
    const sorted = all.map((figures) => figures[name]).sort((a, b) => a - b);
    return (sorted[(runs - 1) >> 1] + sorted[runs >> 1]) / 2;
  };
  return /** @type {Figures} */ (Object.fromEntries(Object.keys(all[0]).map((name) => [name, median(name)])));
}

/** @param {() => Promise<unknown>} work */
export async function secondsOf(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** Three significant digits. @param {number} figure */
export function rounded(figure) {
  return figure.toLocaleString("en", { maximumSignificantDigits: 3 });
}

/**
 * Prints a figure. Missing a target does not fail the command, since times depend on the machine.
 * @param {string} what
 * @param {number} figure
 * @param {{ least?: number, most?: number }} [target]
 */
export function report(what, figure, { least, most } = {}) {
  const target = least === undefined ? most !== undefined && `at most ${most}` : `at least ${least}`;
  const met = figure >= (least ?? -Infinity) && figure <= (most ?? Infinity);
  const verdict = target ? `   ${met ? "meets" : "MISSES"} ${target}` : "";
  console.log(`${what.padEnd(72)}${rounded(figure).padStart(12)}${verdict}`);
}
