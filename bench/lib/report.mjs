// Medians, and printing figures.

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
 * @param {string} what
 * @param {number} figure
 */
export function report(what, figure) {
  console.log(`${what.padEnd(72)}${rounded(figure).padStart(12)}`);
}
