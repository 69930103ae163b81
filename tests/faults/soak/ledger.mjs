// A workload that can be cut short at any moment, and the model of what it may have left behind.
//
// Rows come in groups. Each write inserts, replaces or deletes one whole group in one batch, so a group is at one
// version or absent, and the model is that version: `undefined` for absent.
//
// Migrations are numbered from 1. A row is written with the era 0, and a migration sets that to its own number.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

/** `index` is for two of the three indexes. The third is always concealed. */
export const fieldsWith = (index) => ({
  id: { type: "number" },
  group: { type: "number", index },
  // The group again.
  concealed: { type: "number", index: { conceal: true } },
  value: { type: "number", index },
  version: { type: "number" },
  era: { type: "number" },
});

/** The collection hovers around this many groups. */
const GROUPS = 80;

const sizeOf = (group) => [1, 400, 30, 1, 400][group % 5];
const idsOf = (group) => Array.from({ length: sizeOf(group) }, (_, member) => group * 1000 + member);
const valueOf = (id, version) => Math.imul(id + version * 500_009, 0x9e3779b1) >>> 0;
const rowOf = (group, id, version) => ({ id, group, concealed: group, value: valueOf(id, version), version, era: 0 });
const rowsOf = (group, version) => idsOf(group).map((id) => rowOf(group, id, version));
const membersOf = (table, group) => table.where(group % 2 === 0 ? "group" : "concealed", { eq: group });

export class Ledger {
  /** The version of each group, as last acknowledged or found. */
  #versions = new Map();
  /** The version that an unacknowledged write would leave. */
  #inDoubt = new Map();
  #groups = 0;
  /** The last migration that is known to have taken effect, and the last that was begun. */
  #era = 0;
  #begun = 0;
  /** For each group, the first migration that was begun after its last write, and so must convert it. */
  #convertedFrom = new Map();
  /** What became of the writes to each group, for the message of a failure. */
  #stories = [];
  #random;
  #count;

  /** `count` is told the outcome of each write and migration. */
  constructor(random, count = () => {}) {
    this.#random = random;
    this.#count = count;
  }

  get rows() {
    return [...this.#versions.keys()].reduce((sum, group) => sum + sizeOf(group), 0);
  }

  get isFull() {
    return this.#versions.size >= GROUPS;
  }

  async insert(table) {
    if (this.#versions.size > 1.5 * GROUPS) return sleep(5);
    const group = this.#groups++;
    const rows = rowsOf(group, 0);
    await this.#write(group, 0, () => (rows.length > 1 ? table.insertMany(rows) : table.insert(rows[0]).then(() => 1)));
  }

  async update(table) {
    const group = this.#pick();
    const version = this.#versions.get(group) + 1;
    await this.#write(group, version, () => membersOf(table, group).update(({ id }) => rowOf(group, id, version)), true);
  }

  async put(table) {
    const group = this.#pick();
    const version = this.#versions.get(group) + 1;
    await this.#write(group, version, () => table.putMany(rowsOf(group, version)));
  }

  async delete(table) {
    if (this.#versions.size < GROUPS / 2) return sleep(5);
    const group = this.#pick();
    await this.#write(group, undefined, () => membersOf(table, group).delete(), true);
  }

  async migrate(table) {
    this.#begun = this.#era + 1;
    assert.ok(await convert(table, this.#begun), "a new migration was skipped");
    this.#era++;
    this.#count("migrations acknowledged");
  }

  /** Gives what `call` gives, or `undefined` if a migration overtook the rows that it had read. */
  async unlessOvertaken(call) {
    const era = this.#era;
    try {
      return await call();
    } catch (error) {
      if (error.code !== "CONFLICT" || this.#begun === era) throw error;
    }
  }

  /** Settles what is in doubt by what a scan finds, and checks every index against it. */
  async verify(table) {
    const rows = await table.scan().toArray();
    const found = groupsOf(rows);
    for (const [group, version] of this.#inDoubt) {
      const applied = found.get(group)?.version === version;
      this.#count(applied ? "writes in doubt, found whole" : "writes in doubt, found absent");
      if (applied) this.#settle(group, version);
    }
    this.#inDoubt.clear();
    for (const group of new Set([...found.keys(), ...this.#versions.keys()])) {
      const [stored, expected] = [found.get(group)?.version, this.#versions.get(group)];
      assert.equal(stored, expected, `group ${group} is at version ${stored}, not ${expected}: ${this.#stories[group]}`);
    }
    await this.#verifyEras(table, found);
    await this.#verifyIndexes(table, rows);
    if (table.primaryKey !== undefined) await this.#verifyKeys(table, rows);
  }

  async #verifyEras(table, found) {
    if (this.#begun > this.#era) {
      const applied = [...found.values()].some(({ era }) => era === this.#begun);
      this.#count(applied ? "migrations in doubt, found whole" : "migrations in doubt, found absent");
      if (applied) assert.ok(!(await convert(table, ++this.#era)), "a migration was applied twice");
      this.#begun = this.#era;
    }
    for (const [group, { era }] of found) {
      const excused = era === 0 && this.#convertedFrom.get(group) > this.#era;
      assert.ok(era === this.#era || excused, `group ${group} is of era ${era}, and not ${this.#era}`);
      this.#convertedFrom.set(group, excused ? this.#era + 1 : 0);
    }
  }

  async #verifyIndexes(table, rows) {
    const gte = this.#random(2 ** 31);
    const values = rows.map(({ value }) => value);
    const inRange = values.filter((value) => value >= gte && value < gte + 2 ** 28).sort((a, b) => a - b);
    const answer = await table.where("value", { gte, lt: gte + 2 ** 28 }).toArray();
    assert.equal(answer.map(({ value }) => value).join(), inRange.join());
    const group = this.#pick();
    const older = rows.filter((row) => row.group < group).length;
    for (const field of ["group", "concealed"]) {
      assert.deepEqual(await table.histogram(field, [0, group + 1, Infinity]), [
        older + sizeOf(group),
        rows.length - older - sizeOf(group),
      ]);
    }
  }

  /** Asks the map for every live key, and for one key of each group that is gone. */
  async #verifyKeys(table, rows) {
    const gone = Array.from({ length: this.#groups }, (_, group) => group).filter((group) => !this.#versions.has(group));
    const found = await table.getMany([...rows.map(({ id }) => id), ...gone.map((group) => idsOf(group)[0])]);
    const wrong = found.findIndex((row, at) => row?.id !== rows[at]?.id || row?.version !== rows[at]?.version);
    assert.equal(wrong, -1, "the map of keys disagrees with the log");
  }

  async #write(group, version, send, reads = false) {
    this.#inDoubt.set(group, version);
    const tell = (what) => (this.#stories[group] ??= []).push(` ${what} ${version ?? "delete"} in era ${this.#era}`);
    tell("sent");
    const changed = await (reads ? this.unlessOvertaken(send) : send());
    this.#inDoubt.delete(group);
    tell(changed === undefined ? "refused" : "acknowledged");
    if (reads && changed === undefined) return this.#count("writes refused for a migration");
    assert.equal(changed, sizeOf(group));
    this.#settle(group, version);
    this.#count("writes acknowledged");
  }

  #settle(group, version) {
    if (version === undefined) this.#versions.delete(group);
    else this.#versions.set(group, version);
    this.#convertedFrom.set(group, this.#begun + 1);
  }

  #pick() {
    const free = [...this.#versions.keys()].filter((group) => !this.#inDoubt.has(group));
    return free[this.#random(free.length)];
  }
}

/** Runs the migration to an era, and says whether it was applied. */
async function convert(table, era) {
  const row = (old) => {
    if (old.era !== 0 && old.era !== era - 1) assert.fail(`migration ${era} was given a row of era ${old.era}`);
    return { ...old, era };
  };
  return (await table.migrate({ id: `era ${era}`, fields: table.fields, row })).applied;
}

/** The version and era of each group among these rows, each of which must be whole, with no row twice. */
function groupsOf(rows) {
  const groups = new Map();
  for (const { id, group, version, value, era } of rows) {
    if (!groups.has(group)) groups.set(group, { version, era, ids: new Set() });
    const found = groups.get(group);
    if (found.version !== version) assert.fail(`group ${group} is half updated`);
    if (found.era !== era) assert.fail(`group ${group} is half migrated`);
    if (found.ids.has(id)) assert.fail(`group ${group} has a row twice`);
    if (value !== valueOf(id, version)) assert.fail(`group ${group} has a changed row`);
    found.ids.add(id);
  }
  for (const [group, { ids }] of groups) assert.equal(ids.size, sizeOf(group), `group ${group} is not whole`);
  return groups;
}
