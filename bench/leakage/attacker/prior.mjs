// What an outsider knows, and the best guess at a value whose rank is roughly known.

/**
 * @typedef {object} Prior All that the attacker is told, beside the folder or the frames.
 * @property {number[]} values The column of the outsider's own file, ascending.
 * @property {number[]} lengths The plain bytes that each of those rows would take.
 * @property {number} tolerance
 * @property {number} [granularity] That of a coarse index.
 * @property {[from: number, to: number][]} fetches The ranks, from 0 to 1, that such a workload fetches from that file.
 *
 * @typedef {[from: number, to: number, weight: number]} Span Ranks from 0 to 1, and how likely they are.
 * @typedef {{ rows: number[], spans: Span[] }} Belief Where some rows lie. Rows count in their order of arrival.
 */

/** The prior is cut into this many equal shares. */
export const BINS = 2000;
/** A sealed row's nonce and tag. */
const SEALING_BYTES = 40;

/**
 * Guesses every row's value: the one that is within the tolerance of most of the prior, weighted by the belief about
 * the row's rank and by its size.
 * @param {Iterable<Belief>} beliefs
 * @param {Prior} prior
 * @param {number[]} sizes Each row's sealed bytes.
 * @param {Map<number, Float64Array>} sizeOdds
 */
export function guess(beliefs, { values, tolerance, granularity }, sizes, sizeOdds) {
  const bins = Float64Array.from(
    { length: BINS },
    (_, bin) => values[Math.floor(((bin + 0.5) * values.length) / BINS)],
  );
  const guesses = new Float64Array(sizes.length).fill(NaN);
  for (const { rows, spans } of beliefs) {
    const weights = spread(spans, BINS);
    if (granularity) evenOut(weights, (bin) => Math.floor(bins[bin] / granularity));
    // Only the bins within a window's width of some weight can matter.
    let [first, last] = [0, BINS - 1];
    while (weights[first] === 0) first++;
    while (weights[last] === 0) last--;
    const [least, most] = [bins[first] - 2 * tolerance, bins[last] + 2 * tolerance];
    while (bins[first - 1] >= least) first--;
    while (bins[last + 1] <= most) last++;
    /** @type {Map<Float64Array | undefined, number>} */
    const known = new Map();
    for (const row of rows) {
      const odds = sizeOdds.get(sizes[row]);
      let value = known.get(odds);
      if (value === undefined) {
        const near = weights.slice(first, last + 1);
        for (let at = 0; odds && at < near.length; at++) near[at] *= odds[first + at];
        value = likeliest(bins.subarray(first, last + 1), near, tolerance);
      }
      known.set(odds, value);
      guesses[row] = value;
    }
  }
  return guesses;
}

/**
 * How much weight falls in each of some equal bins.
 * @param {Span[]} spans
 * @param {number} count
 */
export function spread(spans, count) {
  const steps = new Float64Array(count + 1);
  for (const [from, to, weight] of spans) {
    const first = Math.min(count - 1, Math.max(0, Math.round(from * count)));
    const end = Math.min(count, Math.max(first + 1, Math.round(to * count)));
    steps[first] += weight / (end - first);
    steps[end] -= weight / (end - first);
  }
  for (let bin = 1; bin < count; bin++) steps[bin] += steps[bin - 1];
  return steps.subarray(0, count);
}

/**
 * The order inside a granule is random, so a rank tells only the granule.
 * @param {Float64Array} weights
 * @param {(bin: number) => number} granuleOf
 */
function evenOut(weights, granuleOf) {
  for (let first = 0, end = 0; first < BINS; first = end) {
    let sum = 0;
    for (const granule = granuleOf(first); end < BINS && granuleOf(end) === granule;) sum += weights[end++];
    weights.fill(sum / (end - first), first, end);
  }
}

/**
 * @param {Float64Array} values Ascending.
 * @param {Float64Array} weights
 * @param {number} tolerance
 */
function likeliest(values, weights, tolerance) {
  let best = { mass: -1, first: 0, end: 0 };
  for (let first = 0, end = 0, mass = 0; first < values.length; mass -= weights[first++]) {
    while (end < values.length && values[end] - values[first] <= 2 * tolerance) mass += weights[end++];
    if (mass > best.mass) best = { mass, first, end };
  }
  // The prior is never quite right, so the mean is safer than an edge of the window, where it covers nearly as much.
  let [mean, mass] = [0, 0];
  for (let bin = best.first; bin < best.end; bin++) mean += (values[bin] * weights[bin]) / best.mass;
  for (let bin = 0; bin < values.length; bin++) if (Math.abs(values[bin] - mean) <= tolerance) mass += weights[bin];
  return mass >= 0.98 * best.mass ? mean : (values[best.first] + values[best.end - 1]) / 2;
}

/**
 * For each sealed size, how much likelier it is in each bin than overall. The prior's rows may lack columns of a fixed
 * width, so they are lengthened until their sizes fit those seen. If they never do, sizes are not used.
 * @param {Prior} prior
 * @param {number[]} sizes
 * @returns {Map<number, Float64Array>}
 */
export function oddsBySize({ lengths }, sizes) {
  const [seen, plain] = [shares(sizes), shares(lengths)];
  let best = { overlap: 0, extra: 0 };
  for (let extra = 0; extra < 256; extra++) {
    const left = new Map(seen);
    for (const [length, share] of plain)
      left.set(sealed(length + extra), (left.get(sealed(length + extra)) ?? 0) - share);
    const overlap = 1 - [...left.values()].reduce((sum, share) => sum + Math.max(0, share), 0);
    if (overlap > best.overlap) best = { overlap, extra };
  }
  const expected = lengths.map((length) => sealed(length + best.extra));
  const overall = shares(expected);
  if (best.overlap < 0.8 || overall.size < 2) return new Map();
  // A bin borrows from its neighbours, and from 20 rows of the overall mix.
  const reach = Math.max(20, expected.length / 200);
  return new Map(
    [...overall].map(([size, share]) => {
      const before = [0];
      for (const other of expected) before.push(before[before.length - 1] + Number(other === size));
      const odds = Float64Array.from({ length: BINS }, (_, bin) => {
        const middle = ((bin + 0.5) * expected.length) / BINS;
        const [from, to] = [
          Math.max(0, Math.floor(middle - reach)),
          Math.min(expected.length, Math.ceil(middle + reach)),
        ];
        return (before[to] - before[from] + 20 * share) / (to - from + 20) / share;
      });
      return [size, odds];
    }),
  );
}

/** The sealed bytes of a row, by the size classes of docs/cryptography.md. @param {number} length */
function sealed(length) {
  const step = length <= 256 ? 16 : 2 ** (Math.floor(Math.log2(length)) - 3);
  return Math.ceil(length / step) * step + SEALING_BYTES;
}

/** @param {number[]} items */
function shares(items) {
  /** @type {Map<number, number>} */
  const found = new Map();
  for (const item of items) found.set(item, (found.get(item) ?? 0) + 1 / items.length);
  return found;
}
