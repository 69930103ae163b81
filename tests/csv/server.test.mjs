// Imports and the `pope` command, against the real server.

import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { connect, Key } from "pope-wasm";
import { importFile, inspect } from "pope-wasm/csv";
import { startServer, tempFolder } from "../support/server.mjs";
import { jsonLines, pope, popeOnTerminal, startPope, tempFile } from "./support.mjs";

const server = await startServer({ auth: true });
const key = await Key.generate();
const env = { POPE_URL: server.url, POPE_TOKEN: server.token("admin"), POPE_KEY: key.export() };
const db = await connect(server.url, { key, token: env.POPE_TOKEN });
after(async () => {
  await db.close();
  await server.stop();
});

async function succeed(...args) {
  const result = await pope(args, { env });
  assert.equal(result.status, 0, result.stderr);
  return result;
}

const numbered = (rows) => `n,note\n${Array.from({ length: rows }, (_, n) => `${n},${"x".repeat(60)}\n`).join("")}`;
const numbersIn = async (name) => (await (await db.collection(name)).scan().toArray()).map(({ n }) => n);
const sorted = (numbers) => numbers.toSorted((a, b) => a - b);
const range = (length) => Array.from({ length }, (_, n) => n);

const PAYROLL = [
  "Name,Annual Salary,Hired,Seen,Badge",
  'Ada,"$55,314.00",09/25/2006,2024-03-10T12:00:00+02:00,9007199254740993',
  "Bo,(618.13),01/02/2010,2024-03-11T00:00:00Z,2",
  "Abe\x1b[2J,$60000,,,3",
  "Cy,Not Provided,12/31/2010,,4",
].join("\r\n");
const indexes = ["name", "annual salary", "Hired", "Seen", "Badge"].flatMap((name) => ["--index", name]);
await succeed("import", tempFile(PAYROLL), "--collection", "payroll", ...indexes);

test("query reads bounds by the field's type, and orders, limits and counts", async () => {
  for (const [args, expected] of [
    [
      ["Annual Salary", "--gte", "-618.13", "--lt", "60000"],
      ["Bo", "Ada"],
    ],
    [["annual salary", "--gt", "55313.999", "--lte", "$55,314.00"], ["Ada"]],
    [
      ["Annual Salary", "--desc", "--limit", "2"],
      ["Abe\x1b[2J", "Ada"],
    ],
    [["Annual Salary", "--null"], ["Cy"]],
    [
      ["Hired", "--gte", "2010-01-01", "--lte", "2010-12-31"],
      ["Bo", "Cy"],
    ],
    [["Seen", "--eq", "2024-03-10 10:00"], ["Ada"]],
    [["Badge", "--gt", "9007199254740992"], ["Ada"]],
    [["Name", "--prefix", "Ad"], ["Ada"]],
  ]) {
    const { stdout } = await succeed("query", "payroll", "--format", "jsonl", "--field", ...args);
    assert.deepEqual(
      jsonLines(stdout).map(({ Name }) => Name),
      expected,
      args.join(" "),
    );
  }
  assert.equal((await succeed("query", "payroll", "--field", "Hired", "--count")).stdout, "3\n");
});

test("a terminal gets a table, and no raw control character in any format", async () => {
  const args = ["query", "payroll", "--field", "Name", "--prefix", "Ab"];
  assert.match((await popeOnTerminal(args, { env })).stdout, /Name +Annual Salary.*\r\nAbe\\u001b\[2J +60000\.00/);
  for (const format of ["csv", "jsonl"]) {
    assert.match((await popeOnTerminal([...args, "--format", format], { env })).stdout, /Abe\\u001b\[2J/);
  }
});

test("each kind of failure has its exit code and names the cure", async () => {
  const stopped = await startServer();
  await stopped.stop();
  const query = ["query", "payroll", "--field"];
  for (const [args, changes, expected, cause] of [
    [[...query, "Anual Salary"], {}, 2, /Did you mean "Annual Salary"/],
    [[...query, "Hired", "--gte", "01/02/2010"], {}, 2, /--gte needs a value such as 2024-01-31/],
    [[...query, "Badge", "--gte", ""], {}, 2, /--gte needs/],
    [["import", tempFile(PAYROLL), "--collection", "other"], {}, 2, /needs --index/],
    [["import", tempFile(PAYROLL), "--collection", "other", "--index", "Hird"], {}, 3, /Did you mean "Hired"/],
    [["export", "payroll"], { POPE_KEY: (await Key.generate()).export() }, 4, /WRONG_KEY/],
    [["export", "payroll"], { POPE_KEY: "nonsense" }, 4, /POPE_KEY holds no valid key/],
    [["list"], { POPE_TOKEN: "" }, 4, /UNAUTHORIZED/],
    [["list", "--url", stopped.url], {}, 5, /CONNECTION/],
    [["export", "payrol"], {}, 6, /Did you mean "payroll"/],
  ]) {
    const { status, stdout, stderr } = await pope(args, { env: { ...env, ...changes } });
    assert.deepEqual([status, stdout], [expected, ""], stderr);
    assert.match(stderr, cause);
  }
});

test("a bad cell in the last row stops an import before the collection is made", async () => {
  const file = tempFile(`${numbered(70_000)}oops,x\n`);
  const { status, stderr } = await pope(["import", file, "--collection", "bad", "--index", "n"], { env });
  assert.equal(status, 3);
  assert.match(stderr, /line 70002, column "n"/);
  assert.ok(!(await db.collections()).includes("bad"));
});

test("an export imports back to the same rows", async () => {
  const fields = {
    id: { type: "number", index: true },
    text: { type: "text", nullable: true },
    zip: { type: "text" },
    pay: { type: "decimal", scale: 3 },
    ratio: { type: "number" },
    at: { type: "timestamp" },
  };
  const texts = ["=1+1", "-5", "'@a", " a ", "", null, "N/A", 'two\r\n"lines"', "\x1b"];
  const rows = texts.map((text, id) => ({
    id,
    text,
    zip: `${90210 + id}`,
    pay: "-1.250",
    ratio: id / 4,
    at: new Date(id),
  }));
  await (await db.collection("original", { fields })).insertMany(rows);
  await succeed(
    "import",
    tempFile((await succeed("export", "original")).stdout),
    "--collection",
    "copy",
    "--index",
    "id",
  );
  assert.deepEqual(await (await db.collection("copy")).where("id", {}).toArray(), rows);
});

test("--like carries over the types that CSV does not mark", async () => {
  const fields = { id: { type: "bigint", index: true }, blob: { type: "bytes" }, doc: { type: "json" } };
  const rows = [{ id: 1n, blob: Uint8Array.of(0, 255), doc: { a: [1] } }];
  await (await db.collection("typed", { fields })).insertMany(rows);
  const { stdout, stderr } = await succeed("export", "typed");
  assert.match(stderr, /--like typed/);
  assert.equal(
    (await pope(["import", "-", "--collection", "typed2", "--like", "typed"], { env, input: stdout })).status,
    0,
  );
  assert.deepEqual(await (await db.collection("typed2")).where("id", {}).toArray(), rows);
});

test("an interrupted import, run again, ends with each row once, shuffled across the whole file", async () => {
  const total = 200_000;
  const file = tempFile(numbered(total));
  const controller = new AbortController();
  const onProgress = ({ phase }) => phase === "insert" && controller.abort(new Error("stop"));
  const options = { index: ["n"], signal: controller.signal, onProgress };
  await assert.rejects(importFile(db, "resumed", await fs.openAsBlob(file), options), /stop/);
  const early = await numbersIn("resumed");
  assert.ok(early.length > 0 && early.length < total, `${early.length} rows`);
  assert.ok(early.slice(0, 200).some((n) => n > 150_000) && early.slice(0, 200).some((n) => n < 50_000));

  assert.match((await succeed("import", file, "--collection", "resumed", "--index", "n")).stderr, /to 200,000 rows/);
  assert.match((await succeed("import", file, "--collection", "resumed")).stderr, /nothing was added/);
  assert.deepEqual(sorted(await numbersIn("resumed")), range(total));
});

test("Ctrl-C exits with 130, and the same command then finishes the import", async () => {
  const args = ["import", tempFile(numbered(100_000)), "--collection", "ctrl-c", "--index", "n"];
  const { child, done } = startPope(args, { env });
  await once(child.stderr, "data");
  child.kill("SIGINT");
  const { status, stderr } = await done;
  assert.equal(status, 130);
  assert.match(stderr, /Run the same command again/);
  await succeed(...args);
  assert.deepEqual(sorted(await numbersIn("ctrl-c")), range(100_000));

  const reader = startPope(["export", "ctrl-c"], { env });
  await once(reader.child.stdout, "data");
  reader.child.stdout.destroy();
  const closed = await reader.done;
  assert.deepEqual([closed.status, closed.stderr], [0, ""]);
});

test("a later file is read under the collection's types, even with a token that may only insert", async () => {
  const first = new Blob(["zip,pay\n08123,1.50\n"]);
  const { collection } = await importFile(db, "months", first, { inspection: await inspect(first), index: ["pay"] });
  const later = ["import", tempFile("PAY,Zip\n2,90210\n"), "--collection", "months"];
  const { status, stderr } = await pope(later, { env: { ...env, POPE_TOKEN: server.token("insert") } });
  assert.equal(status, 0, stderr);
  await succeed(...later, "--id", "once more");
  const zips = (await collection.where("pay", {}).toArray()).map(({ zip }) => zip);
  assert.deepEqual(zips, ["08123", "90210", "90210"]);
  await assert.rejects(importFile(db, "months", new Blob(["zip,pay\n1,0.125\n"])), /more than 2 decimal places/);
  assert.match((await pope([...later, "--null", "90210"], { env })).stderr, /read other rows\. Repeat its options/);
  await assert.rejects(importFile(db, "months", first, { index: ["zip"] }), /no index on "zip"/);
});

test("a key file and a passphrase each serve for import, list, leakage, rekey and drop", async () => {
  const keyFile = path.join(tempFolder(), "pope.key");
  await succeed("keygen", "--out", keyFile);
  assert.equal(fs.statSync(keyFile).mode & 0o777, 0o600);
  assert.match((await pope(["keygen", "--out", keyFile])).stderr, /exists already/);
  await Key.parse((await succeed("keygen")).stdout.trim());

  for (const [flags, changes] of [
    [["--key-file", keyFile], {}],
    [[], { POPE_KEY: "", POPE_PASSPHRASE: "seven tall ferns by the gate" }],
  ]) {
    const run = async (...args) => (await pope([...args, ...flags], { env: { ...env, ...changes } })).stdout;
    const shares = async () =>
      jsonLines(await run("leakage", "own", "--json")).map((line) => line.incomparableFraction);
    await run("import", tempFile(numbered(500)), "--collection", "own", "--index", "n");
    assert.match(await run("leakage", "own"), /n +500 +0 +124,750 +100%/);
    assert.equal(await run("query", "own", "--field", "n", "--lt", "100", "--count"), "100\n");
    assert.ok((await shares())[0] < 1);
    await run("rekey", "own", "--index", "note");
    assert.deepEqual(await shares(), [1, 1]);
    await run("drop", "own");
    assert.match(await run("list"), /^own$/m);
    await run("drop", "own", "--yes");
    assert.ok(!(await db.collections()).includes("own"));
  }
});
