// Bytes of the data file that change on the disk. POPE_DAMAGE sets how many places are tried.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";
import { connect } from "pope-wasm";
import { dice } from "../support/dice.mjs";
import { startServer, tempFolder } from "../support/server.mjs";
import { command } from "../support/watch.mjs";
import { definition, key, open, rowsOf, serve, sorted } from "./support.mjs";

const TRIALS = Number(process.env.POPE_DAMAGE ?? 150);
const PAGE_BYTES = 8192;

/** Questions that read the catalog, the log, the deletes and the tree between them. */
const QUESTIONS = [
  (table) => table.count(),
  async (table) => sorted(await table.scan().toArray()),
  (table) => table.where("value", { gte: 2 ** 30, lt: 2 ** 30 + 2 ** 27 }).toArray(),
  (table) => table.where("value", { gte: 2 ** 31 }).count(),
  (table) => table.quantile("value", 0.3),
  (table) => table.where("value", {}).toArray(),
];

/** A file with several like pages, deletes and a tree that is behind the log, and the right answers. */
async function soundFile(t) {
  const server = await serve(t);
  const { db, table } = await open(t, server.url, {}, { ...definition, fanout: 8 });
  for (let batch = 0; batch < 4; batch++) await table.insertMany(rowsOf(100, batch * 100));
  await table.where("value", { lt: 2 ** 27 }).delete();
  await table.where("value", { gte: 2 ** 31, lt: 2 ** 31 + 2 ** 27 }).delete();
  await table.insertMany(rowsOf(100, 400));
  await table.scan().limit(10).delete();
  await server.stop();
  const file = fs.readFileSync(path.join(server.data, "pope.db"));
  await server.restart();
  const answers = [];
  for (const ask of QUESTIONS) answers.push(await ask(table));
  await db.close();
  return { file, answers };
}

/** Whether the server noticed the damage. It throws at a wrong answer. */
async function isNoticed(data, answers) {
  const server = await startServer({ data }).catch((error) => assert.match(error.message, /STORAGE|UNSUPPORTED/));
  if (server === undefined) return true;
  const db = await connect(server.url, { key });
  let noticed = false;
  const notice = (error) => {
    if (error.code !== "STORAGE") throw error;
    noticed = true;
  };
  try {
    const table = await db.collection("table").catch(notice);
    for (const [i, ask] of table ? QUESTIONS.entries() : []) {
      await ask(table).then((answer) => assert.ok(isDeepStrictEqual(answer, answers[i]), `wrong: ${ask}`), notice);
    }
  } finally {
    await db.close();
    await server.kill();
  }
  assert.doesNotMatch(server.logs(), /panicked/);
  return noticed;
}

test("a damaged file gives STORAGE or the right answer, and check finds whatever a query does", async (t) => {
  const { file, answers } = await soundFile(t);
  const random = dice(Number(process.env.POPE_SEED ?? 1));
  // Choosing the page first gives the small tables their share, and zeros are mostly unused space.
  const pages = Array.from({ length: file.length / PAGE_BYTES }, (_, page) =>
    Array.from({ length: PAGE_BYTES }, (_, i) => page * PAGE_BYTES + i).filter((at) => file[at] !== 0),
  ).filter((page) => page.length > 0);
  const [data, copy] = [tempFolder(), tempFolder()];
  const failures = [];
  let noticed = 0;
  for (let trial = 0; trial < TRIALS; trial++) {
    const page = pages[random(pages.length)];
    const [at, damaged] = [page[random(page.length)], Buffer.from(file)];
    const sector = at - (at % 512);
    if (trial % 10 === 0) damaged.fill(0, sector, sector + 512);
    else damaged[at] ^= 1 << random(8);
    for (const folder of [data, copy]) {
      for (const name of fs.readdirSync(folder)) fs.rmSync(path.join(folder, name));
      fs.writeFileSync(path.join(folder, "pope.db"), damaged);
    }
    try {
      if (!(await isNoticed(data, answers))) continue;
      noticed++;
      await assert.rejects(command(copy, "check"), { code: 1 }, "check missed it");
    } catch (error) {
      failures.push(`page ${Math.floor(at / PAGE_BYTES) + 1}, byte ${at % PAGE_BYTES}: ${error.message}`);
    }
  }
  assert.deepEqual(failures, []);
  assert.ok(noticed > TRIALS / 3);
  t.diagnostic(`${noticed} of ${TRIALS} were refused, and the rest changed no answer`);
});
