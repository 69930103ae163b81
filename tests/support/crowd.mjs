// Many writers and readers on one collection, over any number of servers, checked against a model.

import assert from "node:assert/strict";
import { connect, Key } from "pope-wasm";
import { dice } from "./dice.mjs";

/** Few enough values that ties are common. */
const VALUES = 5000;

/**
 * Runs the crowd, each member on a connection of its own, and rejects at the first wrong answer. A query must have
 * every row acknowledged before it began, none twice, and none deleted before it began.
 * @param {string[]} urls The members take these in turn.
 * @param {object} [options] Any others go to `connect`.
 * @param {number} [options.steps] The writes that each writer makes.
 * @param {true | { conceal: boolean }} [options.index] The index that they all query.
 * @returns Counts of what was done. `overlapped` is the queries during which a write was acknowledged.
 */
export async function runCrowd(urls, options = {}) {
  const { writers = 16, readers = 8, steps = 40, seed = 1, name = "crowd", index = true, ...rest } = options;
  const fields = { id: { type: "number" }, owner: { type: "number" }, value: { type: "number", index } };
  const definition = { fanout: 8, fields };
  const shared = { key: await Key.generate(), ...rest };
  const members = Array.from({ length: writers + readers }, (_, i) => connect(urls[i % urls.length], shared));
  const model = new Model();
  try {
    const tables = await Promise.all(members.map(async (db) => (await db).collection(name, definition)));
    let writing = writers;
    await Promise.all(
      tables.map(async (table, member) => {
        const random = dice(seed * 1000 + member);
        if (member < writers) {
          for (let step = 0; step < steps; step++) await write(table, model, random, member);
          writing--;
        } else {
          while (writing > 0) await read(table, model, random);
        }
      }),
    );
    // With nothing in flight, the model allows one answer.
    for (const table of tables.slice(0, urls.length)) {
      for (const query of [table.scan(), table.where("value", {})]) await model.checkRows(query, 0, VALUES);
    }
    return model.done;
  } finally {
    await Promise.allSettled(members.map(async (db) => (await db).close()));
  }
}

function range(random, widest) {
  const gte = random(VALUES);
  return { gte, lt: gte + 1 + random(widest) };
}

async function write(table, model, random, owner) {
  const fresh = () => model.add(owner, random(VALUES));
  const kind = random(10);
  if (kind < 6) {
    const added = Array.from({ length: kind < 3 ? 1 : 1 + random(120) }, fresh);
    await (added.length === 1 ? table.insert(added[0].row) : table.insertMany(added.map(({ row }) => row)));
    model.done.inserted += added.length;
    return model.acknowledge(added, []);
  }
  // A writer changes only its own rows, so it knows exactly which it will find.
  const bounds = range(random, VALUES / 8);
  const query = table.where("value", bounds).filter((row) => row.owner === owner);
  const removed = model.remove(owner, bounds);
  const added = kind < 8 ? [] : removed.map((old) => (old.successor = fresh()));
  const changed = await (kind < 8 ? query.delete() : query.update(({ id }) => model.entries[id].successor.row));
  assert.equal(changed, removed.length);
  model.done[kind < 8 ? "deleted" : "updated"] += changed;
  model.acknowledge(added, removed);
}

async function read(table, model, random) {
  const { gte, lt } = range(random, VALUES / 10);
  const query = table.where("value", { gte, lt });
  const kind = random(20);
  if (kind === 0) return model.checkRows(table.scan(), 0, VALUES);
  if (kind < 5) return model.checkCount(query, gte, lt);
  const order = ["asc", "desc", "any"][kind % 3];
  const rows = await model.checkRows(query.order(order), gte, lt);
  const sign = { asc: 1, desc: -1, any: 0 }[order];
  assert.ok(
    rows.every((row, i) => i === 0 || sign * (row.value - rows[i - 1].value) >= 0),
    "rows are out of order",
  );
}

/** Every row ever sent, with when its insert and its delete began and were acknowledged, by a logical clock. */
class Model {
  entries = [];
  done = { inserted: 0, deleted: 0, updated: 0, queries: 0, overlapped: 0 };
  #clock = 0;
  #lastAcknowledged = 0;

  add(owner, value) {
    const row = { id: this.entries.length, owner, value };
    this.entries.push({ row, stored: Infinity, doomed: Infinity, gone: Infinity });
    return this.entries[row.id];
  }

  remove(owner, { gte, lt }) {
    const found = this.#within(gte, lt).filter(({ row, gone }) => row.owner === owner && gone === Infinity);
    for (const entry of found) entry.doomed = ++this.#clock;
    return found;
  }

  acknowledge(added, removed) {
    this.#lastAcknowledged = ++this.#clock;
    for (const entry of added) entry.stored = this.#clock;
    for (const entry of removed) entry.gone = this.#clock;
  }

  async checkRows(query, gte, lt) {
    const { answer: rows, required, allowed } = await this.#ask(() => query.toArray(), gte, lt);
    const ids = new Set(rows.map(({ id }) => id));
    assert.equal(ids.size, rows.length, "a row came twice");
    for (const { row } of required) assert.ok(ids.has(row.id), `acknowledged row ${row.id} is missing`);
    for (const row of rows) {
      const entry = this.entries[row.id];
      assert.ok(allowed.has(entry), `row ${row.id} was deleted before the query, or is outside its range`);
      assert.ok(row.value === entry.row.value && row.owner === entry.row.owner, `row ${row.id} has changed`);
      assert.ok(!ids.has(entry.successor?.row.id), `row ${row.id} came both before and after its update`);
    }
    return rows;
  }

  async checkCount(query, gte, lt) {
    const { answer, required, allowed } = await this.#ask(() => query.count(), gte, lt);
    assert.ok(answer >= required.length, "a count leaves out acknowledged rows");
    assert.ok(answer <= allowed.size, "a count includes deleted or repeated rows");
  }

  async #ask(run, gte, lt) {
    const began = ++this.#clock;
    const answer = await run();
    this.done.queries++;
    this.done.overlapped += this.#lastAcknowledged > began ? 1 : 0;
    const inRange = this.#within(gte, lt);
    return {
      answer,
      required: inRange.filter(({ stored, doomed }) => stored < began && doomed === Infinity),
      allowed: new Set(inRange.filter(({ gone }) => gone > began)),
    };
  }

  #within(gte, lt) {
    return this.entries.filter(({ row }) => row.value >= gte && row.value < lt);
  }
}
