// Files large enough for `pope import` to begin on their rows before it has inspected them.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { connect, Key } from "pope-wasm";
import { importFile } from "pope-wasm/csv";
import { startServer } from "../support/server.mjs";
import { pope, tempFile } from "./support.mjs";

const ROWS = 40_000;

const server = await startServer();
const key = await Key.generate();
const env = { POPE_URL: server.url, POPE_KEY: key.export() };
const db = await connect(server.url, { key });
after(async () => {
  await db.close();
  await server.stop();
});

/** Until its last line, the file has whole amounts, ASCII, and dates that fit both orders. */
function fileEndingIn(last) {
  const lines = Array.from({ length: ROWS }, (_, n) => `${n},${n % 90},01/02/2020,${"x".repeat(100)}\n`);
  return `n,amount,day,note\n${lines.join("")}${last}\n`;
}

/** Its first line settles the order of the dates. */
const PLAIN_FILE = fileEndingIn(`${ROWS},7,13/02/2020,x`).replace("01/02", "13/02");

const rowsIn = async (name) => (await db.collection(name)).where("n", {}).toArray();
const importAs = (name, content, ...more) =>
  pope(["import", tempFile(content), "--collection", name, "--index", "n", ...more], { env });

for (const [name, last, encoding, first] of [
  ["its start says everything", "7,13/02/2020,x", "utf8", { amount: 0, day: "2020-02-01" }],
  ["the last amount has a fraction", "7.25,13/02/2020,x", "utf8", { amount: "0.00", day: "2020-02-01" }],
  ["the last date puts the month first", "7,02/13/2020,x", "utf8", { amount: 0, day: "2020-01-02" }],
  ["the last amount is a code", "007,13/02/2020,x", "utf8", { amount: "0", day: "2020-02-01" }],
  ["the last note is in Windows-1252", "7,13/02/2020,café", "latin1", { amount: 0, day: "2020-02-01" }],
  ["it is in UTF-16", "7,13/02/2020,café", "utf16le", { amount: 0, day: "2020-02-01" }],
]) {
  test(`a large file gives the rows that importFile does when ${name}`, async () => {
    const content = Buffer.from(fileEndingIn(`${ROWS},${last}`), encoding);
    const { status, stderr } = await importAs("large", content);
    assert.equal(status, 0, stderr);
    const rows = await rowsIn("large");
    assert.deepEqual(rows[0], { n: 0, note: "x".repeat(100), ...first });
    assert.equal(rows.length, ROWS + 1);
    // Other rows under the file's id would be a CONFLICT, and the same rows add nothing.
    await importFile(db, "large", new Blob([content]), { index: ["n"] });
    assert.equal(await (await db.collection("large")).count(), ROWS + 1);
    await db.drop("large");
  });
}

test("a bad last row stops a large import before the collection is made, or is skipped", async () => {
  const content = fileEndingIn(`${ROWS},7,13/02/2020,x\nmany,7,13/02/2020,x`);
  const stopped = await importAs("bad", content);
  assert.equal(stopped.status, 3);
  assert.match(stopped.stderr, new RegExp(`Line ${ROWS + 3}, column "n"`));
  await assert.rejects(db.collection("bad"), { code: "NOT_FOUND" });
  assert.equal((await importAs("bad", content, "--skip-bad-rows")).status, 0);
  assert.equal((await rowsIn("bad")).length, ROWS + 1);
});

test("a large file that is no table gets the error that a small one does", async () => {
  const { status, stderr } = await importAs("open", fileEndingIn(`1,2,13/02/2020,"${"y".repeat(17 << 20)}`));
  assert.equal(status, 3);
  assert.match(stderr, /does not end within 8 MiB/);
});

test("a large file fits a collection that has more fields, in another order", async () => {
  const [text, number] = [{ type: "text" }, { type: "number" }];
  const fields = { note: text, extra: { ...text, nullable: true }, day: { type: "date" }, amount: number };
  await db.collection("wider", { fields: { ...fields, n: { ...number, index: true } } });
  const { status, stderr } = await importAs("wider", PLAIN_FILE);
  assert.equal(status, 0, stderr);
  const rows = await rowsIn("wider");
  assert.deepEqual(rows[95], { note: "x".repeat(100), extra: null, day: "2020-02-01", amount: 5, n: 95 });
  assert.equal(rows.length, ROWS + 1);
});

test("a large file's times are the instants that it wrote, or null", async () => {
  const timeOf = (n) => (n % 9 === 0 ? null : new Date(Date.UTC(1969, 11, 31) + n * 7001));
  const lines = Array.from({ length: ROWS }, (_, n) => `${n},${timeOf(n)?.toISOString() ?? ""},${"x".repeat(100)}\n`);
  const { status, stderr } = await importAs("times", `n,at,note\n${lines.join("")}`);
  assert.equal(status, 0, stderr);
  const times = (await rowsIn("times")).map(({ at }) => at);
  assert.deepEqual(
    times,
    lines.map((_, n) => timeOf(n)),
  );
});

test("a large import is whole when its second thread fails part of the way through", async () => {
  const failThread = `
    import { parentPort } from "node:worker_threads";
    import { writeSync } from "node:fs";
    const post = parentPort?.postMessage.bind(parentPort);
    let reports = 0;
    if (parentPort) parentPort.postMessage = (report) => {
      if (++reports < 20) return post(report);
      writeSync(2, "the thread failed");
      throw new Error();
    };`;
  const NODE_OPTIONS = `--import=data:text/javascript,${encodeURIComponent(failThread)}`;
  const args = ["import", tempFile(PLAIN_FILE), "--collection", "alone", "--index", "n"];
  const { status, stderr } = await pope(args, { env: { ...env, NODE_OPTIONS } });
  assert.equal(status, 0, stderr);
  assert.match(stderr, /the thread failed/);
  const numbers = (await rowsIn("alone")).map(({ n }) => n);
  assert.deepEqual(numbers, [...Array(ROWS + 1).keys()]);
});
