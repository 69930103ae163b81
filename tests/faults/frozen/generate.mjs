// node tests/faults/frozen/generate.mjs
//
// Writes the frozen data folder, secrets, index cache and recorded exchange of the newest format, with the built package
// and server.
//
// NEVER REGENERATE THE FILES OF A RELEASED VERSION. They stand for what users have on their disks and in their
// programs: if a change fails their tests, the change is wrong. A new format gets a new folder beside the old ones.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { connect, folderCache, Key } from "pope-wasm";
import { lockWithPasskey } from "pope-wasm/passkey";
import { startServer, tempFolder } from "../../support/server.mjs";
import { command } from "../../support/watch.mjs";
import { afterVarints, dial, frameOf, tap } from "../frames.mjs";
import { freeze } from "./files.mjs";
import * as v1 from "./v1/contents.mjs";
import * as v2 from "./v2/contents.mjs";

const VERSION = 2;
const { concealed, keyed, migrated, rekeying, rowOf, rowsOf, team } = v2;

const key = await Key.generate();
const keys = { key, formerKey: await Key.generate() };
const secrets = { pages: {}, changes: {}, pivots: {} };
const server = await startServer();
const cacheFolder = tempFolder();

/** Runs `use` on a connection of its own, and gives the frames that passed. `use` hears of each by its kind. */
async function record(use, options) {
  const [frames, traffic] = [[], new EventEmitter()];
  const relay = await tap(server.url, (frame) => {
    frames.push(frame);
    traffic.emit(frame.kind, frame.message);
  });
  const db = await connect(relay.url, { key, token: "ignored without authentication", ...options });
  await use(db, traffic);
  await db.close();
  relay.close();
  return frames;
}

const withCache = (use) => record(use, { indexCache: folderCache(cacheFolder) });

async function fillTypes(db) {
  const { added: _, ...fields } = v1.fields;
  const types = await db.collection("types", { fields, fanout: 4 });
  for (const { added: _, ...row } of v1.early) await types.insert(row);
  await types.rekey({ fields: v1.fields });
  await types.insertMany(v1.resumable, { id: v1.RESUME_ID });
  for (const id of v1.erased) await types.where("id", { eq: id }).delete();

  const fieldsOfPhrase = { word: { type: "text", index: true } };
  const phrase = await db.collection("phrase", { fields: fieldsOfPhrase }, { passphrase: v1.PASSPHRASE });
  await phrase.insertMany(v1.words);
}

/** Repeats one write under new ids. Copies fill frames as distinct rows would, and compress to nothing. */
async function fillWide() {
  const frames = await record(async (db) => {
    const fields = { word: { type: "text", index: { prefixBytes: 247 } } };
    const wide = await db.collection("wide", { fields, fanout: 4 });
    await wide.insertMany(v1.words);
    await v1.countWords(wide);
    await wide.insert({ word: "zz" });
  });
  const write = frames.findLast(({ kind }) => kind === "Write").message;
  // The write's id follows the tag and the target: a name, a collection's id and an epoch.
  const idAt = afterVarints(write, 1 + (1 + "wide".length) + 16, 1);
  const socket = await dial(server.url);
  for (let copy = -1; copy < v1.COPIES; copy++) {
    write.fill(0, idAt, idAt + 16).writeInt32BE(copy, idAt);
    socket.send(copy < 0 ? frameOf(1, frames[0].message) : frameOf(2, write));
    await once(socket, "message");
  }
  socket.close();
}

async function fillTeam(db) {
  const owner = await db.collection("v2/team", team.definition);
  [keys.analyst, keys.removedAnalyst] = await owner.addMembers(["analyst", "leaver"]);
  [keys.pump, keys.removedPump] = await owner.addMembers(["pump", "stolen"], { access: "write-only" });
  await (await db.collection("v2/team", undefined, { key: keys.removedPump })).insertMany(rowsOf(0, 6));
  await owner.removeMember("stolen");
  await owner.removeMember("leaver");
  assert.equal(await owner.where("id", { lt: 3 }).count(), 3);
  const pump = await db.collection("v2/team", undefined, { key: keys.pump });
  await pump.insertMany(team.waiting, { id: v1.RESUME_ID });
}

async function fillMigrated(db) {
  const table = await db.collection("v2/migrated", migrated.first, { key: keys.formerKey });
  await table.insertMany(rowsOf(0, 6).map(({ id, word }) => ({ number: id, word })));
  secrets.changes.migrated = (await v2.nextChange(table, "start")).cursor;
  await table.rekey({ key });
  await table.migrate(migrated.migration);
  await assert.rejects(table.migrate({ fields: table.fields, row: () => ({}) }), { code: "INVALID_VALUE" });
}

async function fillRekeying(db, traffic) {
  const table = await db.collection("v2/rekeying", rekeying.definition);
  await table.addMember("analyst", { key: keys.analyst });
  await table.insertMany(rekeying.live);
  const stop = new AbortController();
  traffic.on("Staged", (message) => message[1] === rekeying.live.length && stop.abort(new Error("interrupted")));
  await assert.rejects(table.rekey({ signal: stop.signal }), /interrupted/);
}

async function fillConcealed() {
  await withCache(async (db) => {
    const table = await db.collection("v2/concealed", concealed.definition);
    await table.insertMany(rowsOf(0, 40));
    await v2.readConcealed(db, rowsOf(0, 40));
    secrets.changes.concealed = (await v2.nextChange(table, "start")).cursor;
  });
  await record(async (db) => {
    const table = await db.collection("v2/concealed");
    await table.where("id", { eq: 5 }).delete();
    await table.insertMany([rowOf(40), rowOf(41)]);
  });
  await withCache((db) => v2.readConcealed(db));
}

/** What compaction must not have seen. */
async function finish(db) {
  const types = await db.collection("types");
  await types.where("id", { eq: v1.deleted }).delete();
  for (const [name, query] of Object.entries(v2.pagedQueries(types))) {
    secrets.pages[name] = (await query.page({ size: 5 })).next;
  }
  const table = await db.collection("v2/keyed");
  await table.put(keyed.put);
  await assert.rejects(table.insertMany(keyed.partlyTaken, { id: v1.RESUME_ID }), { code: "CONFLICT" });
}

async function notePivots(db) {
  for (const [name, field] of [["types", "id"], ["types", "text"], ["wide", "word"]]) {
    secrets.pivots[`${name} ${field}`] = (await (await db.collection(name)).leakage(field)).pivots;
  }
}

await record(fillTypes);
await fillWide();
await record(async (db) => (await db.collection("v2/keyed", keyed.definition)).putMany(rowsOf(0, keyed.SAVED)));
await server.restart();
await record(async (db) => (await db.collection("v2/keyed")).scan().and("id", { gte: keyed.KEPT }).delete());
await server.stop();
await command(server.data, "compact");
await server.restart();
for (const fill of [fillTeam, fillMigrated, fillRekeying, finish]) await record(fill);
await fillConcealed();
// Splitting every leaf that the exchange visits leaves nothing in it to chance.
for (let pass = 0; pass < 3; pass++) await record(v1.readTypes);
await withCache(v1.readTypes);
await record(notePivots);
await server.stop();
const database = fs.readFileSync(path.join(server.data, "pope.db"));

await server.restart();
const exchange = {};
for (const [name, converse] of Object.entries(v2.conversations)) {
  const frames = await record(async (db, traffic) => {
    await converse(db, keys);
    if (name === "exact") await once(traffic, "Ping").then(() => once(traffic, "Done"));
  });
  // Calls that raced are replayed one after the other, so that the same one wins.
  frames.sort((a, b) => a.id - b.id);
  exchange[name] = frames.map(({ direction, id, message }) => [direction, frameOf(id, message).toString("hex")]);
  // This Delta comes after a write. Its Snapshot is two counts, a step and the branch.
  const delta = frames.find(({ kind }) => kind === "Delta")?.message;
  if (delta) secrets.branch = delta.subarray(afterVarints(delta, 1, 3)).toString("hex", 0, 8);
}
await server.stop();

v2.pretendPasskey();
secrets.keys = Object.fromEntries(Object.entries(keys).map(([name, key]) => [name, key.export()]));
secrets.locked = await key.lock(v1.PASSPHRASE);
secrets.underPasskey = await lockWithPasskey(key);
const cached = fs.readdirSync(cacheFolder).map((name) => [name, fs.readFileSync(path.join(cacheFolder, name), "hex")]);
freeze(VERSION, "pope.db.br", database);
freeze(VERSION, "secrets.json", `${JSON.stringify(secrets, null, 2)}\n`);
freeze(VERSION, "index-cache.json.br", JSON.stringify(Object.fromEntries(cached)));
freeze(VERSION, "exchange.json.br", JSON.stringify(exchange));
