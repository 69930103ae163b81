import assert from "node:assert/strict";
import { test } from "node:test";
import {
  asking,
  box,
  button,
  choose,
  download,
  drag,
  figures,
  query,
  sees,
  tableRows,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

/** 600 rows, where each score has about six ties, and some have none. */
const ROWS = Array.from({ length: 600 }, (_, n) => ({
  score: n % 50 === 0 ? null : (n * n + 3 * n) % 199,
  name: `row ${n}`,
}));
const FIELDS = { score: { type: "number", index: true, nullable: true }, name: { type: "text" } };

const scores = (keep) =>
  ROWS.map(({ score }) => score)
    .filter((score) => score !== null && keep(score))
    .sort((a, b) => a - b);
const shownScores = async (page) => (await tableRows(page)).map(([score]) => Number(score));

async function open(t, rows = ROWS, fields = FIELDS) {
  const dashboard = await start(t);
  const collection = await (await dashboard.client()).collection("things", { fields });
  await collection.insertMany(rows);
  await dashboard.enter();
  await sees(dashboard.page, "Nothing sorted yet");
  return { ...dashboard, collection };
}

test("no query runs until it is asked for, and a rekey blanks the strip again", async (t) => {
  const { page, collection } = await open(t);
  const share = () => page.locator(".hidden-share strong").textContent();
  const cuts = async () => (await page.locator(".lines path").last().getAttribute("d")).split("M").length - 1;
  await box(page, "From").fill("10");
  await box(page, "Index").selectOption({ label: "None: all rows, unordered" });
  await button(page, "Read rows").click();
  await sees(page, "Rows 1 to 25 of 600");
  await box(page, "Index").selectOption({ label: "score" });
  await choose(page, "What the server knows");
  await sees(page, /^Position/);
  assert.deepEqual([await share(), await cuts(), (await collection.leakage("score")).pivots], ["100%", 0, 0]);
  const [{ sealed }] = await collection.peek(1);
  await sees(page, Buffer.from(sealed.subarray(-16)).toString("hex"));

  await choose(page, "Explore");
  await query(page, "10", "20");
  const { pivots, incomparableFraction } = await collection.leakage("score");
  assert.ok(pivots > 0);
  assert.equal(await cuts(), pivots);
  assert.ok(Math.abs(parseFloat(await share()) - incomparableFraction * 100) < 0.1);

  await choose(page, "What the server knows");
  await button(page, "Rekey…").click();
  await button(page, "Rekey").click();
  await sees(page, "Rekeyed");
  assert.deepEqual([await share(), await cuts(), await page.locator(".lines li").count()], ["100%", 0, 3]);
});

test("the count, statistics, pages and export of a range match a sorted array", async (t) => {
  const { page } = await open(t);
  for (const [condition, keep] of [
    ["gt", (score) => score > 40],
    ["gte", (score) => score >= 40],
  ]) {
    const wanted = scores((score) => keep(score) && score <= 150);
    await box(page, "Condition").selectOption(condition);
    await query(page, "40", "150");
    await asking(page, () => button(page, "Compute statistics").click());
    const at = (q) => wanted[Math.max(1, Math.ceil(q * wanted.length)) - 1];
    assert.deepEqual(await figures(page), [wanted.length, at(0), at(0.5), at(0.9), at(1)].map(String));
  }
  const wanted = scores((score) => score >= 40 && score <= 150);
  await asking(page, () => button(page, "Next").click());
  assert.deepEqual(await shownScores(page), wanted.slice(25, 50));
  await button(page, "Previous").click();
  await sees(page, "Rows 1 to 25");
  assert.deepEqual(await shownScores(page), wanted.slice(0, 25));
  await asking(page, () => page.getByRole("radio", { name: "Descending" }).click());
  wanted.reverse();
  assert.deepEqual(await shownScores(page), wanted.slice(0, 25));

  const [header, ...lines] = (await download(page, "Export CSV")).trim().split("\n");
  assert.deepEqual([header, lines.map(parseFloat)], ["score,name", wanted]);
  await sees(page, "Export: ");
  await box(page, "Condition").selectOption("null");
  await asking(page, () => button(page, "Run query").click());
  assert.deepEqual(await figures(page), ["12"]);
});

test("a brush queries on release, and the keyboard can draw one", async (t) => {
  const { page } = await open(t);
  const brushed = async () => {
    const [from, to] = [Number(await box(page, "From").inputValue()), Number(await box(page, "To").inputValue())];
    assert.equal((await figures(page))[0], String(scores((score) => score >= from && score < to).length));
    return [from, to];
  };
  await asking(page, () => button(page, "Draw histogram").click());
  await drag(page, 0.6, 0.3);
  const promised = await page.locator(".chart-caption strong").textContent();
  assert.deepEqual([await page.locator(".lines li").count(), await figures(page)], [2, []]);
  await asking(page, () => page.mouse.up());
  await brushed();
  assert.equal(`${(await figures(page))[0]} rows`, promised);

  await page.locator("canvas").focus();
  for (const key of ["Home", "ArrowRight", "Shift+ArrowRight", "Shift+ArrowRight"]) await page.keyboard.press(key);
  await asking(page, () => page.keyboard.press("Enter"));
  assert.deepEqual(await brushed(), [5, 20]);
});

test("a histogram of any type, however extreme its values, counts every row once", async (t) => {
  const columns = {
    infinite: ["number", [-Infinity, -0.1, 0.3, Infinity]],
    vast: ["number", [-Number.MAX_VALUE, 0, 1, Number.MAX_VALUE]],
    tiny: ["number", [0, 5e-324, 1e-323, 1e-323]],
    equal: ["number", [7, 7, 7, 7]],
    close: ["bigint", [2n ** 62n, 2n ** 62n + 1n, 2n ** 62n + 2n, 2n ** 62n + 3n]],
    money: ["decimal", ["-0.01", "0.00", "0.01", "0.07"]],
    days: ["date", ["0050-01-01", "1969-12-31", "2024-02-29", "9999-12-31"]],
    moments: ["timestamp", [-1, 0, 1, 90_000].map((time) => new Date(time))],
    ages: ["timestamp", [-8.64e15, 0, 1, 8.64e15].map((time) => new Date(time))],
    words: ["text", ["", "Ab", "é", "😀"]],
    codes: ["text", ["id-\ud7ff", "id-\ue000", "id-\ue001", "id-\ue001x"]],
  };
  const byColumn = (value) =>
    Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, value(...column)]));
  const { page } = await open(
    t,
    [0, 1, 2, 3].map((at) => byColumn((_, values) => values[at])),
    byColumn((type) => ({ type, index: true, ...(type === "decimal" && { scale: 2 }) })),
  );
  for (const name of Object.keys(columns)) {
    await box(page, "Index").selectOption({ label: name });
    await asking(page, () => button(page, "Draw histogram").click());
    assert.deepEqual(await page.getByRole("alert").allTextContents(), [], name);
    await page.locator("canvas").press("Home");
    await page.locator("canvas").press("Shift+End");
    assert.equal(await page.locator(".chart-caption strong").textContent(), "4 rows", name);
  }
});

test("an edit or a delete changes exactly one row among ties and exact copies", async (t) => {
  const tied = ["a", "b", "twin", "twin", "twin", "c"].map((name) => ({ score: 5, name }));
  const { page, collection } = await open(t, [...tied, { score: 6, name: "twin" }]);
  const stored = async () => (await collection.scan().toArray()).map(({ score, name }) => `${score} ${name}`).sort();
  const act = async (verb, name) => {
    const at = (await tableRows(page)).findIndex((row) => row[0] === "5" && row[1] === name);
    await button(page, `${verb} row ${at + 1}`).click();
  };
  await query(page, "", "");
  await act("Edit", "twin");
  await box(page, "score").fill("many");
  await button(page, "Save").click();
  await sees(page, '"score" needs a number');
  await box(page, "score").fill("");
  await asking(page, () => button(page, "Save").click(), 2);
  for (const name of ["twin", "b"]) {
    await act("Delete", name);
    await asking(page, () => button(page, "Delete").click(), 2);
  }
  assert.deepEqual(await stored(), ["5 a", "5 c", "5 twin", "6 twin", "null twin"]);
  assert.equal((await figures(page))[0], "4");

  await collection
    .scan()
    .filter(({ name }) => name === "c")
    .delete();
  await act("Delete", "c");
  await button(page, "Delete").click();
  await sees(page, "That row has been changed or deleted");
  assert.deepEqual(await stored(), ["5 a", "5 twin", "6 twin", "null twin"]);
});

test("a row of every type can be added and edited, and its collection deleted", async (t) => {
  const typed = {
    number: ["-1.5e3", -1500],
    bigint: ["9007199254740993", 9007199254740993n],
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
  const { page, collection, client } = await open(t, [], fields);
  await button(page, "Add a row").click();
  for (const [type, [text]] of Object.entries(typed)) await box(page, type).fill(text);
  await button(page, "Save").click();
  await sees(page, "1 row · 9 columns");
  await query(page, "", "");
  await button(page, "Edit row 1").click();
  await box(page, "boolean").fill("true");
  await asking(page, () => button(page, "Save").click(), 2);
  assert.deepEqual(await collection.scan().toArray(), [{ ...byType((type) => typed[type][1]), boolean: true }]);

  await button(page, "Delete collection").click();
  await button(page, "Delete for good").click();
  await sees(page, "None yet");
  assert.deepEqual(await (await client()).collections(), []);
});

test("a concealed index answers, and shows its fetches in place of a share of the order", async (t) => {
  const { page, client, enter } = await start(t);
  const fields = { ...FIELDS, score: { ...FIELDS.score, index: { conceal: true } } };
  const db = await client();
  await (await db.collection("things", { fields })).insertMany(ROWS);
  await enter();
  await sees(page, "The index is concealed");
  const fetched = () => page.locator(".hidden-share strong").textContent();
  const claimsNoTree = async () =>
    assert.doesNotMatch(await page.locator("main").innerText(), /still hidden|pivot|bucket|learns where|some order/);
  await claimsNoTree();
  await asking(page, () => button(page, "Draw histogram").click());
  assert.equal(await fetched(), "0");

  const expected = scores((score) => score >= 10 && score <= 60);
  assert.equal(await query(page, "10", "60"), String(expected.length));
  assert.deepEqual(await shownScores(page), expected.slice(0, 25));
  assert.ok(["25", "26"].includes(await fetched()), "a page, and perhaps one row to see that there are more");
  await asking(page, () => button(page, "Compute statistics").click());
  assert.equal((await figures(page)).at(-1), String(expected.at(-1)));

  await choose(page, "What the server knows");
  await sees(page, "rows fetched so far");
  await claimsNoTree();
  await button(page, "Rekey…").click();
  await button(page, "Rekey").click();
  await sees(page, "Rekeyed");
  assert.deepEqual((await db.collection("things")).fields, fields);
});
