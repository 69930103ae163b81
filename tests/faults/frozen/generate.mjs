// node tests/faults/frozen/generate.mjs
//
// Writes the frozen data folder and the recorded exchange in v1/, with the built package and server.
//
// NEVER REGENERATE THE FILES OF A RELEASED VERSION. They stand for what users have on their disks and in their
// programs: if a change fails their tests, the change is wrong. A new format gets a new folder beside the old ones.

import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { brotliCompressSync } from "node:zlib";
import { connect, Key } from "pope-wasm";
import { startServer } from "../../support/server.mjs";
import { command } from "../../support/watch.mjs";
import { dial, frameOf, tap } from "../frames.mjs";
import * as contents from "./v1/contents.mjs";

const key = await Key.generate();
const server = await startServer();
const save = (name, bytes) => fs.writeFileSync(new URL(`v1/${name}`, import.meta.url), bytes);

/** Runs `use` on a connection of its own, and gives the frames that passed. */
async function record(use) {
  const frames = [];
  const relay = await tap(server.url, (frame) => frames.push(frame));
  const db = await connect(relay.url, { key, token: "ignored without authentication" });
  await use(db, frames);
  await db.close();
  relay.close();
  return frames;
}

async function fillTypes(db) {
  const { added: _, ...fields } = contents.fields;
  const types = await db.collection("types", { fields, fanout: 4 });
  for (const { added: _, ...row } of contents.early) await types.insert(row);
  await types.rekey({ fields: contents.fields });
  await types.insertMany(contents.resumable, { id: contents.RESUME_ID });
  for (const id of contents.erased) await types.where("id", { eq: id }).delete();

  const fieldsOfPhrase = { word: { type: "text", index: true } };
  const phrase = await db.collection("phrase", { fields: fieldsOfPhrase }, { passphrase: contents.PASSPHRASE });
  await phrase.insertMany(contents.words);
}

/** Repeats one write under new ids. Copies fill frames as distinct rows would, and compress to nothing. */
async function fillWide() {
  const frames = await record(async (db) => {
    const fields = { word: { type: "text", index: { prefixBytes: 247 } } };
    const wide = await db.collection("wide", { fields, fanout: 4 });
    await wide.insertMany(contents.words);
    await contents.countWords(wide);
    await wide.insert({ word: "zz" });
  });
  const write = frames.findLast(({ kind }) => kind === "Write").message;
  // The write's id follows the tag and the target: a name, a collection's id and an epoch.
  const idAt = 1 + (1 + "wide".length) + 16 + 1;
  const socket = await dial(server.url);
  for (let copy = -1; copy < contents.COPIES; copy++) {
    write.fill(0, idAt, idAt + 16).writeInt32BE(copy, idAt);
    socket.send(copy < 0 ? frameOf(1, frames[0].message) : frameOf(2, write));
    await once(socket, "message");
  }
  socket.close();
}

await record(fillTypes);
await fillWide();
await server.stop();
await command(server.data, "compact");
await server.restart();
let cursor;
await record(async (db) => {
  const types = await db.collection("types");
  await types.where("id", { eq: contents.deleted }).delete();
  cursor = (await types.where("id", {}).page({ size: 5 })).next;
});
// Splitting every leaf that the exchange visits leaves nothing in it to chance.
for (let pass = 0; pass < 3; pass++) await record(contents.readTypes);
await server.stop();
save("pope.db.br", brotliCompressSync(fs.readFileSync(path.join(server.data, "pope.db"))));
save("secrets.json", `${JSON.stringify({ key: key.export(), cursor }, null, 2)}\n`);

await server.restart();
const exchange = {};
for (const [name, converse] of Object.entries(contents.conversations)) {
  const frames = await record(async (db, seen) => {
    await converse(db, key);
    while (name === "exact" && !(seen.at(-2).kind === "Ping" && seen.at(-1).kind === "Done")) await sleep(100);
  });
  exchange[name] = frames.map(({ direction, id, message }) => [direction, frameOf(id, message).toString("hex")]);
}
await server.stop();
save("exchange.json.br", brotliCompressSync(JSON.stringify(exchange)));
