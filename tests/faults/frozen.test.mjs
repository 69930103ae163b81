// Files and frames of format version 1, which every later version must open, answer and read.

import assert from "node:assert/strict";
import { on } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { brotliDecompressSync } from "node:zlib";
import { connect, Key } from "pope-wasm";
import { tempFolder } from "../support/server.mjs";
import { command, metric } from "../support/watch.mjs";
import { dial, frameOf, KINDS, listen, parse } from "./frames.mjs";
import * as contents from "./frozen/v1/contents.mjs";
import { serve } from "./support.mjs";

const frozen = (name) => fs.readFileSync(new URL(`frozen/v1/${name}`, import.meta.url));
const secrets = JSON.parse(frozen("secrets.json"));
const key = await Key.parse(secrets.key);
const exchange = Object.entries(JSON.parse(brotliDecompressSync(frozen("exchange.json.br")))).map(([name, frames]) => ({
  name,
  frames: frames.map(([direction, hex]) => parse(direction, Buffer.from(hex, "hex"))),
}));

function thaw() {
  const data = tempFolder();
  fs.writeFileSync(path.join(data, "pope.db"), brotliDecompressSync(frozen("pope.db.br")));
  return data;
}

test("the frozen folder passes check, gives its rows, and can be written, rekeyed and compacted", async (t) => {
  const data = thaw();
  assert.match(await command(data, "check"), /^types: ok, 17 rows, 3 deleted, pivots \[([1-9]\d*(, |\]))+$/m);
  const server = await serve(t, { data });
  const db = await connect(server.url, { key });
  t.after(() => db.close());

  const types = await contents.readTypes(db);
  const { rows } = await types.where("id", {}).page({ size: 100, after: secrets.cursor });
  assert.deepEqual(rows, contents.live.slice(5));
  await types.insertMany(contents.resumable, { id: contents.RESUME_ID });
  await assert.rejects(types.insertMany(contents.early, { id: contents.RESUME_ID }), { code: "CONFLICT" });
  assert.equal(await types.count(), contents.live.length);

  await assert.rejects(db.collection("phrase"), { code: "WRONG_KEY" });
  const phrase = await db.collection("phrase", undefined, { passphrase: contents.PASSPHRASE });
  assert.deepEqual(await phrase.where("word", { prefix: "word" }).toArray(), contents.words);

  await types.insert(contents.rowOf(20));
  await types.rekey();
  await server.stop();
  await command(data, "compact");
  await server.restart();
  assert.deepEqual(await types.where("id", {}).toArray(), [...contents.live, contents.rowOf(20)]);
});

test("the frozen folder's trees are sealed by their first queries, and keep their refinement", async (t) => {
  const data = thaw();
  const checked = async () => /^types: .*pivots \[(.*)\]/m.exec(await command(data, "check"))[1].split(", ");
  const before = (await checked()).map(Number);
  const server = await serve(t, { data });
  const db = await connect(server.url, { key });
  t.after(() => db.close());
  const types = await db.collection("types");
  const indexed = Object.keys(types.fields).filter((name) => types.fields[name].index);
  const pivots = () => Promise.all(indexed.map(async (name) => (await types.leakage(name)).pivots));

  const clear = await metric(server, "clear_trees");
  assert.deepEqual(await pivots(), before);
  assert.equal(await metric(server, "clear_trees"), clear - before.length);
  await server.kill();
  assert.deepEqual(new Set(await checked()), new Set(["sealed"]));
  await server.restart();
  assert.deepEqual(await pivots(), before);
  await contents.readTypes(db);
});

test("the recorded exchange has every kind of request and reply", () => {
  const frames = exchange.flatMap(({ frames }) => frames);
  for (const [direction, kinds] of Object.entries(KINDS)) {
    const seen = frames.filter((frame) => frame.direction === direction).map(({ kind }) => kind);
    assert.deepEqual(new Set(seen), new Set(kinds));
  }
});

test("the server gives the recorded replies to the recorded requests", { timeout: 60_000 }, async (t) => {
  const server = await serve(t, { data: thaw() });
  for (const { name, frames } of exchange) {
    const socket = await dial(server.url);
    t.after(() => socket.terminate());
    const [incoming, waiting] = [on(socket, "message"), []];
    for (const { direction, id, kind, message } of frames.filter(({ id }) => id !== 0)) {
      if (direction === "up") {
        socket.send(frameOf(id, message));
        continue;
      }
      const place = () => waiting.findIndex((reply) => reply.id === id);
      while (place() < 0) waiting.push(parse("down", (await incoming.next()).value[0]));
      const [reply] = waiting.splice(place(), 1);
      assert.equal(reply.kind, kind, `call ${id}`);
      // A failure's code and advice are fixed, and its words are not.
      const fixed = (bytes) => bytes.subarray(0, kind === "Failed" ? 3 : undefined);
      if (name === "exact") assert.ok(fixed(reply.message).equals(fixed(message)), `${kind} of call ${id} differs`);
    }
  }
});

for (const { name, frames } of exchange) {
  test(`the client reads the recorded replies of the ${name} conversation`, { timeout: 60_000 }, async (t) => {
    // The calls in the order that they were opened, each with its requests that need an answer and its replies.
    const calls = new Map();
    for (const frame of frames.filter(({ id, kind }) => id !== 0 && kind !== "Cancel" && kind !== "More")) {
      calls.set(frame.id, [...(calls.get(frame.id) ?? []), frame]);
    }
    const unopened = [...calls.values()].filter(([{ kind }]) => kind !== "Ping");
    const opened = new Map();
    const mock = await listen((socket) =>
      socket.on("message", (frame) => {
        const { id, kind } = parse("up", frame);
        if (kind === "Cancel" || kind === "More") return;
        if (!opened.has(id)) opened.set(id, unopened.shift());
        const rest = opened.get(id);
        assert.equal(kind, rest.shift().kind);
        while (rest[0]?.direction === "down") socket.send(frameOf(id, rest.shift().message));
      }),
    );
    t.after(() => mock.close());
    const db = await connect(mock.url, { key, timeout: 600_000 });
    t.after(() => db.close());
    await contents.conversations[name](db, key);
    assert.deepEqual(unopened, []);
  });
}
