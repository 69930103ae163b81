// Random calls of every kind, on every type, against an array.

import assert from "node:assert/strict";
import { test } from "node:test";
import { dice } from "../support/dice.mjs";
import { allPages, collect, filled, range } from "./support.mjs";

const WORDS = ["", " ", "a", "ab", "abc", "abcd", "é", "a😀", "\uFF3A", "\u{1D659}", "z".repeat(60)];

/** For each indexed field: a value from a whole number, and what that value sorts by. */
const INDEXED = {
  number: { make: (n) => (n - 40) / 8, rank: (value) => value },
  bigint: { make: (n) => BigInt(n - 40) * 2n ** 55n + 1n, rank: (value) => value },
  decimal: { make: (n) => (((n - 40) * 7) / 100).toFixed(2), rank: Number },
  date: { make: (n) => new Date((n - 40) * 9 * 86_400_000).toISOString().slice(0, 10), rank: (value) => value },
  timestamp: { make: (n) => new Date((n - 40) * 333), rank: Number },
  text: { make: (n) => WORDS[n % 11] + WORDS[Math.floor(n / 11)], rank: (value) => Buffer.from(value).toString("hex") },
};

function schema(coarse, conceal) {
  const index = (setting) => (conceal ? { ...(coarse && setting), conceal } : !coarse || setting);
  return {
    id: { type: "number" },
    number: { type: "number", index: index({ granularity: 2.5 }), nullable: true },
    bigint: { type: "bigint", index: index({ granularity: 2n ** 58n }) },
    decimal: { type: "decimal", scale: 2, index: index({ granularity: 0.5 }), nullable: true },
    date: { type: "date", index: index({ granularity: 30 }), nullable: true },
    timestamp: { type: "timestamp", index: index({ granularity: 1000 }) },
    text: { type: "text", index: index({ prefixBytes: 2 }), nullable: true },
    boolean: { type: "boolean", nullable: true },
    bytes: { type: "bytes", nullable: true },
    json: { type: "json", nullable: true },
  };
}

const compare = (a, b) => (a < b ? -1 : a > b ? 1 : 0);
const byId = (rows) => rows.toSorted((a, b) => a.id - b.id);

function within(value, bounds, rank) {
  if (value === null || bounds.eq === null) return value === bounds.eq;
  return Object.entries(bounds).every(([kind, bound]) => {
    if (kind === "prefix") return value.startsWith(bound);
    const sign = compare(rank(value), rank(bound));
    return { gt: sign > 0, gte: sign >= 0, lt: sign < 0, lte: sign <= 0, eq: sign === 0 }[kind];
  });
}

async function exercise(t, { seed, coarse, conceal, ...options }) {
  const roll = dice(seed);
  const pick = (items) => items[roll(items.length)];
  const fields = schema(coarse, conceal);
  const { collection } = await filled(t, fields, [], options);
  assert.deepEqual(collection.fields, fields);
  let model = [];
  let ids = 0;

  function newRow() {
    const row = {
      id: ids++,
      boolean: roll(2) === 0,
      bytes: Uint8Array.from(range(roll(200))),
      json: { a: [roll(9), null] },
    };
    for (const [name, { make }] of Object.entries(INDEXED)) row[name] = make(roll(100));
    for (const name of Object.keys(fields)) if (fields[name].nullable && roll(8) === 0) row[name] = null;
    return row;
  }

  function newQuery() {
    const field = pick(Object.keys(INDEXED));
    const { make, rank } = INDEXED[field];
    const low = roll(100);
    const [lower, upper] = [
      { [pick(["gt", "gte"])]: make(low) },
      { [pick(["lt", "lte"])]: make(Math.min(low + roll(30), 99)) },
    ];
    const special = field === "text" ? { prefix: pick(WORDS) } : {};
    const bounds = pick([
      lower,
      upper,
      { ...lower, ...upper },
      { ...lower, ...upper },
      { eq: make(low) },
      { eq: null },
      special,
    ]);
    const order = pick(["asc", "desc"]);
    const keep = roll(3) === 0 ? (row) => row.id % 3 === 0 : undefined;
    const query = collection.where(field, bounds).order(order);
    const key = (row) => (row[field] === null ? null : rank(row[field]));
    const rows = model.filter((row) => within(row[field], bounds, rank) && (keep?.(row) ?? true));
    rows.sort((a, b) => compare(key(a), key(b)) * (order === "asc" ? 1 : -1));
    /** Ties come in any order, so a cut through them may keep any of them. */
    function check(found, limit = Infinity) {
      assert.deepEqual(found.map(key), rows.slice(0, limit).map(key));
      const foundIds = new Set(found.map((row) => row.id));
      assert.deepEqual(byId(found), byId(rows.filter((row) => foundIds.has(row.id))));
    }
    return { field, query: keep ? query.filter(keep) : query, rows, check };
  }

  const sorted = (field) => {
    const { rank } = INDEXED[field];
    return model.flatMap((row) => row[field] ?? []).sort((a, b) => compare(rank(a), rank(b)));
  };

  const steps = {
    async insert() {
      const rows = range(1 + roll(5)).map(newRow);
      await Promise.all(rows.map((row) => collection.insert(row)));
      model.push(...rows);
    },
    async insertMany() {
      const rows = range(roll(150)).map(newRow);
      const stream = async function* () {
        yield* rows;
      };
      assert.equal(await collection.insertMany(pick([rows, new Set(rows), stream()])), rows.length);
      model.push(...rows);
    },
    toArray: async ({ query, check }) => check(await query.toArray()),
    iterate: async ({ query, check }) => check(await collect(query)),
    any: async ({ query, rows }) => assert.deepEqual(byId(await query.order("any").toArray()), byId(rows)),
    page: async ({ query, rows, check }) => check(await allPages(query, 1 + roll(5) + (rows.length >> 2))),
    first: async ({ query, check }) => check([(await query.first()) ?? []].flat(), 1),
    async limit({ query, check }) {
      const limit = roll(40);
      check(await query.limit(limit).toArray(), limit);
    },
    async count({ query, rows }) {
      assert.equal(await query.count(), rows.length);
      assert.equal(await query.limit(7).count(), Math.min(rows.length, 7));
    },
    async scan() {
      assert.deepEqual(
        byId(await (roll(2) ? collection.scan().toArray() : allPages(collection.scan(), 200))),
        byId(model),
      );
      assert.equal(await collection.count(), model.length);
    },
    async ranks({ field }) {
      const values = sorted(field);
      const percent = roll(101);
      const rank = Math.max(1, Math.ceil((percent * values.length) / 100));
      const found = await Promise.all([
        collection.min(field),
        collection.max(field),
        collection.quantile(field, percent / 100),
      ]);
      assert.deepEqual(found, [values[0], values.at(-1), values[rank - 1]]);
    },
    async histogram({ field }) {
      const { make, rank } = INDEXED[field];
      const distinct = new Map([0, 99, ...range(8).map(() => roll(100))].map(make).map((edge) => [rank(edge), edge]));
      const edges = [...distinct.values()].sort((a, b) => compare(rank(a), rank(b)));
      const bin = (lt, index) => sorted(field).filter((value) => within(value, { gte: edges[index], lt }, rank)).length;
      assert.deepEqual(await collection.histogram(field, edges), edges.slice(1).map(bin));
    },
    async leakage({ field }) {
      const { rows, pivots, incomparablePairs, incomparableFraction, unrouted, buckets } =
        await collection.leakage(field);
      if (conceal) assert.equal(pivots, 0);
      assert.equal(rows, model.length);
      assert.equal(
        buckets.reduce((sum, size) => sum + size, unrouted),
        rows,
      );
      assert.equal(incomparableFraction, rows < 2 ? 1 : incomparablePairs / ((rows * (rows - 1)) / 2));
    },
    async delete({ query, rows }) {
      const doomed = (row) => rows.length < 60 || row.id % 5 === 0;
      assert.equal(await (rows.length < 60 ? query : query.filter(doomed)).delete(), rows.filter(doomed).length);
      model = model.filter((row) => !(rows.includes(row) && doomed(row)));
    },
    async update({ field, query, rows }) {
      const fixed = { [field]: newRow()[field], json: null };
      const computed = (row) => ({ [field]: INDEXED[field].make(row.id % 100), boolean: !row.boolean });
      const change = roll(3) === 0 ? fixed : computed;
      assert.equal(await query.update(change), rows.length);
      for (const row of rows) Object.assign(row, change === fixed ? fixed : computed(row));
    },
  };

  // Every step runs on the empty collection too.
  const names = Object.keys(steps);
  for (const name of [...names.toReversed(), ...range(300).map(() => pick(names)), "scan"])
    await steps[name](newQuery());
}

test("every call agrees with the model on exact labels", (t) => exercise(t, { seed: 1 }));
test("every call agrees with the model on coarse labels", (t) => exercise(t, { seed: 2, coarse: true, fanout: 4 }));
test("every call agrees with the model with no cache and little memory", (t) =>
  exercise(t, { seed: 3, fanout: 5, pivotCache: 0, sortMemory: 16_384 }));

for (const [labels, coarse] of Object.entries({ exact: false, coarse: true })) {
  test(`every call agrees with the model on concealed ${labels} labels`, (t) =>
    exercise(t, { seed: 4 + coarse, coarse, conceal: true }));
  test(`every call agrees with the model on streamed ${labels} labels, with little memory`, (t) =>
    exercise(t, { seed: 6 + coarse, coarse, conceal: true, indexMemory: 0, sortMemory: 16_384 }));
}
test("every call agrees with the model when concealed indexes take turns in memory, and come back from a cache", (t) =>
  exercise(t, { seed: 8, conceal: true, indexMemory: 60_000, indexCache: new Map() }));
