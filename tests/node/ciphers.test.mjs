// Wherever the ciphers run, in the host's AES, in WebAssembly or in workers, they agree on every byte. A row is sealed
// over its sealed labels and each label has its own tag, so one way opens what another wrote only if they do.
// Not in memory: each way runs in a process of its own.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Key } from "pope-wasm";
import { fails, freshName, open, range, recorder, runModule, sharedServer } from "./support.mjs";

const key = await Key.generate();
const ROWS = 20_000;
const DEFINITION = {
  fields: {
    n: { type: "number", index: true },
    name: { type: "text", index: { conceal: true } },
    id: { type: "number" },
  },
  primaryKey: "id",
};

/** Each replaces a part of one of Node's modules, before the package is used. `seen` counts its uses. */
const WAYS = {
  host: `const { createCipheriv } = crypto;
    crypto.createCipheriv = (...args) => (seen.aes++, createCipheriv(...args));`,
  portable: `crypto.createCipheriv = () => { throw new Error("no such cipher"); };`,
  wrongHost: `const { createCipheriv } = crypto;
    crypto.createCipheriv = (name, key) => (seen.aes++, createCipheriv("aes-256-ctr", key, Buffer.alloc(16)));`,
};

const worker = (body) => `threads.Worker = class extends threads.Worker {
  constructor(...args) { super(...args); this.once("message", () => seen.started++); }
  postMessage(message, moved) { if (moved.length > 0) { seen.errands++; ${body} } super.postMessage(message, moved); }
};`;

/** Adds `ROWS` rows from `first` on, reads everything back in each way, and gives what `seen` counted. */
async function visit(name, first, patch, workers = 0) {
  const program = `
    import assert from "node:assert/strict";
    import crypto from "node:crypto";
    import { setTimeout as sleep } from "node:timers/promises";
    import threads from "node:worker_threads";
    import { connect, Key } from "pope-wasm";
    const seen = { aes: 0, errands: 0, started: 0 };
    ${patch}
    const db = await connect(process.env.URL, { key: await Key.parse(process.env.KEY), workers: ${workers} });
    while (seen.started < ${workers}) await sleep(5);
    const rows = await db.collection("${name}", ${JSON.stringify(DEFINITION)});
    const row = (n) => ({ n, name: "name " + n, id: n });
    await rows.insertMany(Array.from({ length: ${ROWS} }, (_, n) => row(${first} + n)));
    const all = Array.from({ length: ${first + ROWS} }, (_, n) => row(n));
    assert.deepEqual(await rows.where("n", { gte: 5 }).toArray(), all.slice(5));
    assert.equal(await rows.where("name", { prefix: "name " }).count(), all.length);
    assert.equal((await rows.getMany(all.slice(0, 500).map(({ id }) => id))).filter(Boolean).length, 500);
    await db.close();
    console.log(JSON.stringify(seen));`;
  return JSON.parse(await runModule(program, { URL: (await sharedServer()).url, KEY: key.export() }));
}

test("the host's AES and the portable one open each other's labels and tokens, and a wrong AES is not used", async () => {
  const name = freshName();
  assert.ok((await visit(name, 0, WAYS.host)).aes > 10);
  await visit(name, ROWS, WAYS.portable);
  assert.ok((await visit(name, 2 * ROWS, WAYS.host)).aes > 10);
  assert.equal((await visit(freshName(), 0, WAYS.wrongHost)).aes, 1);
});

test("workers take a share of seals and opens, and end with their connection", async () => {
  const name = freshName();
  assert.ok((await visit(name, 0, worker(""), 2)).errands > 10);
  await visit(name, ROWS, "");
});

test("what a worker that dies had been given is done by the caller", async () => {
  for (const errand of [1, 6]) {
    const dies = worker(`if (seen.errands === ${errand}) return void this.terminate();`);
    const { errands } = await visit(freshName(), 0, dies, 1);
    assert.ok(errands >= errand && errands <= errand + 1, `${errands} errands`);
  }
});

test("with workers, a row that was altered on its way is still refused, and a rekey and deletes change nothing", async (t) => {
  let alter = false;
  const { url } = await recorder(t, (await sharedServer()).url, (frame) => {
    if (alter && frame.length > 100_000) frame[frame.length - 1000] ^= 1;
  });
  const db = await open(t, { url, workers: 1 });
  const rows = await db.collection(freshName(), { fields: { n: DEFINITION.fields.n } });
  await rows.insertMany(range(ROWS).map((n) => ({ n })));
  await rows.where("n", { lt: 10 }).delete();
  await rows.rekey();
  assert.equal(await rows.scan().sum("n"), (ROWS * (ROWS - 1)) / 2 - 45);
  alter = true;
  await rows.insertMany(range(5000).map((n) => ({ n })));
  await fails("INTEGRITY", () => rows.scan().toArray(), /a row fails authentication/);
});

test("the number of workers is checked", async (t) => {
  for (const workers of [-1, 1.5, 17, "2"]) await fails("INVALID_VALUE", () => open(t, { workers }), /workers/);
});
