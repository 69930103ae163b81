// SIGKILL in the middle of every kind of work. POPE_KILLS sets the least number of kills, and POPE_SEED the workload.

import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "pope-wasm";
import { dice } from "../support/dice.mjs";
import { tempFolder } from "../support/server.mjs";
import { command } from "../support/watch.mjs";
import { definition, Ledger } from "./ledger.mjs";
import { key, serve } from "./support.mjs";

const KILLS = Number(process.env.POPE_KILLS ?? 20);
const KINDS = ["insert", "split", "checkpoint", "delete", "update", "compaction", "rekey"];

/** What is under way: commits by the server's debug log, and splits by the client's progress. */
class Activity {
  open = {};
  #waiting;

  begin(kind) {
    this.open[kind] = (this.open[kind] ?? 0) + 1;
    const waiting = this.#waiting;
    if (waiting?.kind === kind && performance.now() >= waiting.from && waiting.skip-- === 0) waiting.then();
  }

  end(kind) {
    this.open[kind]--;
  }

  onLine = (line) => {
    const [, edge, kind] = /"commit (began|ended)".*"work":"(\w+)"/.exec(line) ?? [];
    if (edge !== undefined) this[edge === "began" ? "begin" : "end"](kind);
  };

  /** Calls `then` at the moment that this kind of work begins, after letting it pass `skip` times since `from`. */
  when(kind, from, skip, then) {
    this.#waiting = { kind, from, skip, then };
  }
}

test(`${KILLS} kills lose no acknowledged write, repeat none, and leave no batch in part`, async (t) => {
  const random = dice(Number(process.env.POPE_SEED ?? 1));
  const [ledger, activity] = [new Ledger(random), new Activity()];
  // A small cache makes checkpoints frequent.
  const args = ["--cache-mib", "1", "--compact-grace", "1s", "--log-level", "debug"];
  const server = await serve(t, { args, onLine: activity.onLine });
  const [copy, indexCache] = [tempFolder(), new Map()];
  const hits = Object.fromEntries(KINDS.map((kind) => [kind, 0]));

  async function withTable(use) {
    const db = await connect(server.url, { key, indexCache });
    try {
      await use(await db.collection("ledger", definition), db);
    } finally {
      await db.close();
    }
  }

  async function split(table) {
    const gte = random(2 ** 31) * 2;
    let splitting = false;
    const onProgress = ({ phase }) => {
      if (splitting === (phase === "split")) return;
      splitting = !splitting;
      activity[splitting ? "begin" : "end"]("split");
    };
    await table.where("value", { gte, lt: gte + 2 ** 24 }).toArray({ onProgress });
    onProgress({});
  }

  /**
   * Runs the workload and kills the server. Its clients then either die too, which leaves their writes in doubt, or
   * carry on with the next server.
   */
  async function crash(table, db, aim, clientsSurvive) {
    let over = false;
    const repeat = async (work, pause) => {
      // A kill that waits for a timer of the server needs no storm meanwhile.
      for (; !over; await sleep(random(aim === "compaction" ? 200 : pause))) await work(table);
    };
    const writers = ["insert", "insert", "update", "delete", "delete"].map((kind) => () => ledger[kind](table));
    const rekeying = aim === "rekey" || (aim !== "compaction" && random(6) === 0);
    const workers = [...writers, split].map((work) => repeat(work, 10));
    if (rekeying) workers.push(repeat(() => table.rekey(), 100));
    const working = Promise.all(workers);

    await Promise.race([
      working,
      new Promise((resolve) => {
        const kill = () => {
          clearTimeout(timer);
          activity.when(undefined);
          resolve(server.kill());
        };
        const timer = setTimeout(kill, aim === undefined ? random(500) : 5000);
        const soon = () => {
          // Timers are too coarse to land inside a commit.
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, random(2) * random(2000) * 0.001);
          kill();
        };
        // A server's first compaction only merges. Its second, a second later, also erases.
        const from = aim === "compaction" && random(2) === 0 ? performance.now() + 1500 : 0;
        activity.when(aim, from, random({ compaction: 4, checkpoint: 2, rekey: 3 }[aim] ?? 10), soon);
      }),
    ]);
    over = true;
    for (const kind of KINDS) hits[kind] += activity.open[kind] > 0 ? 1 : 0;
    if (!clientsSurvive) {
      await db.close();
      for (const { reason } of await Promise.allSettled(workers)) if (reason && reason.code !== "CLOSED") throw reason;
    }

    // `check` gets a copy, so that the server too has to recover from the crash by itself.
    fs.rmSync(copy, { recursive: true });
    fs.cpSync(server.data, copy, { recursive: true });
    activity.open = {};
    await server.restart();
    assert.match(await command(copy, "check"), /^ledger: ok/);
    if (clientsSurvive) await working;
  }

  await withTable(async (table) => {
    while (!ledger.isFull) await ledger.insert(table);
  });
  // A kill can come too late for its aim, so the run goes on until every kind has been hit.
  const missed = () => KINDS.find((kind) => hits[kind] < KILLS / 20);
  let kills = 0;
  for (; kills < KILLS || missed(); kills++) {
    assert.ok(kills < 2 * KILLS + 60, `no kill hits a ${missed()}`);
    const aim = kills < KILLS ? KINDS[kills % (KINDS.length + 1)] : missed();
    await withTable((table, db) => crash(table, db, aim, random(3) === 0));
    await withTable((table) => ledger.verify(table));
  }
  await server.stop();
  assert.match(await command(server.data, "check"), RegExp(`^ledger: ok, ${ledger.rows} rows`));
  assert.doesNotMatch(server.logs(), /"level":"ERROR"|panicked/);
  t.diagnostic(`${kills} kills; under way at them: ${JSON.stringify(hits)}; writes: ${JSON.stringify(ledger.totals)}`);
});
