// Several connections that edit the same few rows at once, over any number of servers, checked against a model.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { dice } from "./dice.mjs";

/** Each edit adds 1 to `n` and its own name to `log`, so a row tells its whole history. */
export const COUNTERS = {
  fanout: 4,
  fields: { id: { type: "number", index: true }, n: { type: "number" }, log: { type: "text" } },
};

const RACERS = 6;
const ROWS = 8;

/** After these, a call's write may or may not have been stored. */
const IN_DOUBT = ["CONNECTION", "TIMEOUT"];

/**
 * Runs the race, and rejects if an acknowledged edit is lost or applied twice, or a version has two winners.
 * @param {string[]} urls The racers take these in turn.
 * @param {(progress: (calls: number) => Promise<void>) => Promise<void>} [disturb] Called again and again meanwhile.
 * `progress` waits until so many more calls have ended.
 * @returns Counts of what was done. `retried` is the calls that met a row's later version.
 */
export async function runRace(urls, disturb, { steps = 80, name = "race", definition = COUNTERS } = {}) {
  const key = await Key.generate();
  const connections = Array.from({ length: RACERS }, (_, racer) => connect(urls[racer % urls.length], { key }));
  const race = new Race();
  try {
    const tables = await Promise.all(connections.map(async (db) => (await db).collection(name, definition)));
    await tables[0].insertMany(race.live.map((id) => ({ id, n: 0, log: "" })));
    const racing = Promise.all(
      tables.map(async (table, racer) => {
        const random = dice(racer + 1);
        for (let step = 0; step < steps; step++) await race.step(table, random, `${racer}.${step}`);
      }),
    ).finally(() => race.end());
    const disturbing = async () => {
      while (disturb && !race.ended) await disturb((calls) => race.progress(calls));
    };
    await Promise.all([racing, disturbing()]);
    race.check(await tables[0].where("id", {}).toArray());
    return race.done;
  } finally {
    await Promise.allSettled(connections.map(async (db) => (await db).close()));
  }
}

class Race {
  ended = false;
  done = { calls: 0, retried: 0, inDoubt: 0, deleted: 0, lostVersions: 0 };
  /** The ids that racers aim at. One that is being deleted gives its place to a new one. */
  live = Array.from({ length: ROWS }, (_, id) => id);
  #ids = ROWS;
  /** For each edit, the number of rows that it changed, or undefined if that is in doubt, and the ids it aimed at. */
  #edits = new Map();
  #doomed = new Set();
  #deleted = new Set();
  #winners = new Set();
  #waiting;

  async step(table, random, name) {
    const place = random(ROWS);
    const id = this.live[place];
    const kind = random(40);
    try {
      if (kind === 0) await this.#replace(table, place);
      else if (kind < 12) await this.#compareAndSet(table, id, name);
      else await this.#edit(table.where("id", { gte: id, lte: id + random(3) }), name);
    } catch (error) {
      if (!IN_DOUBT.includes(error.code)) throw error;
      this.done.inDoubt++;
    }
    if (++this.done.calls === this.#waiting?.calls) this.#waiting.resolve();
  }

  progress(calls) {
    return new Promise((resolve) => (this.#waiting = { calls: this.done.calls + calls, resolve }));
  }

  end() {
    this.ended = true;
    this.#waiting?.resolve();
  }

  check(rows) {
    const found = new Map();
    assert.equal(new Set(rows.map(({ id }) => id)).size, rows.length, "a row has been doubled");
    for (const { id, n, log } of rows) {
      const names = log.split(" ").slice(1);
      assert.ok(!this.#deleted.has(id), `row ${id} survived its delete`);
      assert.equal(new Set(names).size, n, `row ${id} has an edit twice, or in part`);
      for (const name of names) found.set(name, [...(found.get(name) ?? []), id]);
    }
    for (const [name, { changed, seen }] of this.#edits) {
      // What an edit did to a row that was deleted later can no longer be seen.
      const erased = [...seen].filter((id) => this.#doomed.has(id)).length;
      const kept = found.get(name)?.length ?? 0;
      if (changed !== undefined) assert.ok(kept <= changed && changed <= kept + erased, `edit ${name} is lost`);
    }
  }

  async #edit(query, name, { mayLose = false } = {}) {
    const edit = { changed: undefined, seen: new Set() };
    let calls = 0;
    this.#edits.set(name, edit);
    edit.changed = await query.update(({ id, n, log }) => {
      edit.seen.add(id);
      calls++;
      return { n: n + 1, log: `${log} ${name}` };
    });
    if (calls > edit.seen.size) this.done.retried++;
    const lasting = [...edit.seen].filter((id) => !this.#doomed.has(id));
    assert.ok(mayLose || edit.changed >= lasting.length, `edit ${name} passed over a row`);
    return edit.changed;
  }

  async #compareAndSet(table, id, name) {
    const query = table.where("id", { eq: id });
    const version = (await query.first())?.n;
    const unchanged = query.filter(({ n }) => n === version);
    if ((await this.#edit(unchanged, name, { mayLose: true })) === 0) {
      this.done.lostVersions++;
      const now = await query.first();
      assert.ok(now === undefined || now.n > version, "a version has no winner");
      return;
    }
    assert.ok(!this.#winners.has(`${id}@${version}`), "a version has two winners");
    this.#winners.add(`${id}@${version}`);
  }

  async #replace(table, place) {
    const [old, id] = [this.live[place], this.#ids++];
    await table.insert({ id, n: 0, log: "" });
    this.live[place] = id;
    this.#doomed.add(old);
    this.done.deleted += await table.where("id", { eq: old }).delete();
    this.#deleted.add(old);
  }
}
