// The table of query plans that the Rust client runs too, in pope-client/tests/server/plans.rs.

import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { column, fails, filled, INDEX_KINDS, range } from "./support.mjs";

const { cases } = JSON.parse(fs.readFileSync(new URL("../support/plans.json", import.meta.url), "utf8"));

const runs = {
  rows: async (query, { sorted }) => (sorted ? (await column(query, "n")).sort((a, b) => a - b) : column(query, "n")),
  first: async (query) => [(await query.first())?.n].filter((n) => n !== undefined),
  count: (query) => query.count(),
  delete: (query) => query.delete(),
  set: (query, { n }) => query.update({ n }),
  add: (query, { n }) => query.update((row) => ({ n: row.n + n })),
  async pages(query, { size }) {
    const pages = [];
    let after;
    do {
      const page = await query.page({ size, after });
      pages.push(page.rows.map(({ n }) => n));
      after = page.next;
    } while (after !== undefined);
    return pages;
  },
};

for (const { plan, kind, index, options } of INDEX_KINDS.flatMap((way) => cases.map((plan) => ({ plan, ...way })))) {
  test(`${plan.name}, on ${kind}`, async (t) => {
    const fields = { n: { type: "number", index }, note: { type: "text", nullable: true } };
    const rows = range(20).map((row) => ({ n: row >> 1 }));
    const { collection } = await filled(t, fields, rows, { fanout: 4, ...options });
    const run = () => {
      let query = plan.where ? collection.where("n", plan.where) : collection.scan();
      for (const [method, argument] of plan.steps ?? []) {
        query = query[method](method === "filter" ? ({ n }) => n % argument === 0 : argument);
      }
      return runs[plan.run](query, plan);
    };
    if (plan.fails) await fails(plan.fails, run);
    else assert.deepEqual(await run(), plan.gives);
    assert.deepEqual(await column(collection.where("n", {}), "n"), plan.leaves ?? rows.map(({ n }) => n));
  });
}
