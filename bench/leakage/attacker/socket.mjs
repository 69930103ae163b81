// The watcher of a socket, who has read docs/protocol.md. It sees what an honest but curious server does.

import { runAttacks } from "./attacks.mjs";
import { Chains } from "./chains.mjs";
import { placeChains } from "./placement.mjs";
import { ranksOf } from "./ranks.mjs";
import { Reader } from "./reader.mjs";

const REQUEST = { hello: 0, routes: 3, write: 9, catchUp: 16, fetch: 17, accept: 28 };
const REPLY = { step: 6, labels: 7, rows: 8 };
/** The two ends of the order, which stand where a pivot's row would. */
const [BOTTOM, TOP] = [-1, -2];

/**
 * @typedef {[below: number, above: number]} Gap Between two pivots.
 * @typedef {{ slot: number, sample: boolean, pivots: number[], first: number }} Node `first` is the first slot it made.
 * @typedef {{ node: number, rows: number[] }} Run
 * @typedef {{ step?: { restart: boolean, nodes: Node[] }, runs: Run[] }} Question A Step or a Labels.
 * @typedef {{ slots: Gap[], nodes: Node[], unanswered: Question[] }} Descent
 */

/** Takes in the frames of one client, which inserts rows and then runs one query at a time. */
export class Watcher {
  /** @type {import("./attacks.mjs").Log} */
  #log = { labels: [], sizes: [] };
  /** @type {Map<string, number>} */
  #rowOf = new Map();

  /** @type {Map<number, number>} Each pivot's successor among the pivots. */
  #after = new Map([[BOTTOM, TOP]]);
  /** @type {Gap[]} Where each row was last routed. */
  #gaps = [];
  /** @type {Map<number, Descent>} */
  #descents = new Map();

  /** The call of the last CatchUp. Its answer says which row each position has. */
  #catchUp = -1;
  /** @type {number[]} */
  #rowAt = [];
  /** @type {number[]} The rows of the query in hand, which may take several Fetches. */
  #fetching = [];
  /** @type {import("./placement.mjs").Fetch[]} */
  #fetches = [];
  /** @type {Chains | undefined} */
  #chains;

  /** A frame from the client. @param {Buffer} bytes */
  request(bytes) {
    const frame = new Reader(bytes);
    const [call, tag] = [frame.number(), frame.number()];
    if (tag === REQUEST.hello) {
      this.#descents.clear();
      this.#catchUp = -1;
    } else if (tag === REQUEST.write) {
      skipTarget(frame).bytes(16);
      frame.list(() => frame.bytes());
      for (const label of frame.labels()) this.#rowOf.set(label, this.#log.labels.push(label) - 1);
      frame.packed((rows) => this.#log.sizes.push(rows.bytes().length));
    } else if (tag === REQUEST.routes || tag === REQUEST.accept) {
      this.#route(this.#descent(call), frame);
    } else if (tag === REQUEST.catchUp) {
      this.#endFetch();
      this.#catchUp = call;
    } else if (tag === REQUEST.fetch) {
      for (const position of skipSnapshot(skipTarget(frame)).positions()) this.#fetching.push(this.#rowAt[position]);
    }
  }

  /** A frame from the server. @param {Buffer} bytes */
  reply(bytes) {
    const frame = new Reader(bytes);
    const [call, tag] = [frame.number(), frame.number()];
    const runs = () => frame.list(() => ({ node: frame.number(), rows: this.#rows(frame) }));
    if (tag === REPLY.step) {
      frame.id();
      const restart = frame.byte() === 1;
      const nodes = frame.list(() => ({
        slot: frame.number(),
        sample: frame.byte() === 1,
        pivots: this.#rows(frame),
        first: 0,
      }));
      frame.number();
      this.#descent(call).unanswered.push({ step: { restart, nodes }, runs: runs() });
    } else if (tag === REPLY.labels) {
      this.#descent(call).unanswered.push({ runs: runs() });
    } else if (tag === REPLY.rows && call === this.#catchUp) {
      frame.list(() => skipSummary(frame));
      const positions = frame.positions();
      for (const [at, row] of this.#rows(frame).entries()) this.#rowAt[positions[at]] = row;
    }
  }

  /** Guesses from all that it has seen so far. @param {import("./prior.mjs").Prior} prior */
  attack(prior) {
    this.#endFetch();
    /** @type {Record<string, import("./attacks.mjs").Attack>} */
    const attacks = {};
    const chains = this.#chains?.list();
    if (this.#gaps.length > 0) attacks["routes"] = () => ranksOf(this.#places());
    if (chains) attacks["chained fetches"] = (odds) => placeChains(chains, this.#fetches, prior, this.#log.sizes, odds);
    return runAttacks(this.#log, prior, attacks);
  }

  /** @param {Reader} frame */
  #rows(frame) {
    return frame.labels().map((label) => this.#rowOf.get(label) ?? lost("a label that was never written"));
  }

  /** @param {number} call */
  #descent(call) {
    const descent = this.#descents.get(call) ?? { slots: [[BOTTOM, TOP]], nodes: [], unanswered: [] };
    this.#descents.set(call, descent);
    return descent;
  }

  /**
   * @param {Descent} descent
   * @param {Reader} routes
   */
  #route(descent, routes) {
    const { step, runs } = descent.unanswered.shift() ?? lost("Routes that answer nothing");
    const [orders, , slots] = [routes.bytes(), routes.bytes(), routes.bytes()].map((bytes) => new Reader(bytes));
    if (step?.restart) descent.slots.length = 1;
    for (const node of step?.nodes ?? []) {
      const [below, above] = descent.slots[node.slot];
      const pivots = node.sample ? node.pivots.map(() => node.pivots[orders.byte()]) : node.pivots;
      const ends = [below, ...pivots, above];
      node.first = descent.slots.length;
      for (const [at, end] of ends.slice(1).entries()) {
        descent.slots.push([ends[at], end]);
        if (end === TOP || this.#after.has(end)) continue;
        this.#after.set(end, this.#after.get(ends[at]) ?? TOP).set(ends[at], end);
      }
    }
    descent.nodes = step?.nodes ?? descent.nodes;
    for (const { node, rows } of runs) {
      for (const row of rows) this.#gaps[row] = descent.slots[descent.nodes[node].first + slots.number()];
    }
  }

  /** @returns {[number, number][]} Pivots take the even places, and the gaps between them the odd ones. */
  #places() {
    /** @type {Map<number, number>} */
    const placeOf = new Map();
    for (let /** @type {number | undefined} */ pivot = BOTTOM; pivot !== undefined; pivot = this.#after.get(pivot)) {
      placeOf.set(pivot, 2 * placeOf.size);
    }
    return this.#log.labels.map((_, row) => {
      const own = placeOf.get(row);
      const [below, above] = (this.#gaps[row] ?? [BOTTOM, TOP]).map(
        (pivot) => placeOf.get(pivot) ?? lost("a stray pivot"),
      );
      return own === undefined ? [below + 1, above - 1] : [own, own];
    });
  }

  #endFetch() {
    const rows = this.#fetching.splice(0);
    if (rows.length === 0) return;
    (this.#chains ??= new Chains(this.#log.labels.length)).add(rows);
    // Rows are fetched in their order of arrival, which is shuffled, so the first are a fair sample.
    this.#fetches.push({ size: rows.length, sample: rows.slice(0, 256) });
  }
}

/** @param {Reader} frame */
function skipTarget(frame) {
  frame.bytes();
  frame.bytes(16);
  frame.number();
  return frame;
}

/** @param {Reader} frame */
function skipSnapshot(frame) {
  const [rows] = [frame.id(), frame.number()];
  if (rows >> 63n) {
    frame.id();
    frame.bytes(8);
  }
  return frame;
}

/** @param {Reader} frame */
function skipSummary(frame) {
  skipSnapshot(frame).number();
  frame.list(() => frame.number());
  for (let pivot = 0; pivot < 2; pivot++) frame.list(() => frame.bytes());
  frame.byte();
}

/**
 * A watcher that has lost the thread would report too little leakage, so it stops the benchmark.
 * @param {string} what
 * @returns {never}
 */
function lost(what) {
  throw new Error(`the attacker cannot follow the protocol: it saw ${what}`);
}
