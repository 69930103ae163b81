// Many clients at once, and clients that go quiet.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { runCrowd } from "../support/crowd.mjs";
import { command, metric } from "../support/watch.mjs";
import { assertHolds, assertSame, eventually, MIB, open, proxyTo, rowsOf, serve, sorted } from "./support.mjs";

const STRAINED = ["--cache-mib", "1", "--compact-grace", "1s"];

for (const [when, args, options] of [
  ["with the default settings", []],
  ["with a tiny cache and constant compaction", STRAINED],
  ["on a concealed index whose cache they share", STRAINED, { index: { conceal: true }, indexCache: new Map() }],
  ["on a streamed index", [], { index: { conceal: true }, indexMemory: 0, steps: 25 }],
]) {
  test(`16 writers and 8 readers agree with the model ${when}`, async (t) => {
    const server = await serve(t, { args });
    const done = await runCrowd([server.url], { seed: 1 + args.length, ...options });
    t.diagnostic(JSON.stringify(done));
    assert.ok(done.deleted > 500 && done.updated > 500 && done.overlapped > 50);
    await server.stop();
    assert.match(await command(server.data, "check"), RegExp(`^crowd: ok, ${done.inserted - done.deleted} rows`));
  });
}

test("a client that stalls mid-split holds up neither queries nor inserts, and then finishes", async (t) => {
  const server = await serve(t);
  const proxy = await proxyTo(t, server);
  const rows = rowsOf(50_000);
  const { table } = await open(t, server.url);
  await table.insertMany(rows);
  const { table: quiet } = await open(t, proxy.url, { timeout: 600_000 });

  const bounds = { gte: 2 ** 31, lt: 2 ** 31 + 2 ** 25 };
  const within = (all) => sorted(all.filter(({ value }) => value >= bounds.gte && value < bounds.lt));
  // Its first answer arrives, and the rest do not.
  const stalled = proxy.after("up", 12_000, () => proxy.stall());
  let finished = false;
  const late = quiet.where("value", bounds).toArray();
  late.finally(() => (finished = true)).catch(() => {});
  await stalled;
  await eventually("the split has begun to move rows", async () => (await table.leakage("value")).pivots > 0);
  assert.ok((await table.leakage("value")).unrouted > 0);

  // The stall lasts until these are done, and the stalled call lives on, so they have not waited for it.
  const added = rowsOf(5000, rows.length);
  await table.insertMany(added);
  assertSame(await table.where("value", bounds).toArray(), within([...rows, ...added]));
  await assertHolds(table, [...rows, ...added]);
  assert.equal(finished, false);
  proxy.resume();
  assertSame(await late, within(rows));
  assert.equal(proxy.attempts.length, 1);
});

for (const reader of ["program", "network"]) {
  test(`the server sends only a window ahead of a reader whose ${reader} has stopped`, async (t) => {
    const server = await serve(t);
    const proxy = await proxyTo(t, server);
    const rows = rowsOf(4000).map((row) => ({ ...row, note: row.note.padEnd(10_000) }));
    const { table: other } = await open(t, server.url);
    await other.insertMany(rows);
    const { table } = await open(t, proxy.url, { timeout: 600_000 });

    const iterator = table.scan()[Symbol.asyncIterator]();
    const received = [(await iterator.next()).value];
    const readRest = async () => {
      for await (const row of iterator) received.push(row);
    };
    if (reader === "network") proxy.stall("down");
    const reading = reader === "network" ? readRest() : undefined;
    let sent;
    await eventually("the server has stopped sending", async () => {
      const before = sent;
      await sleep(300);
      return (sent = await metric(server, "rows_sent_total")) === before;
    });
    assert.ok((sent - received.length) * 10_000 < 6 * MIB, `${sent} rows were sent`);
    assert.equal(await other.count(), rows.length);

    proxy.resume();
    await (reading ?? readRest());
    assertSame(sorted(received), sorted(rows));
    assert.equal(await metric(server, "rows_sent_total"), rows.length);
  });
}
