// The paper's workload on each store, the cost of slow objects, and what servers that share an index discard.
// Run `node bench/stores.mjs [ROWS] [rates|cold|sharing]` after `npm run build`. It starts PostgreSQL and SeaweedFS
// on loopback.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { succeeds } from "../tests/cluster/support/commands.mjs";
import { startPostgres } from "../tests/cluster/support/postgres.mjs";
import { startSeaweed } from "../tests/cluster/support/seaweed.mjs";
import { startProxy } from "../tests/support/proxy.mjs";
import { startServer } from "../tests/support/server.mjs";
import { metric } from "../tests/support/watch.mjs";
import { runPope } from "./lib/pope.mjs";
import { digest, rowsBetween, workload } from "./lib/workload.mjs";

const ROWS = Number(process.argv[2] ?? 1_000_000);
const PART = process.argv[3];
const RUNS = 3;
/** Long, so that it stands out from the noise of a query that takes a second. */
const DELAY_MS = 400;
const COLD_QUERIES = 5;

const [postgres, seaweed, key] = await Promise.all([startPostgres(), startSeaweed(), Key.generate()]);
const bunched = workload({ rows: ROWS, pattern: "bunched" });

/** @param {number[]} values */
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1] ?? NaN;
/** @param {number} value */
const short = (value) => Number(value.toPrecision(3));
const plain = async () => ({ POPE_DATABASE: (await postgres.database()).url() });

/** @param {{ url: string }} server */
async function open({ url }) {
  const db = await connect(url, { key });
  return { db, collection: await db.collection("bench", { fields: bunched.data.fields, fanout: bunched.fanout }) };
}

/** @typedef {Awaited<ReturnType<typeof open>>} Client */

/** Asks one of the workload's queries, and checks its answer. @param {Client} client @param {number} at */
async function ask({ collection }, at) {
  const { gte, lt } = bunched.queries[at];
  const rows = await collection.where("label", { gte, lt }).toArray();
  assert.equal(digest(/** @type {import("./lib/workload.mjs").Row[]} */ (rows)), bunched.answers[at]);
}

/** @param {() => Promise<unknown>} call */
async function millis(call) {
  const start = performance.now();
  await call();
  return performance.now() - start;
}

async function rates() {
  const stores = {
    SQLite: async () => ({}),
    PostgreSQL: plain,
    // It compacts each second, so that writing the objects is inside the clock.
    "PostgreSQL and objects": async () => ({ ...(await plain()), ...seaweed.env("rates"), POPE_COMPACT_GRACE: "1s" }),
  };
  const uniform = workload({ rows: ROWS });
  const runs = Object.keys(stores).map(() => /** @type {number[]} */ ([]));
  for (let run = 0; run < RUNS; run++) {
    for (const [at, env] of Object.values(stores).entries()) {
      const server = await startServer({ env: await env() });
      runs[at].push((await runPope(server.url, uniform)).perSecond);
      await server.kill();
    }
  }
  console.log(`The paper's workload on ${ROWS} rows, median of ${RUNS} runs`);
  console.table(
    Object.keys(stores).map((store, at) => ({
      store,
      "operations a second": short(median(runs[at])),
      "of SQLite": short(median(runs[at]) / median(runs[0])),
    })),
  );
}

async function coldObjects() {
  const database = await postgres.database();
  const direct = { POPE_DATABASE: database.url(), ...seaweed.env("cold") };
  const proxy = await startProxy(direct.AWS_ENDPOINT_URL);
  const server = await startServer({ env: { ...direct, AWS_ENDPOINT_URL: proxy.url } });
  const client = await open(server);
  await client.collection.insertMany(rowsBetween(bunched.data, 0, ROWS));
  await succeeds(direct, "compact");
  const labels = Uint32Array.from({ length: ROWS }, (_, row) => bunched.data.labelOf(row)).sort();
  let asked = 0;

  /** Times queries of 100 rows, each on a server that has just started, with and without the delay in turn. */
  async function compare(/** @type {string} */ index, prepare = async () => {}) {
    const times = [0, DELAY_MS].map(() => /** @type {number[]} */ ([]));
    for (let query = 0; query < 2 * COLD_QUERIES; query++) {
      await prepare();
      await server.restart();
      await client.collection.count();
      proxy.roundTrip = (query % 2) * DELAY_MS;
      const from = (++asked * 104_729) % (ROWS - 100);
      const range = client.collection.where("label", { gte: labels[from], lt: labels[from + 100] });
      times[query % 2].push(await millis(async () => assert.equal((await range.toArray()).length, 100)));
    }
    proxy.roundTrip = 0;
    const [without, delayed] = times.map(median);
    const extra = short((delayed - without) / DELAY_MS);
    return { index, "ms without": short(without), "ms with": short(delayed), "extra, in delays": extra };
  }

  const unsorted = await compare("never queried", async () => void (await succeeds(direct, "reindex")));
  for (const at of bunched.queries.keys()) await ask(client, at);
  console.log(`A query of 100 rows on cold objects, with ${DELAY_MS} ms added to each read`);
  console.table([await compare(`after ${bunched.queries.length} queries`), unsorted]);

  await server.stop();
  await database.sql("VACUUM FULL");
  const sizes = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relname LIKE 'pope%' AND relkind = 'r'";
  const objects = await Promise.all((await seaweed.objects("cold")).map(seaweed.get));
  const bytes = [Number(await database.sql(sizes)), objects.reduce((sum, object) => sum + object.length, 0)];
  console.log(`Bytes a row: ${short(bytes[0] / ROWS)} in the database, ${short(bytes[1] / ROWS)} in objects`);
  await Promise.all([client.db.close(), proxy.close()]);
}

/**
 * Three clients share the first 150 queries.
 * @param {string} pattern
 * @param {number} count Of servers.
 * @param {boolean} together
 */
async function sharing(pattern, count, together) {
  const env = await plain();
  const servers = await Promise.all(Array.from({ length: count }, () => startServer({ env })));
  const clients = await Promise.all([0, 1, 2].map((at) => open(servers[at % count])));
  await clients[0].collection.insertMany(rowsBetween(bunched.data, 0, ROWS));
  const queries = [...bunched.queries.keys()].slice(0, 150);
  const askAll = async (/** @type {number[]} */ some) => {
    for (const at of some) await ask(clients[at % 3], at);
  };
  const shares = together ? [0, 1, 2].map((client) => queries.filter((at) => at % 3 === client)) : [queries];
  const elapsed = await millis(() => Promise.all(shares.map(askAll)));
  let [pivots, discarded] = [0, 0];
  // A server finds out that its tree was discarded when it next uses it.
  for (const { collection } of clients) ({ pivots } = await collection.leakage("label"));
  for (const server of servers) discarded += await metric(server, "pivots_discarded_total");
  await Promise.all([...clients.map(({ db }) => db.close()), ...servers.map((server) => server.kill())]);
  return { pattern, "queries a second": short((1000 * queries.length) / elapsed), pivots, discarded };
}

async function sharedIndex() {
  const shared = [
    await sharing("one server", 1, true),
    await sharing("three servers, at once", 3, true),
    await sharing("three servers, in rotation", 3, false),
  ];
  console.log("Three clients refining one index");
  console.table(shared);
}

for (const [name, part] of Object.entries({ rates, cold: coldObjects, sharing: sharedIndex })) {
  if (name === (PART ?? name)) await part();
}
