// One scene on one data folder: runs its workload, kills the server, and checks what is left.

import assert from "node:assert/strict";
import fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "pope-wasm";
import { startServer, tempFolder } from "../../support/server.mjs";
import { command } from "../../support/watch.mjs";
import { key } from "../support.mjs";
import { Activity, SWITCH } from "./activity.mjs";
import { Ledger } from "./ledger.mjs";

// A small cache makes checkpoints frequent, and with tree keys required every tree is sealed.
const ARGS = ["--cache-mib", "1", "--compact-grace", "1s", "--require-tree-keys", "--log-level", "debug"];
/** A kill lets its kind of work pass fewer times than this, or than 10. */
const PASSES = {
  compaction: 4,
  "sealed checkpoint": 2,
  "checkpoint of the key map": 2,
  rekey: 3,
  migration: 3,
  [SWITCH]: 5,
};

export class Stage {
  #activity = new Activity();
  #copy = tempFolder();
  #indexCache = new Map();
  #memberKeys = {};
  #scene;
  #random;
  #ledger;
  #server;

  /** `count` is told the outcome of each write and migration. */
  static async start(t, scene, random, count) {
    const stage = new Stage();
    [stage.#scene, stage.#random, stage.#ledger] = [scene, random, new Ledger(random, count)];
    stage.#server = await startServer({ args: ARGS, onLine: stage.#activity.onLine });
    t.after(() => stage.#server.kill());
    await stage.#connected(async (table) => {
      for (const [name, access] of Object.entries(scene.members ?? {})) {
        stage.#memberKeys[name] = await table.addMember(name, { access });
      }
      while (!stage.#ledger.isFull) await stage.#ledger.insert(table);
    });
    return stage;
  }

  /** Kills the server, if possible during `aim`, checks what is left, and gives the kinds that were under way. */
  async crash(aim) {
    const relay = aim === SWITCH ? await this.#activity.relayTo(this.#server) : undefined;
    const work = (table, db) => this.#workAndKill(table, db, aim);
    const hit = await this.#connected(work, relay).finally(() => relay?.close());
    this.#activity.forget();
    await Promise.all([
      this.#connected((table) => this.#ledger.verify(table)),
      command(this.#copy, "check").then((report) => assert.match(report, /^ledger: ok/)),
    ]);
    return hit;
  }

  async finish() {
    await this.#server.stop();
    assert.match(await command(this.#server.data, "check"), RegExp(`^ledger: ok, ${this.#ledger.rows} rows`));
    assert.doesNotMatch(this.#server.logs(), /"level":"ERROR"|panicked/);
    for (const folder of [this.#server.data, this.#copy]) fs.rmSync(folder, { recursive: true });
  }

  async #connected(use, { url } = this.#server) {
    const db = await connect(url, { key, indexCache: this.#indexCache });
    try {
      return await use(await db.collection("ledger", this.#scene.definition), db);
    } finally {
      await db.close();
    }
  }

  /** The clients either die with the server, which leaves their writes in doubt, or carry on with the next one. */
  async #workAndKill(table, db, aim) {
    const [random, ledger, activity, server] = [this.#random, this.#ledger, this.#activity, this.#server];
    const clientsSurvive = random(3) === 0;
    const members = {};
    for (const [name, key] of Object.entries(this.#memberKeys)) {
      members[name] = await db.collection("ledger", undefined, { key });
    }

    let over = false;
    const excuse = (error) => {
      if (!over || clientsSurvive || error.code !== "CLOSED") throw error;
    };
    // A kill that waits for a timer of the server needs no storm meanwhile, and in a storm most switches are put off.
    const calm = aim === "compaction" || (aim === SWITCH && random(2) === 0);
    const repeat = async (work, pause) => {
      for (; !over; await sleep(random(calm ? 200 : pause))) await work().catch(excuse);
    };
    const steps = this.#scene.workers({ table, ledger, members, split: () => this.#split(table) });
    const workers = steps.map((work) => repeat(work, 10));
    // The two write the same sort of commit, and cannot run together.
    const resealing = { rekey: () => table.rekey(), migration: () => ledger.migrate(table) };
    const byChance = aim === "compaction" ? undefined : ["rekey", "migration"][random(12)];
    const reseal = aim === SWITCH ? "migration" : aim in resealing ? aim : byChance;
    activity.rename({ ...this.#scene.renamed, rekey: reseal });
    if (reseal !== undefined) workers.push(repeat(resealing[reseal], 100));
    const working = Promise.all(workers);

    let calls;
    const kill = () => {
      [over, calls] = [true, activity.calls];
      void server.kill();
      // Before the event loop turns, so that replies which have arrived go unread.
      if (!clientsSurvive) queueMicrotask(() => void db.close());
    };
    await Promise.race([working, this.#moment(aim, kill)]).finally(() => (over = true));
    await server.kill();
    const hit = [...activity.commits, ...calls];

    // `check` gets a copy, so that the server too has to recover from the crash by itself.
    fs.rmSync(this.#copy, { recursive: true });
    fs.cpSync(server.data, this.#copy, { recursive: true });
    activity.forget();
    await server.restart();
    await working;
    return hit;
  }

  #split(table) {
    const gte = this.#random(2 ** 31) * 2;
    const query = (options) => table.where("value", { gte, lt: gte + 2 ** 24 }).toArray(options);
    return this.#ledger.unlessOvertaken(() => this.#activity.splitting(query));
  }

  /** Calls `act` at the moment for a kill, with no turn of the event loop between, and then resolves. */
  #moment(aim, act) {
    const random = this.#random;
    return new Promise((resolve) => {
      const after = (ms) => {
        clearTimeout(timer);
        this.#activity.when(undefined);
        // Timers are too coarse to land inside a commit.
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
        resolve(act());
      };
      const timer = setTimeout(after, aim === undefined ? random(500) : 5000, 0);
      // A switch may get time to finish, since its reply goes unread.
      const soon = () => after(aim === SWITCH ? random(20) : random(2) * random(2000) * 0.001);
      // A server's first compaction only merges. Its second, a second later, also erases.
      const from = aim === "compaction" && random(2) === 0 ? performance.now() + 1500 : 0;
      if (aim !== undefined) this.#activity.when(aim, from, random(PASSES[aim] ?? 10), soon);
    });
  }
}
