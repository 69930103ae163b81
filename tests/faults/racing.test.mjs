// Updates and deletes that race for the same rows, as under PostgreSQL's READ COMMITTED.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { dice } from "../support/dice.mjs";
import { COUNTERS, runRace } from "../support/race.mjs";
import { open, proxyTo, serve } from "./support.mjs";

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** The same collection on so many connections, with one row for each id. */
async function counters(t, connections, ids = 1) {
  const server = await serve(t);
  const tables = await times(connections, async () => (await open(t, server.url, {}, COUNTERS)).table);
  await tables[0].insertMany(Array.from({ length: ids }, (_, id) => ({ id, n: 0, log: "" })));
  return tables;
}

for (const [calls, connections] of [
  [10, 1],
  [10, 10],
  [300, 1],
]) {
  test(`${calls} parallel increments on ${connections} connections all count`, async (t) => {
    const tables = await counters(t, connections);
    const increment = (call) => tables[call % connections].where("id", { eq: 0 }).update(({ n }) => ({ n: n + 1 }));
    assert.deepEqual(await times(calls, increment), Array(calls).fill(1));
    assert.deepEqual(await tables[0].scan().toArray(), [{ id: 0, n: calls, log: "" }]);
  });
}

test("parallel updates of different fields both hold, and a delete beside an update leaves no row", async (t) => {
  const [first, second] = await counters(t, 2, 20);
  const changed = await Promise.all([first.scan().update({ n: 7 }), second.scan().update({ log: "x" })]);
  assert.deepEqual(changed, [20, 20]);
  const edited = first.scan().filter(({ n, log }) => n === 7 && log === "x");
  assert.equal(await edited.count(), 20);

  const [, deleted] = await Promise.all([first.scan().update({ n: 8 }), second.scan().delete()]);
  assert.deepEqual([deleted, await first.count()], [20, 0]);
});

test("a row that an update has moved out of the range is left alone", async (t) => {
  const tables = await counters(t, 4);
  const moved = await times(4, (call) => tables[call].where("id", { eq: 0 }).update({ id: call + 1 }));
  assert.deepEqual(moved.toSorted(), [0, 0, 0, 1]);
  assert.equal((await tables[0].scan().first()).id, moved.indexOf(1) + 1);
});

test("workers that each claim the first free row all get one of their own", async (t) => {
  const tables = await counters(t, 4, 30);
  for (const [order, n] of [
    ["asc", 1],
    ["any", 2],
  ]) {
    const claim = (worker) => {
      const free = tables[worker % 4].where("id", {}).filter((row) => row.n === 0);
      return free.order(order).limit(1).update({ n, log: `worker ${worker}` });
    };
    assert.deepEqual(await times(12, claim), Array(12).fill(1));
    const claimed = (await tables[0].where("id", {}).toArray()).filter((row) => row.n === n);
    assert.equal(new Set(claimed.map(({ log }) => log)).size, 12);
    if (order === "asc") assert.equal(claimed.at(-1).id, 11);
  }
});

async function raceThroughFaults(t, definition) {
  const server = await serve(t, { args: ["--cache-mib", "1"] });
  const proxy = await proxyTo(t, server);
  const random = dice(Number(process.env.POPE_SEED ?? 1));
  const faults = { cuts: 0, kills: 0 };
  const disturb = async (progress) => {
    await progress(10 + random(30));
    if (faults.cuts++ % 3 < 2) return proxy.cut();
    await server.kill();
    await sleep(random(50));
    await server.restart();
    faults.kills++;
  };
  const done = await runRace([proxy.url], disturb, { definition });
  t.diagnostic(JSON.stringify({ ...done, ...faults }));
  assert.ok(faults.kills >= 3 && done.retried > 20 && done.lostVersions > 0);
}

test("through cuts and kills, no acknowledged edit is lost or doubled, and a version has one winner", (t) =>
  raceThroughFaults(t, COUNTERS));

test("the same holds on a concealed index", (t) =>
  raceThroughFaults(t, { fields: { ...COUNTERS.fields, id: { type: "number", index: { conceal: true } } } }));
