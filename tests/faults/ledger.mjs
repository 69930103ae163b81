// A workload that can be cut short at any moment, and the model of what it may have left behind.
//
// Rows come in groups. Each write inserts, updates or deletes one whole group in one batch, so a group is at one
// version or absent, and the model is that version: `undefined` for absent.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

export const definition = {
  fanout: 8,
  fields: {
    group: { type: "number", index: true },
    // The group again.
    concealed: { type: "number", index: { conceal: true } },
    value: { type: "number", index: true },
    member: { type: "number" },
    version: { type: "number" },
  },
};

/** The collection hovers around this many groups. */
const GROUPS = 80;

const sizeOf = (group) => [1, 400, 30, 1, 400][group % 5];
const valueOf = (group, member, version) => Math.imul(group * 1009 + member + version * 500_009, 0x9e3779b1) >>> 0;
const rowOf = (group, member, version) => ({
  group,
  concealed: group,
  member,
  version,
  value: valueOf(group, member, version),
});
const membersOf = (table, group) => table.where(group % 2 === 0 ? "group" : "concealed", { eq: group });

export class Ledger {
  /** The version of each group, as last acknowledged or found. */
  #versions = new Map();
  /** The version that an unacknowledged write would leave. */
  #inDoubt = new Map();
  #groups = 0;
  #random;
  totals = { acknowledged: 0, inDoubtAndWhole: 0, inDoubtAndAbsent: 0 };

  constructor(random) {
    this.#random = random;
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
    const rows = Array.from({ length: sizeOf(group) }, (_, member) => rowOf(group, member, 0));
    await this.#write(group, 0, () => (rows.length > 1 ? table.insertMany(rows) : table.insert(rows[0]).then(() => 1)));
  }

  async update(table) {
    const group = this.#pick();
    const version = this.#versions.get(group) + 1;
    const change = ({ member }) => rowOf(group, member, version);
    await this.#write(group, version, () => membersOf(table, group).update(change));
  }

  async delete(table) {
    if (this.#versions.size < GROUPS / 2) return sleep(5);
    const group = this.#pick();
    await this.#write(group, undefined, () => membersOf(table, group).delete());
  }

  /** Settles the writes in doubt by what a scan finds, and checks every index against it. */
  async verify(table) {
    const rows = await table.scan().toArray();
    const found = groupsOf(rows);
    for (const [group, version] of this.#inDoubt) {
      const applied = found.get(group) === version;
      this.totals[applied ? "inDoubtAndWhole" : "inDoubtAndAbsent"]++;
      if (applied) this.#settle(group, version);
    }
    this.#inDoubt.clear();
    assert.deepEqual(found, this.#versions);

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

  async #write(group, version, send) {
    this.#inDoubt.set(group, version);
    assert.equal(await send(), sizeOf(group));
    this.#inDoubt.delete(group);
    this.#settle(group, version);
    this.totals.acknowledged++;
  }

  #settle(group, version) {
    if (version === undefined) this.#versions.delete(group);
    else this.#versions.set(group, version);
  }

  #pick() {
    const free = [...this.#versions.keys()].filter((group) => !this.#inDoubt.has(group));
    return free[this.#random(free.length)];
  }
}

/** The version of each group among these rows, each of which must be whole, with no row twice. */
function groupsOf(rows) {
  const groups = new Map();
  for (const { group, member, version, value } of rows) {
    if (!groups.has(group)) groups.set(group, { version, members: new Set() });
    const found = groups.get(group);
    if (found.version !== version) assert.fail(`group ${group} is half updated`);
    if (found.members.has(member)) assert.fail(`group ${group} has a row twice`);
    if (value !== valueOf(group, member, version)) assert.fail(`group ${group} has a changed row`);
    found.members.add(member);
  }
  for (const [group, { members }] of groups) assert.equal(members.size, sizeOf(group), `group ${group} is not whole`);
  return new Map([...groups].map(([group, { version }]) => [group, version]));
}
