// Concealed indexes in imports and in the command, against the real server. No path may drop a wish to conceal.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { connect, Key } from "pope-wasm";
import { fieldsOf, importFile, inspect } from "pope-wasm/csv";
import { startServer } from "../support/server.mjs";
import { jsonLines, pope, popeOnTerminal, tempFile } from "./support.mjs";

const server = await startServer();
const key = await Key.generate();
const env = { POPE_URL: server.url, POPE_KEY: key.export() };
const db = await connect(server.url, { key });
after(() => db.close().then(() => server.stop()));

const CSV = "name,Pay,hired\nAda,$10.50,2020-01-31\nBo,$7.25,2021-02-28\nCy,$9.00,2019-12-01\n";
const [blob, file] = [new Blob([CSV]), tempFile(CSV)];
const HIDDEN = { conceal: true };

const payIndexed = (index) => ({
  name: { type: "text" },
  Pay: { type: "decimal", scale: 2, index },
  hired: { type: "date" },
});

async function indexesOf(name) {
  const fields = Object.entries((await db.collection(name)).fields);
  return Object.fromEntries(fields.flatMap(([field, { index }]) => (index ? [[field, index]] : [])));
}

async function succeeds(...args) {
  const result = await pope(args, { env });
  assert.equal(result.status, 0, result.stderr);
  return result;
}

test("an import conceals a column, whichever way it is asked to", async () => {
  const [plain, concealing] = [await inspect(blob), await inspect(blob, { conceal: ["pay"] })];
  for (const [at, [options, Pay]] of [
    [{ conceal: ["pay"] }, HIDDEN],
    [{ index: ["Pay"], conceal: ["PAY"] }, HIDDEN],
    [{ inspection: plain, conceal: ["pay"] }, HIDDEN],
    [{ inspection: concealing, index: ["Pay"], conceal: [] }, HIDDEN],
    [{ fields: payIndexed(HIDDEN), index: ["Pay"] }, HIDDEN],
    [{ inspection: plain, fields: payIndexed(HIDDEN), index: ["Pay"] }, HIDDEN],
    [{ fields: payIndexed({ granularity: 5 }), conceal: ["Pay"] }, { granularity: 5, ...HIDDEN }],
  ].entries()) {
    const { collection } = await importFile(db, `way-${at}`, blob, options);
    assert.deepEqual(await indexesOf(collection.name), { Pay }, collection.name);
    assert.equal(await collection.min("Pay"), "7.25");
  }
  assert.deepEqual(fieldsOf(plain, [], ["pay"]).Pay.index, HIDDEN);
  assert.deepEqual(fieldsOf(concealing, ["Pay"]).Pay.index, HIDDEN);
});

test("an import that cannot conceal a column says so, and stores nothing", async () => {
  const tree = await db.collection("tree", { fields: payIndexed(true) });
  for (const options of [
    { conceal: ["pay"] },
    { conceal: ["name"] },
    { fields: payIndexed(HIDDEN) },
    { inspection: await inspect(blob, { conceal: ["pay"] }) },
    { inspection: await inspect(blob, { fields: payIndexed(HIDDEN) }) },
  ]) {
    await assert.rejects(importFile(db, "tree", blob, options), /no concealed index.*pope rekey --conceal/);
  }
  assert.equal(await tree.count(), 0);
  for (const [options, cause] of [
    [{ conceal: true, index: ["Pay"] }, /conceal must be an array/],
    [{ conceal: "Pay" }, /conceal must be an array/],
    [{ index: ["Pay"], columns: { Pay: { conceal: true } } }, /conceal does not go in columns/],
    [{ conceal: ["Pai"] }, /Did you mean "Pay"/],
  ]) {
    await assert.rejects(importFile(db, "refused", blob, options), cause);
  }
  const flags = new Blob(["id,flag\n1,true\n2,false\n"]);
  await assert.rejects(importFile(db, "refused", flags, { conceal: ["flag"] }), /cannot be indexed/);
  await assert.rejects(db.collection("refused"), { code: "NOT_FOUND" });
});

test("pope import conceals, and neither --like, a later import nor pope rekey --index lifts that", async () => {
  await succeeds("import", file, "--collection", "pay", "--conceal", "pay", "--conceal", "hired");
  await succeeds("import", file, "--collection", "pay", "--index", "pay", "--conceal", "hired", "--id", "again");
  await succeeds("rekey", "pay", "--index", "pay", "--index", "name");
  assert.deepEqual(await indexesOf("pay"), { name: true, Pay: HIDDEN, hired: HIDDEN });
  await succeeds("import", file, "--collection", "copy", "--like", "pay", "--index", "pay", "--conceal", "name");
  assert.deepEqual(await indexesOf("copy"), { name: HIDDEN, Pay: HIDDEN, hired: HIDDEN });

  const query = ["query", "pay", "--field", "pay", "--gt", "8", "--format", "jsonl"];
  const names = jsonLines((await succeeds(...query)).stdout).map(({ name }) => name);
  assert.deepEqual(names, ["Cy", "Cy", "Ada", "Ada"]);
  assert.match((await popeOnTerminal(query, { env })).stdout, /Indexing +\[#+\] 100% +6 of 6/);

  const { stdout, stderr } = await succeeds("leakage", "pay");
  assert.match(stdout, /^name +6 +0 +15 +100%\nPay +6 +concealed +- +-$/m);
  assert.match(stderr, /sees which rows are fetched/);
  const reports = jsonLines((await succeeds("leakage", "pay", "--json")).stdout);
  assert.deepEqual(
    reports.map(({ concealed, fetchedRows }) => concealed ?? fetchedRows),
    [undefined, true, true],
  );
});

test("pope import refuses to conceal a tree, and pope rekey --conceal does it, with its granularity", async () => {
  await db.collection("model", { fields: payIndexed(HIDDEN) });
  const coarse = await db.collection("coarse", { fields: payIndexed({ granularity: 5 }) });
  const command = ["import", file, "--collection", "coarse"];
  for (const flags of [
    ["--conceal", "pay"],
    ["--like", "model"],
  ]) {
    const { status, stderr } = await pope([...command, ...flags], { env });
    assert.equal(status, 3, stderr);
    assert.match(stderr, /no concealed index on "Pay".*pope rekey --conceal/);
  }
  assert.equal(await coarse.count(), 0);
  assert.equal((await pope(["rekey", "coarse", "--conceal", "pai"], { env })).status, 2);

  await succeeds("rekey", "coarse", "--conceal", "pay", "--conceal", "name");
  await succeeds(...command, "--conceal", "pay");
  assert.deepEqual(await indexesOf("coarse"), { name: HIDDEN, Pay: { granularity: 5, ...HIDDEN } });
});
