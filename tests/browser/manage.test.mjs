// Changing rows and columns.

import assert from "node:assert/strict";
import { test } from "node:test";
import {
  becomes,
  box,
  button,
  choose,
  condition,
  confirm,
  count,
  pick,
  query,
  sees,
  settled,
  tableRows,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const FIELDS = { score: { type: "number", index: true, nullable: true }, name: { type: "text" } };

const listed = async (collection) =>
  (await collection.scan().toArray()).map(({ score, name }) => `${score} ${name}`).sort();

test("an edit or a delete changes exactly one row among ties and exact copies", async (t) => {
  const { page, open } = await start(t);
  const tied = ["a", "b", "twin", "twin", "twin", "c"].map((name) => ({ score: 5, name }));
  const collection = await open([...tied, { score: 6, name: "twin" }], FIELDS);
  const act = async (verb, name) => {
    await settled(page);
    const at = (await tableRows(page)).findIndex((row) => row[0] === "5" && row[1] === name);
    await button(page, `${verb} row ${at + 1}`).click();
  };
  await query(page, "score", "0", "");
  await act("Edit", "twin");
  await box(page, "score").fill("many");
  await button(page, "Save").click();
  await sees(page, '"score" needs a number');
  await box(page, "score").fill("5.000");
  await sees(page, "Read as 5. For thousands, write 5,000.");
  await box(page, "score").fill("");
  await confirm(page, "Save");
  for (const name of ["twin", "b"]) {
    await act("Delete", name);
    await confirm(page, "Delete");
  }
  assert.deepEqual(await listed(collection), ["5 a", "5 c", "5 twin", "6 twin", "null twin"]);
  assert.equal(await count(page), "4");

  await act("Delete", "c");
  await collection.scan().and("name", { eq: "c" }).delete();
  await button(page, "Delete").click();
  await sees(page, "That row has been changed or deleted");
  assert.deepEqual(await listed(collection), ["5 a", "5 twin", "6 twin", "null twin"]);
});

test("a row of every type can be added and edited, and its collection deleted", async (t) => {
  const typed = {
    number: ["-1.5e3", -1500],
    bigint: ["9,007,199,254,740,993", 9007199254740993n],
    decimal: ["12.5", "12.50"],
    date: ["2024-02-29", "2024-02-29"],
    timestamp: ["2024-03-10 12:00", new Date("2024-03-10T12:00Z")],
    text: [" spaced ", " spaced "],
    boolean: ["false", false],
    bytes: ["00ff", Uint8Array.of(0, 255)],
    json: ['{"a":[1]}', { a: [1] }],
  };
  const byType = (value) => Object.fromEntries(Object.keys(typed).map((type) => [type, value(type)]));
  const fields = byType((type) => ({ type, index: type === "number", ...(type === "decimal" && { scale: 2 }) }));
  const { page, client, open } = await start(t);
  const collection = await open([], fields, { primaryKey: "bigint" });
  await button(page, "Add a row").click();
  for (const [type, [text]] of Object.entries(typed)) await box(page, type).fill(text);
  await confirm(page, "Save");
  await sees(page, "1 row · 9 columns");
  await button(page, "Edit row 1").click();
  await box(page, "boolean").fill("true");
  await confirm(page, "Save");
  assert.deepEqual(await collection.scan().toArray(), [{ ...byType((type) => typed[type][1]), boolean: true }]);

  await button(page, "Delete collection").click();
  await button(page, "Delete for good").click();
  await sees(page, "None yet");
  assert.deepEqual(await (await client()).collections(), []);
});

test("all the rows of a result are edited or deleted, after a confirmation that names them", async (t) => {
  const { page, open } = await start(t);
  const rows = Array.from({ length: 100 }, (_, score) => ({ score, name: score % 2 ? "odd" : "even" }));
  const collection = await open(rows, FIELDS);
  const begin = async (name) => {
    await button(page, "Change all").click();
    await button(page, name).click();
  };
  await box(page, "Search").fill("ODD");
  assert.equal(await query(page, "score", "20", ""), "40");
  // What is typed and not run is no part of the result.
  await condition(page, "score", "is between", "0", "");
  await begin("Edit all these rows…");
  await sees(page, "every row where score ≥ 20, and some column contains ODD");
  await pick(page, "Column to set", "name");
  await box(page.getByRole("dialog"), "name").fill("odd and large");
  await confirm(page, "Edit 40 rows");
  const edited = rows
    .map(({ score, name }) => `${score} ${name}${score >= 20 && score % 2 ? " and large" : ""}`)
    .sort();
  assert.deepEqual(await listed(collection), edited);

  await begin("Delete all these rows…");
  await confirm(page, "Cancel");
  assert.equal(await collection.count(), 100);
  await begin("Delete all these rows…");
  await collection.insert({ score: 500, name: "odd and large" });
  await confirm(page, "Delete 41 rows");
  assert.deepEqual(
    await listed(collection),
    edited.filter((line) => !line.endsWith("large")),
  );
  await sees(page, "No row matches");
});

test("a column is added, indexed, concealed and dropped, and a view of it carries on without it", async (t) => {
  const { page, client, open } = await start(t);
  await open(
    [
      { score: 1, name: "a" },
      { score: 2, name: "b" },
    ],
    FIELDS,
  );
  const db = await client();
  const stored = async () => (await db.collection("things")).fields;
  const add = async (name) => {
    await button(page, "Add a column").click();
    await box(page, "Name").fill(name);
    await pick(page, "Type", "decimal");
    await button(page, "Add").click();
  };
  const drop = async (name) => {
    await button(page, `Drop ${name}`).click();
    await confirm(page, "Drop for good");
  };
  assert.equal(await query(page, "score", "2", ""), "1");
  await choose(page, "Columns");
  await add("name");
  await sees(page, "A column has that name already");
  await confirm(page, "Cancel");
  await add("bonus");
  const bonus = { type: "decimal", scale: 2, nullable: true };
  for (const [kind, index] of [
    ["Tree index", true],
    ["Concealed index", { conceal: true }],
    ["Tree index", true],
    ["No index"],
  ]) {
    await button(page, "Change index of bonus").click();
    await choose(page, kind);
    await confirm(page, "Save");
    await sees(page.getByRole("listitem").filter({ hasText: "bonus" }), kind);
    assert.deepEqual((await stored()).bonus, { ...bonus, ...(index && { index }) });
  }
  await drop("score");
  assert.deepEqual(await stored(), { name: FIELDS.name, bonus });
  await choose(page, "Rows");
  await becomes(
    async () => (await tableRows(page)).sort(),
    [
      ["a", "empty"],
      ["b", "empty"],
    ],
  );

  await (await db.collection("things")).migrate({ fields: { name: FIELDS.name } });
  await (await db.collection("things")).insert({ name: "c" });
  await becomes(async () => (await tableRows(page)).sort(), [["a"], ["b"], ["c"]]);
});
