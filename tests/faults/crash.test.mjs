// SIGKILL in the middle of every kind of work. POPE_KILLS sets the least number of kills, and POPE_SEED the workload.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { dice } from "../support/dice.mjs";
import { fieldsWith, Ledger } from "./soak/ledger.mjs";
import { SCENES } from "./soak/scenes.mjs";
import { Stage } from "./soak/stage.mjs";
import { open, serve } from "./support.mjs";

/** In a turn, each aim of each scene has one kill. */
const TURN = SCENES.flatMap(({ aims }) => aims).length;
const KILLS = Number(process.env.POPE_KILLS ?? TURN);
/** `check` reads a folder's whole history after each kill, so a long run starts a new one now and then. */
const TURNS_A_FOLDER = 10;

test(`${KILLS} kills lose no acknowledged write, repeat none, and leave no batch in part`, async (t) => {
  const random = dice(Number(process.env.POPE_SEED ?? 1));
  const [hits, outcomes] = [{}, {}];
  const tally = (counts) => (name) => (counts[name] = (counts[name] ?? 0) + 1);
  let kills = 0;

  async function play(scene, turns) {
    const stage = await Stage.start(t, scene, random, tally(outcomes));
    const planned = Array.from({ length: turns }, () => scene.aims).flat();
    // A kill can come too late for its aim, so a scene goes on until it has hit each in half of its turns.
    const own = {};
    const missed = () => scene.aims.find((kind) => kind !== undefined && (own[kind] ?? 0) < turns / 2);
    for (let kill = 0; kill < planned.length || missed(); kill++, kills++) {
      assert.ok(kill < 2 * planned.length + 60, `too few kills hit this: ${missed()}`);
      const hit = await stage.crash(kill < planned.length ? planned[kill] : missed());
      for (const counts of [own, hits]) hit.forEach(tally(counts));
    }
    await stage.finish();
  }

  while (kills < KILLS) {
    const turns = Math.min(TURNS_A_FOLDER, Math.ceil((KILLS - kills) / TURN));
    for (const scene of SCENES) await play(scene, turns);
  }
  t.diagnostic(`kills: ${kills}`);
  for (const [kind, count] of Object.entries(hits).sort()) t.diagnostic(`kills during ${kind}: ${count}`);
  for (const [outcome, count] of Object.entries(outcomes).sort()) t.diagnostic(`${outcome}: ${count}`);
});

const FAULTS = {
  "a lost write": [
    /is at version 0, not 1/,
    async ({ ledger, table, server }) => {
      await server.restart();
      await ledger.update(table);
      await server.kill();
      fs.rmSync(path.join(server.data, "pope.db-wal"));
      await server.restart();
    },
  ],
  "a lost row": [/is not whole/, ({ table }) => table.where("group", { eq: 1 }).limit(1).delete()],
  "a doubled row": [/has a row twice/, async ({ table }) => table.insert(await table.scan().first())],
  "a group that a migration missed": [
    /is of era 0, and not 1/,
    async ({ ledger, table }) => {
      await ledger.migrate(table);
      await table.where("group", { eq: 1 }).update({ era: 0 });
    },
  ],
};

for (const [fault, [complaint, cause]] of Object.entries(FAULTS)) {
  test(`the soak's check notices ${fault}`, async (t) => {
    const [server, ledger, definition] = [await serve(t), new Ledger(dice(1)), { fields: fieldsWith(true) }];
    const { db, table } = await open(t, server.url, {}, definition);
    for (let group = 0; group < 3; group++) await ledger.insert(table);
    await ledger.verify(table);
    await cause({ ledger, table, server });
    await db.close();
    await assert.rejects(ledger.verify((await open(t, server.url, {}, definition)).table), complaint);
  });
}
