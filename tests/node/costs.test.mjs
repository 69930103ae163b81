// The paper's measures of communication, on its workload. They are counts, so they hold on any machine. The server
// samples pivots at random, so each bound leaves many standard deviations of room.

import assert from "node:assert/strict";
import { test } from "node:test";
import { openTable, runPope } from "../../bench/lib/pope.mjs";
import { checked, play, rowsBetween, workload } from "../../bench/lib/workload.mjs";
import { freshName, sharedServer } from "./support.mjs";

const SIZE = { rows: 50_000, fanout: 32 };

const run = async (work, options) => runPope((await sharedServer()).url, work, { name: freshName(), ...options });

function within(figure, least, most) {
  assert.ok(figure >= least && figure <= most, `${figure} is not from ${least} to ${most}`);
}

async function opened(t, work) {
  const handles = await openTable((await sharedServer()).url, work, { name: freshName() });
  t.after(() => handles.db.close());
  return handles;
}

for (const [pattern, pivotCache, rounds, labels] of [
  ["uniform", undefined, [1.2, 2.2], [1.5, 3.6]],
  ["uniform", 0, [3.3, 6], [1.5, 3.6]],
  ["bunched", undefined, [1.2, 2.2], [1.5, 3.6]],
  ["repeated", undefined, [1.1, 1.8], [0.9, 1.6]],
]) {
  const cache = pivotCache === 0 ? "without" : "with";
  test(`${pattern} queries ${cache} the pivot cache cost few rounds and labels`, async () => {
    const work = workload({ ...SIZE, pattern });
    const { roundsPerQuery, labelsPerOperation, insertRounds } = await run(work, { pivotCache });
    within(roundsPerQuery, ...rounds);
    within(labelsPerOperation, ...labels);
    within(insertRounds, 1, work.queries.length + 1);
  });
}

test("a first query moves little but the labels, and repeating it takes one round and none", async (t) => {
  const work = workload({ ...SIZE, pattern: "repeated", queries: 1 });
  const [{ gte, lt }] = work.queries;
  const { db, table } = await opened(t, work);
  await table.insert(rowsBetween(work.data, 0, work.rows));
  const first = await table.query(gte, lt);
  const before = db.stats();
  within(before.labels / work.rows, 1, 1.6);
  within(before.bytesReceived / before.labels, 32, 33);

  assert.deepEqual(await table.query(gte, lt), first);
  assert.deepEqual([db.stats().rounds, db.stats().labels], [before.rounds + 1, before.labels]);
});

test("the workload's model catches a missing, altered or misplaced row", async (t) => {
  const work = workload({ rows: 1000 });
  for (const spoil of [
    (rows) => rows.slice(1),
    (rows) => rows.map((row) => ({ ...row, text: row.text.toUpperCase() })),
    (rows) => rows.reverse(),
  ]) {
    const { table } = await opened(t, work);
    const spoilt = await play(work, work.data, {
      ...table,
      query: async (...ends) => spoil(await table.query(...ends)),
    });
    assert.throws(() => checked(work, spoilt), /got a wrong answer/);
  }
});
