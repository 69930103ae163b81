// Chaining fetches into order. Each fetch is a run of neighbours, and a PQ-tree (Booth and Lueker, 1976) holds exactly
// the orders in which all of them are.

/** A row, or children that lie side by side: in any order, or if `ordered` in this order or its reverse. */
class Part {
  /** @type {Part | undefined} */
  parent;
  /** @type {Part[]} */
  children = [];
  ordered = false;
  size = 1;
  /** How many of its rows the fetch in hand has. */
  hits = 0;

  constructor(row = -1) {
    this.row = row;
  }

  /**
   * @param {Part[]} children
   * @param {boolean} ordered
   */
  hold(children, ordered) {
    [this.children, this.ordered, this.size] = [children, ordered, 0];
    for (const child of children) {
      child.parent = this;
      this.size += child.size;
    }
    return this;
  }

  /** @returns {number[]} */
  rows() {
    return this.row < 0 ? this.children.flatMap((child) => child.rows()) : [this.row];
  }
}

const isMissed = (/** @type {Part} */ part) => part.hits === 0;
const isTaken = (/** @type {Part} */ part) => part.hits === part.size;
const isCut = (/** @type {Part} */ part) => !isMissed(part) && !isTaken(part);

export class Chains {
  /** @param {number} rows */
  constructor(rows) {
    this.leaves = Array.from({ length: rows }, (_, row) => new Part(row));
    this.root = new Part().hold(this.leaves, false);
  }

  /** Notes that these rows are neighbours. @param {number[]} rows At least one. */
  add(rows) {
    const touched = [];
    for (const row of rows) {
      for (let /** @type {Part | undefined} */ part = this.leaves[row]; part; part = part.parent) {
        if (part.hits++ === 0) touched.push(part);
      }
    }
    let top = this.leaves[rows[0]];
    while (top.parent && top.hits < rows.length) top = top.parent;
    if (isCut(top)) (top.ordered ? refineChain : joinChains)(top);
    for (const part of touched) part.hits = 0;
  }

  /** Each chain's blocks of rows, in order or in reverse. A row that was never fetched is a chain by itself. */
  list() {
    const tops = this.root.ordered ? [this.root] : this.root.children;
    return tops.map((top) => (top.ordered ? top.children : [top]).map((block) => block.rows()));
  }
}

/** The fetch lies inside one chain, and may divide the blocks at its ends. @param {Part} chain */
function refineChain(chain) {
  const { children } = chain;
  const first = children.findIndex((child) => !isMissed(child));
  let [last, hits] = [first, children[first].hits];
  while (hits < chain.hits) hits += children[++last].hits;
  expectRun(children.slice(first + 1, last).every(isTaken));
  for (const at of [last, first].filter((at) => isCut(children[at]))) {
    const parts = at === first ? unfold(children[at]) : unfold(children[at]).reverse();
    for (const part of parts) part.parent = chain;
    chain.children = chain.children.slice(0, at).concat(parts, chain.children.slice(at + 1));
  }
}

/** The fetch takes some children whole, and ties them to the ends of at most two more. @param {Part} top */
function joinChains(top) {
  const [left, right, third] = top.children.filter(isCut);
  expectRun(!third);
  const [missed, taken] = [top.children.filter(isMissed), gathered(top.children.filter(isTaken))];
  const chain = left ? unfold(left).concat(taken, right ? unfold(right).reverse() : []) : [];
  if (missed.length === 0) top.hold(chain, true);
  else top.hold(missed.concat(left ? new Part().hold(chain, true) : taken), false);
}

/**
 * The pieces of a part that has one end of the fetch, from those outside the fetch to those inside.
 * @param {Part} part
 * @returns {Part[]}
 */
function unfold({ children, ordered }) {
  const cut = children.filter(isCut);
  expectRun(cut.length <= 1);
  const [missed, taken] = [children.filter(isMissed), children.filter(isTaken)];
  if (!ordered) return gathered(missed).concat(cut.flatMap(unfold), gathered(taken));
  const forwards = isMissed(children[0]) || isTaken(children[children.length - 1]);
  if (!forwards) for (const some of [missed, taken]) some.reverse();
  expectRun(missed.concat(cut, taken).every((child, at) => child === children.at(forwards ? at : -1 - at)));
  return missed.concat(cut.flatMap(unfold), taken);
}

/** @param {Part[]} parts */
function gathered(parts) {
  return parts.length > 1 ? [new Part().hold(parts, false)] : parts;
}

/** @param {boolean} holds */
function expectRun(holds) {
  if (!holds) throw new Error("no order makes every fetch a run of neighbours");
}
