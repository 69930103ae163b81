import assert from "node:assert/strict";
import { test } from "node:test";
import Papa from "papaparse";
import { toCsv, toJsonLines } from "pope-wasm/csv";
import { collect, rowsOf, seeded } from "./support.mjs";

const exported = async (rows, fields, options) => (await collect(toCsv(rows, fields, options))).join("");
const TEXT = { type: "text", nullable: true };

const PIECES = [
  ...["=", "+", "-", "@", "'", '"', ",", ";", "|", "\t", "\n", "\r", " ", "\uFEFF", "\x1a", "\x1b", "#", "{}", "```"],
  ...[
    "1",
    "007",
    "1,234",
    "1.5",
    "$5",
    "2024-01-31",
    "1/2/2024",
    "true",
    "N/A",
    "\\N",
    "Total",
    "sep=",
    "a",
    "e\u0301",
    "😀",
  ],
];

test("text that a spreadsheet would run is written behind an apostrophe, in cells and in names", async () => {
  const cells = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", "\r=1", " =1", "＝1", '=A1,"x"'];
  const text = await exported(
    cells.map((cell) => ({ "=name": cell, n: -5 })),
    { "=name": TEXT, n: { type: "number" } },
  );
  assert.deepEqual(Papa.parse(text.trimEnd(), { delimiter: ",", newline: "\n" }).data, [
    ["'=name", "n"],
    ...cells.map((cell) => [`'${cell}`, "-5"]),
  ]);
});

test("ordinary values are written bare", async () => {
  const fields = { name: TEXT, zip: TEXT, pay: { type: "decimal", scale: 2 } };
  const rows = [
    { name: "'Tis, Jo", zip: "90210", pay: "-1.50" },
    { name: null, zip: "08123", pay: "2.00" },
  ];
  assert.equal(await exported(rows, fields), `name,zip,pay\n"'Tis, Jo",90210,-1.50\n,08123,2.00\n`);
  assert.equal(await exported([], fields, { bom: true }), "\uFEFFname,zip,pay\n");
  assert.equal(await exported([{ a: "=1" }], { a: TEXT }, { raw: true }), "a\n=1\n");
});

test("any text, under any names, imports back the same", async () => {
  const random = seeded(1);
  const text = () => Array.from({ length: random.pick([0, 1, 1, 1, 2, 3]) }, () => random.pick(PIECES)).join("");
  for (let round = 0; round < 3000; round++) {
    const names = [...new Set(Array.from({ length: 1 + random.below(3) }, () => text() || "name"))];
    const row = () => Object.fromEntries(names.map((name) => [name, random.below(6) === 0 ? null : text()]));
    const rows = Array.from({ length: 1 + random.below(6) }, row);
    const csv = await exported(rows, Object.fromEntries(names.map((name) => [name, TEXT])));
    assert.deepEqual(await rowsOf(csv).catch(String), rows, JSON.stringify(csv));
  }
});

test("a text column stays text when its later rows are all digits", async () => {
  const rows = Array.from({ length: 9000 }, (_, n) => ({ code: n < 1200 ? `c${n}` : String(n) }));
  assert.deepEqual(await rowsOf(await exported(rows, { code: TEXT }), { index: ["code"] }), rows);
});

test("numbers, decimals, dates, times and booleans import back with their types", async () => {
  const random = seeded(2);
  const kinds = [
    [{ type: "number" }, () => random.below(2000) - 1000],
    [{ type: "number" }, () => random.below(4000) / 8],
    [{ type: "number" }, () => (random.next() - 0.5) * 10 ** (random.below(60) - 30)],
    [{ type: "number" }, () => random.pick([Infinity, -Infinity, 2 ** 60, 1e-7, 3])],
    ...[0, 1, 3, 12].map((scale) => [{ type: "decimal", scale }, () => (1 + random.next() * 900).toFixed(scale)]),
    [{ type: "date" }, () => new Date(random.below(3e14) - 6e13).toISOString().slice(0, 10)],
    [{ type: "timestamp" }, () => new Date(random.below(4e12) - 1e12)],
    [{ type: "boolean" }, () => random.below(2) === 0],
  ];
  for (let round = 0; round < 600; round++) {
    const chosen = Array.from({ length: 1 + random.below(3) }, (_, n) => [`c${n}`, ...random.pick(kinds)]);
    const row = () => Object.fromEntries(chosen.map(([name, , make]) => [name, random.below(5) === 0 ? null : make()]));
    const rows = Array.from({ length: 1 + random.below(5) }, row);
    const csv = await exported(rows, Object.fromEntries(chosen.map(([name, field]) => [name, field])));
    assert.deepEqual(await rowsOf(csv).catch(String), rows, csv);
  }
});

test("bigint, bytes and json import back the same under their fields, from CSV and from JSON Lines", async () => {
  const fields = { big: { type: "bigint" }, bytes: { type: "bytes" }, json: { type: "json", nullable: true } };
  const rows = [
    { big: 2n ** 63n - 1n, bytes: Uint8Array.of(0, 255), json: { a: [1.5, "x,\n"] } },
    { big: -5n, bytes: new Uint8Array(), json: "=1" },
    { big: 0n, bytes: Uint8Array.of(1), json: 7 },
    { big: 1n, bytes: Uint8Array.of(2), json: null },
  ];
  assert.deepEqual(await rowsOf(await exported(rows, fields), { fields }), rows);
  assert.deepEqual(await rowsOf((await collect(toJsonLines(rows, fields))).join(""), { fields }), rows);
});
