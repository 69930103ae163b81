// Conditions, sorting and totals in the command, against the real server.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { connect, Key } from "pope-wasm";
import { startServer } from "../support/server.mjs";
import { jsonLines, pope } from "./support.mjs";

const server = await startServer();
const key = await Key.generate();
const env = { POPE_URL: server.url, POPE_KEY: key.export() };
const db = await connect(server.url, { key });
after(() => db.close().then(() => server.stop()));

const fieldsWith = (index) => ({
  name: { type: "text" },
  pay: { type: "decimal", scale: 2, index },
  count: { type: "text", nullable: true },
  "in=out": { type: "boolean" },
  hired: { type: "date" },
  "hired in days": { type: "bigint" },
});
const BIG = 2n ** 53n;
const ROWS = [
  ["Ada", "9000.10", "=Fire", true, "2019-12-01", BIG],
  ["a <= b", "60000.20", "Police", false, "2020-01-31", BIG + 1n],
  ["Bo", "100000.00", "=Fire", true, "2020-06-30", 3n],
  ["Cy", "60000.20", null, false, "2021-02-28", 4n],
];
const KINDS = { tree: true, concealed: { conceal: true } };
for (const [name, index] of Object.entries(KINDS)) {
  const fields = fieldsWith(index);
  const rows = ROWS.map((row) => Object.fromEntries(Object.keys(fields).map((field, at) => [field, row[at]])));
  await (await db.collection(name, { fields })).insertMany(rows);
}

async function succeeds(...args) {
  const { status, stdout, stderr } = await pope(args, { env });
  assert.equal(status, 0, stderr);
  return stdout;
}

const names = async (...args) => jsonLines(await succeeds("query", ...args, "--format=jsonl")).map(({ name }) => name);

test("each form of condition compares by its field's type", async () => {
  for (const [condition, expected, ...more] of [
    ["pay>60000.2", ["Bo"]],
    ["PAY <= 60000.20", ["Ada", "Cy", "a <= b"]],
    ["hired < 2020-01-31", ["Ada"]],
    ["name = a <= b", ["a <= b"]],
    ["name starts with a", ["a <= b"]],
    ["name contains A", ["Ada", "a <= b"], "--ignore-case", "--and", "pay >= 0"],
    ["count != Police", ["Ada", "Bo", "Cy"]],
    ["count is null", ["Cy"], "--ignore-case"],
    ["count is not null", ["Ada", "Bo"], "--and", "in=out=true"],
    ['count in ["Police", null]', ["Cy", "a <= b"]],
    [`hired in days in [${BIG + 1n}, 3]`, ["Bo", "a <= b"]],
  ]) {
    assert.deepEqual(await names("tree", "--order-by", "name", "--and", condition, ...more), expected, condition);
  }
});

for (const kind of Object.keys(KINDS)) {
  test(`a range of a ${kind} index is narrowed, sorted and summed`, async () => {
    const range = [kind, "--field", "pay", "--gte", "10000"];
    const sorted = ["--order-by", "pay", "--order-by", "hired=desc", "--limit", "2"];
    assert.deepEqual(await names(...range, ...sorted), ["Cy", "a <= b"]);
    assert.equal(await succeeds("query", ...range, "--and", "hired < 2021-01-01", "--count"), "2\n");
    const measures = ["--sum", "pay", "--max", "name", "--quantile", "pay=1", "--mean", "pay"];
    assert.equal(
      await succeeds("totals", ...range, ...measures, "--by", "hired=year", "--raw"),
      "hired,count,sum pay,mean pay,max name,quantile 1 pay\n" +
        "2020-01-01,2,160000.20,80000.1,a <= b,100000.00\n" +
        "2021-01-01,1,60000.20,60000.2,Cy,60000.20\n",
    );
  });
}

test("groups keep their text as text, and totals of no rows have one line", async () => {
  assert.equal(await succeeds("totals", "tree", "--by", "count"), "count,count_2\n'=Fire,2\nPolice,1\n,1\n");
  assert.equal(await succeeds("totals", "tree", "--by", "pay=50000"), "pay,count\n0.00,1\n50000.00,2\n100000.00,1\n");
  const none = await succeeds("totals", "tree", "--and", "pay < 0", "--sum", "pay", "--min", "pay", "--format=jsonl");
  assert.deepEqual(jsonLines(none), [{ count: 0, "sum pay": "0.00", "min pay": null }]);
});

test("a bad condition, order or total is wrong usage, and prints no data", async () => {
  for (const [[command, ...args], cause] of [
    [["query", "--and", "pay"], /in one pair of quotes/],
    [["query", "--and", "name == Bo"], /the operator is/],
    [["query", "--and", "name = "], /FIELD OPERATOR VALUE/],
    [["query", "--and", "pai > 1"], /Did you mean "pay"/],
    [["query", "--and", "pay > much"], /needs a value such as 50000/],
    [["query", "--and", "pay contains 1"], /needs a text field/],
    [["query", "--and", "name in Ada, Bo"], /JSON array/],
    [["query", "--and", "in=out = maybe"], /true or false/],
    [["query", "--and", "pay > 1", "--ignore-case"], /--ignore-case would have no effect/],
    [["query", "--gte", "1"], /--gte would have no effect: it needs --field/],
    [["query", "--desc"], /--desc would have no effect/],
    [["query", "--order-by", "pay=down"], /FIELD=desc/],
    [["query", "--order-by", "pay", "--count"], /cannot be used with/],
    [["totals", "--null"], /--null would have no effect/],
    [["totals", "--sum", "name"], /"name"/],
    [["totals", "--quantile", "pay"], /Q from 0 to 1/],
    [["totals", "--by", "hired=decade"], /a unit among/],
    [["totals", "--by", "name=2"], /a step only for numbers and times/],
    [["totals", "--by", "pay", "--by", "pay=10"], /twice for field "pay"/],
  ]) {
    const { status, stdout, stderr } = await pope([command, "tree", ...args], { env });
    assert.deepEqual([status, stdout], [2, ""], `${args.join(" ")}: ${stderr}`);
    assert.match(stderr, cause);
  }
});

test("schema prints a definition that opens the collection, and list needs no key", async () => {
  assert.match(await succeeds("schema", "concealed"), /^pay +decimal:2 +no +concealed\ncount +text +yes$/m);
  const definition = JSON.parse(await succeeds("schema", "concealed", "--json"));
  assert.deepEqual(definition, { fields: fieldsWith(KINDS.concealed) });
  assert.equal(await (await db.collection("concealed", definition)).count(), ROWS.length);
  const listed = await pope(["list"], { env: { POPE_URL: server.url } });
  assert.deepEqual([listed.status, listed.stdout], [0, "concealed\ntree\n"]);
});
