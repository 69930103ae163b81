// Connections that are cut, stall or are refused, through a TCP proxy.

import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "pope-wasm";
import { metric } from "../support/watch.mjs";
import { assertHolds, assertSame, eventually, key, open, proxyTo, rowOf, rowsOf, serve, sorted } from "./support.mjs";

/** A server with some rows, a client behind a proxy, and a `direct` one. */
async function setUp(t, count, options) {
  const server = await serve(t);
  const proxy = await proxyTo(t, server);
  const rows = rowsOf(count);
  const { table: direct } = await open(t, server.url);
  await direct.insertMany(rows);
  const statuses = [];
  const client = await open(t, proxy.url, { onStatus: (status) => statuses.push(status), ...options });
  return { server, proxy, rows, direct, statuses, ...client };
}

/** Cuts the connection whenever `bytes` more have come through, at most `times` times. */
function keepCutting(proxy, direction, bytes, times) {
  const cuts = { count: 0 };
  const cut = () => {
    proxy.cut();
    if (++cuts.count < times) void proxy.after(direction, bytes, cut);
  };
  void proxy.after(direction, bytes, cut);
  return cuts;
}

test("a write whose acknowledgement is lost is applied once, and its count is the first attempt's", async (t) => {
  const { server, proxy, rows, table, direct } = await setUp(t, 100);
  /** Holds back all that the server says from the write on, and cuts once it has been committed. */
  async function loseAcknowledgement(counter, total) {
    proxy.stall("down");
    await eventually("the write is committed", async () => (await metric(server, counter)) === total);
    proxy.cut();
  }
  const inserted = table.insert(rowOf(100));
  await loseAcknowledgement("rows_written_total", 101);
  await inserted;
  const bulk = table.insertMany(rowsOf(50, 101));
  await loseAcknowledgement("rows_written_total", 151);
  assert.equal(await bulk, 50);
  await assertHolds(direct, rowsOf(151));

  // A filter sees the rows after they have arrived, and before the write is sent.
  let lost;
  const only = ({ note }, deletes) =>
    table.scan().filter((row) => {
      if (row.note === note) lost = loseAcknowledgement("rows_deleted_total", deletes);
      return row.note === note;
    });
  const edit = (row) => ({ note: `${row.note}!` });
  assert.equal(await only(rows[0], 1).update(edit), 1);
  await lost;
  assert.equal(await only(rows[1], 2).delete(), 1);
  await lost;
  await assertHolds(direct, [{ ...rows[0], note: "row 0!" }, ...rowsOf(149, 2)]);
  assert.equal(proxy.attempts.length, 5);
});

test("a bulk insert that is cut in the middle of its frames stores each row once", async (t) => {
  const { proxy, table, direct } = await setUp(t, 0);
  const rows = rowsOf(60_000);
  const cuts = keepCutting(proxy, "up", 1_500_000, 3);
  assert.equal(await table.insertMany(rows), rows.length);
  assert.equal(cuts.count, 3);
  await assertHolds(direct, rows);
});

for (const order of ["asc", "desc", "any"]) {
  test(`a query in order "${order}" that is cut as it splits and as it fetches has each row once`, async (t) => {
    const { proxy, rows, table, direct } = await setUp(t, 40_000);
    const cuts = keepCutting(proxy, "down", 700_000, 5);
    const found = [];
    for await (const row of table.where("value", { gte: 2 ** 28 }).order(order)) {
      // Rows that come after the query began stay out of it, even on a later connection.
      if (found.push(row) === 1) await direct.insertMany(rowsOf(1000, rows.length));
    }
    assert.equal(cuts.count, 5);
    const expected = sorted(rows.filter(({ value }) => value >= 2 ** 28));
    assertSame({ asc: found, desc: found.toReversed(), any: sorted(found) }[order], expected);
  });
}

test("a query that can never get through fails clearly, and the connection recovers", async (t) => {
  const { proxy, rows, table } = await setUp(t, 5000);
  let cutting = true;
  const cut = () => {
    if (!cutting) return;
    proxy.cut();
    void proxy.after("down", 50_000, cut);
  };
  void proxy.after("down", 50_000, cut);
  await assert.rejects(table.scan().toArray(), { code: "CONNECTION" });
  cutting = false;
  await assertHolds(table, rows);
});

test("a dead socket is noticed by the heartbeat, when idle and during a call", async (t) => {
  const { proxy, rows, table, statuses } = await setUp(t, 100, { timeout: 3000 });
  proxy.stall();
  await eventually("it has reconnected", () => statuses.length === 3);
  assert.deepEqual(statuses, ["connected", "reconnecting", "connected"]);

  const { table: patient } = await open(t, proxy.url, { timeout: 8000 });
  const before = proxy.attempts.length;
  proxy.stall();
  await patient.insert(rowOf(100));
  assert.ok(proxy.attempts.length > before);
  await assertHolds(table, [...rows, rowOf(100)]);
});

test("reconnection backs off while the server is away, and a waiting call then succeeds", async (t) => {
  const { proxy, table, statuses } = await setUp(t, 100);
  proxy.network = "refusing";
  proxy.cut();
  const counted = table.count();
  await eventually("it has tried several times", () => proxy.attempts.length >= 7);
  proxy.network = "up";
  assert.equal(await counted, 100);
  assert.deepEqual(statuses, ["connected", "reconnecting", "connected"]);
  // A busy machine only lengthens a pause.
  assert.ok(proxy.attempts[6] - proxy.attempts[5] > 300);
});

// A hang would outlast the test's own limit, which is half the default timeout of a call.
const soon = { timeout: 15_000 };

for (const network of ["refusing", "silent"]) {
  test(`every call rejects by its deadline when the server is ${network}`, soon, async (t) => {
    const { proxy, db, table, direct, rows } = await setUp(t, 100, { timeout: 2000 });
    proxy.network = network;
    if (network === "silent") proxy.stall();
    else proxy.cut();
    const query = table.where("value", { gte: 0 });
    const calls = [
      ...[connect(proxy.url, { key, timeout: 2000 }), db.collection("table"), db.collections(), db.drop("table")],
      ...[table.insert(rowOf(100)), table.insertMany(rowsOf(10, 101)), query.delete(), query.update({ note: "" })],
      ...[query.toArray(), query.count(), query.first(), query.page({ size: 5 }), query.iterate().next()],
      ...[table.count(), table.min("value"), table.quantile("value", 0.5), table.histogram("value", [0, 1])],
      ...[table.leakage("value"), table.peek(1), table.rekey(), table.changeKey(key)],
    ];
    await Promise.all(calls.map((call) => assert.rejects(call, { code: /^(CONNECTION|TIMEOUT)$/ })));
    await assertHolds(direct, rows);
  });
}

test("a rejected token is not tried for ever", soon, async (t) => {
  const [server, stranger] = [await serve(t, { auth: true }), await serve(t, { auth: true })];
  const proxy = await proxyTo(t, server);
  const wrong = stranger.token("admin");
  await assert.rejects(connect(proxy.url, { key, token: wrong }), { code: "UNAUTHORIZED" });
  assert.equal(proxy.attempts.length, 1);

  const tokens = [server.token("admin")];
  const statuses = [];
  const { table } = await open(t, proxy.url, {
    token: () => tokens.pop() ?? wrong,
    onStatus: (status) => statuses.push(status),
  });
  proxy.cut();
  await assert.rejects(table.count(), { code: "UNAUTHORIZED" });
  assert.equal(statuses.at(-1), "closed");
  assert.equal(proxy.attempts.length, 2 + 3);
});

test("progress renews the deadline, so a slow link carries transfers of several timeouts", async (t) => {
  const { proxy, table } = await setUp(t, 0, { timeout: 2000 });
  const rows = rowsOf(10_000);
  Object.assign(proxy, { roundTrip: 40, bandwidth: 250_000 });
  const start = performance.now();
  await table.insertMany(rows);
  const half = performance.now();
  assertSame(sorted(await table.scan().toArray()), sorted(rows));
  assert.ok(half - start > 3000 && performance.now() - half > 3000);
});

test("every row is readable while a rekey is cut, abandoned, killed and run again", async (t) => {
  const { server, proxy, rows, direct } = await setUp(t, 30_000);
  const sealed = async () => (await direct.peek(1))[0].sealed;
  const before = await sealed();
  const endings = [
    (db) => db.close(),
    (_, controller) => controller.abort(),
    (db) => Promise.all([server.kill(), db.close()]).then(() => server.restart()),
  ];
  for (const end of endings) {
    const { db, table } = await open(t, proxy.url);
    const controller = new AbortController();
    const stalled = proxy.after("up", 1_200_000, () => proxy.stall("up"));
    const rejected = assert.rejects(table.rekey({ signal: controller.signal }));
    await stalled;
    rows.push(...rowsOf(10_000, rows.length));
    await direct.insertMany(rows.slice(-10_000));
    await end(db, controller);
    await rejected;
    proxy.cut();
    await assertHolds(direct, rows);
    assert.deepEqual(await sealed(), before);
  }
  const { table } = await open(t, proxy.url);
  const cuts = keepCutting(proxy, "up", 1_200_000, 1);
  assert.deepEqual((await table.rekey()).damaged, []);
  assert.equal(cuts.count, 1);
  await assertHolds(direct, rows);
  assert.notDeepEqual(await sealed(), before);
});
