// Conditions, sorting by any field, and totals, against plain arrays and on both kinds of index.

import assert from "node:assert/strict";
import { test } from "node:test";
import { roundDecimal } from "pope-wasm";
import { dice } from "../support/dice.mjs";
import { allPages, column, fails, filled, range } from "./support.mjs";

const TITLES = ["Police Officer", "police aide", "ÉLÈVE", "élève\0", "ΟΔΟΣ", "Clerk", "", null];

const fieldsWith = (index) => ({
  id: { type: "number", index },
  title: { type: "text", nullable: true },
  cents: { type: "bigint" },
  salary: { type: "decimal", scale: 2, nullable: true },
  hired: { type: "date" },
  seen: { type: "timestamp" },
  remote: { type: "boolean" },
  photo: { type: "bytes", nullable: true },
});

function staff(count, random = dice(1)) {
  return range(count).map((id) => {
    const cents = BigInt(random(9_000_000) - 1_000_000);
    const seen = new Date((random(2 ** 30) - 2 ** 29) * 500);
    const salary = random(10) === 0 ? null : (Number(cents) / 100).toFixed(2);
    const [title, hired] = [TITLES[random(TITLES.length)], seen.toISOString().slice(0, 10)];
    return { id, title, cents, salary, hired, seen, remote: random(3) === 0, photo: id % 7 ? null : new Uint8Array(1) };
  });
}

const paid = (test) => (row) => row.salary !== null && test(Number(row.salary));
const CONDITIONS = [
  ["salary", { gt: "60000" }, paid((salary) => salary > 60_000)],
  ["salary", { gte: -5000.005, lt: 9000 }, paid((salary) => salary >= -5000.005 && salary < 9000)],
  ["salary", {}, paid(() => true)],
  ["salary", { eq: null }, (row) => row.salary === null],
  ["hired", { lt: "1970-01-01" }, (row) => row.hired < "1970"],
  ["seen", { gte: new Date(86_400_000) }, (row) => row.seen >= 86_400_000],
  ["remote", { eq: true }, (row) => row.remote],
  ["remote", { ne: true }, (row) => !row.remote],
  ["photo", { ne: null }, (row) => row.photo !== null],
  ["title", { ne: "Clerk" }, (row) => row.title !== "Clerk"],
  ["title", { in: ["Clerk", null, ""] }, (row) => ["Clerk", null, ""].includes(row.title)],
  ["title", { contains: "olice" }, (row) => row.title?.includes("olice")],
  ["title", { contains: "" }, (row) => row.title !== null],
  ["title", { prefix: "POLICE", ne: "Police Aide", ignoreCase: true }, (row) => row.title === "Police Officer"],
  ["title", { contains: "lèv", ignoreCase: true }, (row) => /lèv/i.test(row.title)],
  ["title", { in: ["οδος"], ignoreCase: true }, (row) => row.title === "ΟΔΟΣ"],
  ["id", { in: [3, 400, 3.5, 41, 1e9] }, (row) => [3, 400, 41].includes(row.id)],
];

/** Nulls go last in either direction. */
function by(field, sign = 1) {
  const key = (row) => (field === "salary" ? Number(row.salary) : row[field]);
  return (a, b) => {
    if (a[field] === null || b[field] === null) return (a[field] === null) - (b[field] === null);
    return sign * ((key(a) > key(b)) - (key(a) < key(b)));
  };
}

const ids = (rows) => rows.map(({ id }) => id);

for (const index of [true, { conceal: true }]) {
  const kind = index === true ? "a tree" : "a concealed index";

  test(`conditions hold before limits, counts, pages and changes, on ${kind}`, async (t) => {
    const rows = staff(600);
    const { collection } = await filled(t, fieldsWith(index), rows, { fanout: 4 });
    for (const [field, condition, holds] of CONDITIONS) {
      const expected = ids(rows.slice(20).filter(holds));
      assert.ok(expected.length > 0 && expected.length < 580, "the case tells rows apart");
      const query = collection.where("id", { gte: 20 }).and(field, condition);
      assert.deepEqual(await column(query, "id"), expected, `${field} ${Object.keys(condition)}`);
      assert.deepEqual(await column(query.order("desc").limit(3), "id"), expected.toReversed().slice(0, 3));
      assert.equal(await query.count(), expected.length);
      assert.deepEqual(ids(await allPages(query, 200)), expected);
    }
    assert.equal(await collection.scan().and("id", { in: [] }).count(), 0);
    const clerks = collection.scan().and("title", { eq: "Clerk" }).and("remote", { eq: false });
    const count = rows.filter(({ title, remote }) => title === "Clerk" && !remote).length;
    const racers = await Promise.all([clerks.update({ remote: true }), clerks.delete()]);
    assert.deepEqual([racers[0] + racers[1], await clerks.count()], [count, 0]);
  });

  test(`orderBy sorts by several fields within any memory, on ${kind}`, async (t) => {
    const rows = staff(3000);
    for (const sortMemory of [100_000, undefined]) {
      const { collection } = await filled(t, fieldsWith(index), rows, { sortMemory });
      const query = collection.where("id", { gte: 5 }).and("remote", { eq: false });
      const kept = rows.filter(({ id, remote }) => id >= 5 && !remote);
      const expected = ids(kept.sort((a, b) => by("title", -1)(a, b) || by("salary")(a, b) || a.id - b.id));
      const sorted = query.orderBy("title", "desc").orderBy("salary").orderBy("id");
      assert.deepEqual(await column(sorted, "id"), expected);
      assert.deepEqual(await column(sorted.limit(7), "id"), expected.slice(0, 7));
      assert.equal((await sorted.filter(({ id }) => id === expected.at(-1)).first()).id, expected.at(-1));
      assert.deepEqual(await column(sorted.order("desc").limit(1), "id"), [Math.max(...expected)]);

      const paged = await allPages(collection.scan().orderBy("title"), 700);
      assert.equal(new Set(ids(paged)).size, rows.length);
      assert.deepEqual(paged, paged.toSorted(by("title")));
      const { next } = await sorted.page({ size: 1 });
      await fails("INVALID_VALUE", () => query.orderBy("title").page({ size: 1, after: next }));

      assert.equal(await sorted.limit(10).delete(), 10);
      assert.deepEqual(await column(sorted.limit(2), "id"), expected.slice(10, 12));
    }
  });

  test(`aggregates agree with plain arithmetic, on ${kind}`, async (t) => {
    const rows = staff(1500);
    const { collection } = await filled(t, fieldsWith(index), rows);
    const measures = {
      people: "count",
      total: { sum: "salary" },
      cents: { sum: "cents" },
      mean: { mean: "id" },
      first: { min: "hired" },
      last: { max: "title" },
      typical: { quantile: ["salary", 0.5] },
    };
    const measure = (group) => {
      const valued = (field) => group.filter((row) => row[field] !== null).sort(by(field));
      const [salaried, sum] = [valued("salary"), (some) => some.reduce((sum, { cents }) => sum + cents, 0n)];
      return {
        people: group.length,
        total: (Number(sum(salaried)) / 100).toFixed(2),
        cents: sum(group),
        mean: group.length === 0 ? undefined : group.reduce((sum, { id }) => sum + id, 0) / group.length,
        first: valued("hired")[0]?.hired,
        last: valued("title").at(-1)?.title,
        typical: salaried[Math.ceil(salaried.length / 2) - 1]?.salary,
      };
    };
    const monday = ({ seen }) => new Date(seen - ((seen.getUTCDay() + 6) % 7) * 86_400_000).toISOString().slice(0, 10);
    const quarter = ({ seen }) => new Date(Date.UTC(seen.getUTCFullYear(), seen.getUTCMonth() - (seen.getUTCMonth() % 3)));
    const groupings = [
      [["title", "remote"], ({ title, remote }) => ({ title, remote })],
      [[{ field: "hired", unit: "year" }], ({ hired }) => ({ hired: `${hired.slice(0, 4)}-01-01` })],
      [[{ field: "hired", unit: "week" }], (row) => ({ hired: monday(row) })],
      [[{ field: "seen", unit: "quarter" }], (row) => ({ seen: quarter(row) })],
      [[{ field: "id", width: 400 }], ({ id }) => ({ id: id - (id % 400) })],
      [[{ field: "salary", width: 7500 }], ({ salary }) => ({ salary: salary && (Math.floor(salary / 7500) * 7500).toFixed(2) })],
    ];
    const query = collection.where("id", { gte: 100 });
    for (const [grouping, nameOf] of groupings) {
      const groups = new Map();
      for (const row of rows.slice(100)) {
        const key = JSON.stringify(nameOf(row));
        groups.set(key, [...(groups.get(key) ?? []), row]);
      }
      const expected = [...groups.values()].map((group) => ({ ...nameOf(group[0]), ...measure(group) }));
      for (const field of Object.keys(nameOf(rows[0])).reverse()) expected.sort(by(field));
      assert.deepEqual(await query.aggregate(measures, { by: grouping }), expected);
    }
    const odd = ({ id }) => id % 2 === 1;
    assert.deepEqual(await query.filter(odd).limit(50).aggregate(measures), [measure(rows.slice(100, 200).filter(odd))]);
    assert.deepEqual(await query.limit(0).aggregate(measures), [measure([])]);
    assert.deepEqual(await query.limit(0).aggregate(measures, { by: ["title"] }), []);
  });
}

test("sums are exact, and neither overflow nor lose small terms", async (t) => {
  const fields = { n: { type: "number" }, big: { type: "bigint" }, money: { type: "decimal", scale: 2 } };
  const rows = [1e308, 1e308, 0.1, -1e308, -1e308, 0.2].map((n) => ({ n, big: 2n ** 63n - 1n, money: "-92233720368547758.08" }));
  const all = (await filled(t, fields, rows)).collection.scan();
  assert.deepEqual(await Promise.all(["n", "big", "money"].map((field) => all.sum(field))), [
    0.1 + 0.2,
    6n * (2n ** 63n - 1n),
    "-553402322211286548.48",
  ]);
  const none = all.limit(0);
  assert.deepEqual([await none.sum("n"), await none.sum("money"), await none.mean("big")], [0, "0.00", undefined]);
  assert.equal(await all.mean("big"), 2 ** 63);
});

test("too many groups, or too many values for a quantile, are TOO_LARGE", async (t) => {
  const all = (await filled(t, fieldsWith(true), staff(2000), { sortMemory: 20_000 })).collection.scan();
  await fails("TOO_LARGE", () => all.aggregate({ people: "count" }, { by: ["id"] }), /sortMemory/);
  await fails("TOO_LARGE", () => all.aggregate({ typical: { quantile: ["id", 0.5] } }), /sortMemory/);
  assert.equal(await all.sum("id"), 1999 * 1000);
});

test("a condition, an order or an aggregate that does not fit is refused before anything is sent", async (t) => {
  const { db, collection } = await filled(t, fieldsWith(true), staff(5));
  const [all, before] = [collection.scan(), db.stats()];
  for (const [attempt, message] of [
    [() => all.and("salry", {}), /"salry" is not in the schema/],
    [() => all.and("salary", { gt: "lots" }), /"salary" needs/],
    [() => all.and("salary", { ne: undefined }), /undefined/],
    [() => all.and("salary", { in: [1, undefined] }), /undefined/],
    [() => all.and("salary", { in: 1 }), /array/],
    [() => all.and("salary", { contains: "1" }), /not text/],
    [() => all.and("salary", { gt: 1 }, { lt: 2 }), /one object/],
    [() => all.and("title", { contains: 1 }), /string/],
    [() => all.and("title", { like: "a" }), /"like" is unknown/],
    [() => all.and("remote", { gt: false }), /true, false or null/],
    [() => all.and("photo", { eq: new Uint8Array() }), /null/],
    [() => all.orderBy("photo"), /no order/],
    [() => all.orderBy("id", "any"), /"asc" or "desc"/],
    [() => all.sum("title"), /no sum/],
    [() => all.aggregate({}), /needs a measure/],
    [() => all.aggregate({ title: "count" }, { by: ["title"] }), /name of its own/],
    [() => all.aggregate({ x: { sum: "id", mean: "id" } }), /one of/],
    [() => all.aggregate({ x: { quantile: ["id", 2] } }), /quantile/],
    [() => all.aggregate({}, { by: "title" }), /array/],
    [() => all.aggregate({}, { by: [{ field: "hired", unit: "hour" }] }), /at least a day/],
    [() => all.aggregate({}, { by: [{ field: "hired", unit: "fortnight" }] }), /unit among/],
    [() => all.aggregate({}, { by: [{ field: "salary", width: 0.001 }] }), /width/],
  ]) {
    await fails("INVALID_VALUE", attempt, message);
  }
  assert.deepEqual(db.stats(), before);
});

test("roundDecimal rounds exact products, with halves away from zero", async () => {
  for (const [value, scale, expected] of [
    [["55314.50", 1.03], 2, "56973.94"],
    [1.005, 2, "1.01"],
    ["-2.5", 0, "-3"],
    [-0.004, 2, "0.00"],
    [[1e21, 3n, ".5"], 1, "1500000000000000000000.0"],
    [1e-7, 8, "0.00000010"],
  ]) {
    assert.equal(roundDecimal(value, scale), expected);
  }
  for (const value of [NaN, Infinity, "", "1,000", null, [], [[1]]]) await fails("INVALID_VALUE", () => roundDecimal(value, 2));
  await fails("INVALID_VALUE", () => roundDecimal(1, 19));
});

test("a number's groups start at decimal multiples of their width", async (t) => {
  const hundredths = Array.from({ length: 600 }, (_, at) => at - 300);
  const { collection } = await filled(t, { n: { type: "number" } }, hundredths.map((n) => ({ n: n / 100 })));
  for (const step of [1, 5, 10, 30, 150]) {
    const groups = await collection.scan().aggregate({ rows: "count" }, { by: [{ field: "n", width: step / 100 }] });
    const starts = hundredths.filter((n) => n % step === 0);
    assert.deepEqual(groups, starts.map((n) => ({ n: n / 100, rows: step })));
  }
});
