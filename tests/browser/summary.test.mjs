// Groups, and their charts.

import assert from "node:assert/strict";
import { test } from "node:test";
import { howMany, money, PEOPLE } from "./payroll.mjs";
import {
  box,
  button,
  choose,
  count,
  drag,
  exported,
  pick,
  query,
  run,
  sees,
  settled,
  summarize,
  tableRows,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const FIELDS = {
  title: { type: "text" },
  hired: { type: "date", nullable: true },
  salary: { type: "decimal", scale: 2, index: true },
};
const ROWS = PEOPLE.map(({ title, hired, cents }) => ({ title, hired, salary: cents / 100 }));

async function groups(page) {
  await settled(page);
  return tableRows(page, "Groups");
}

test("groups by a period have the count, sum, mean and median of plain code, and text has its commonest values", async (t) => {
  const { page, open } = await start(t);
  await open(ROWS, FIELDS);
  await summarize(page, "hired", "salary");
  await pick(page, "Size of a group", "by year");
  const years = [...new Set(PEOPLE.map(({ hired }) => hired?.slice(0, 4) ?? "empty"))].sort();
  const expected = years.map((year) => {
    const pay = PEOPLE.filter(({ hired }) => (hired ?? "empty").startsWith(year))
      .map(({ cents }) => cents)
      .sort((a, b) => a - b);
    const sum = pay.reduce((a, b) => a + b);
    return {
      cells: [year, String(pay.length), money(sum), money(pay[Math.ceil(pay.length / 2) - 1])],
      mean: sum / pay.length / 100,
    };
  });
  const shown = await groups(page);
  assert.deepEqual(
    shown.map((row) => row.toSpliced(3, 1)),
    expected.map(({ cells }) => cells),
  );
  shown.forEach((row, at) => assert.ok(Math.abs(row[3].replace(",", "") - expected[at].mean) < 0.006));
  const lines = (await exported(page)).trim().split("\n");
  assert.deepEqual(
    [lines[0], lines.length],
    ["hired,Count,Sum of salary,Mean of salary,Median of salary", years.length + 1],
  );
  await button(page, "Median").click();
  assert.equal((await groups(page))[0][4], expected.map(({ cells }) => cells[3]).sort()[0]);

  await summarize(page, "title", "Only count rows");
  const titles = [...new Set(PEOPLE.map(({ title }) => title))].sort();
  const commonest = titles
    .map((title) => [title, howMany((person) => person.title === title)])
    .sort((a, b) => b[1] - a[1]);
  assert.deepEqual(await groups(page), commonest);
  assert.deepEqual(
    await page.locator(".ranking button").allTextContents(),
    commonest.map(([title]) => title),
  );
  await button(page, "Librarian").click();
  assert.equal(
    await count(page),
    howMany(({ title }) => title === "Librarian"),
  );
});

test("a range lights as many rows as it counts, and a brush that would reveal order waits for Run", async (t) => {
  const { page, open } = await start(t);
  const collection = await open(ROWS, FIELDS);
  const bounds = async () =>
    Promise.all((await box(page, "Value").all()).map(async (each) => Number(await each.inputValue())));
  await summarize(page, "salary");
  await drag(page, 0.6, 0.3);
  const promised = await page.locator(".chart-caption strong").textContent();
  await page.mouse.up();
  await sees(page, "Reveals order.");
  assert.deepEqual([await count(page), (await collection.leakage("salary")).pivots], ["420", 0]);
  const [from, to] = await bounds();
  assert.equal(
    await run(page),
    howMany(({ cents }) => cents >= from * 100 && cents < to * 100),
  );
  assert.equal(`${await count(page)} rows`, promised);

  await page.getByRole("application").focus();
  for (const key of ["Home", "ArrowRight", "Shift+ArrowRight", "Shift+ArrowRight", "Enter"])
    await page.keyboard.press(key);
  assert.deepEqual(await bounds(), [22_000, 28_000]);

  // Some earn exactly 60,000, and they are all that is lit of the bar which starts there.
  await button(page, "Clear").click();
  const inRange = await query(page, "salary", "50,000", "60,000");
  const heights = (bars) =>
    page.locator(bars).evaluateAll((all) => all.reduce((sum, { style }) => sum + parseFloat(style.height), 0));
  const litShare = (await heights(".bins .lit")) / (await heights(".bins i:first-child"));
  assert.equal(String(Math.round(litShare * ROWS.length)), inRange);
  await pick(page, "Size of a group", "zoomed to the result");
  assert.deepEqual(
    [(await groups(page))[0][0], await page.locator(".bins .faint").count()],
    ["50,000 to under 50,500", 0],
  );
  await choose(page, "Rows");
  assert.equal(
    await count(page),
    howMany(({ cents }) => cents >= 5_000_000 && cents <= 6_000_000),
  );
});

test("the groups of any type, however extreme its values, count every row once", async (t) => {
  const columns = {
    infinite: ["number", [-Infinity, -0.1, 0.3, Infinity]],
    vast: ["number", [-Number.MAX_VALUE, 0, 1, Number.MAX_VALUE]],
    tiny: ["number", [0, 5e-324, 1e-323, 1e-323]],
    equal: ["number", [7, 7, 7, 7]],
    close: ["bigint", [2n ** 62n, 2n ** 62n + 1n, 2n ** 62n + 2n, 2n ** 62n + 3n]],
    money: ["decimal", ["-0.01", "0.00", "0.01", "0.07"]],
    days: ["date", ["0050-01-01", "1969-12-31", "2024-02-29", "9999-12-31"]],
    weeks: ["date", ["1969-10-05", "1969-12-29", "1970-01-04", "1970-03-02"]],
    moments: ["timestamp", [-1, 0, 1, 90_000].map((time) => new Date(time))],
    ages: ["timestamp", [-8.64e15, 0, 1, 8.64e15].map((time) => new Date(time))],
    words: ["text", ["", "Ab", "é", "😀"]],
    Count: ["boolean", [true, false, true, true]],
  };
  const byColumn = (value) =>
    Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, value(...column)]));
  const { page, open } = await start(t);
  await open(
    [0, 1, 2, 3].map((at) => byColumn((_, values) => values[at])),
    byColumn((type) => ({ type, ...(type === "decimal" && { scale: 2 }) })),
  );
  for (const name of Object.keys(columns)) {
    await summarize(page, name);
    const shown = await groups(page);
    assert.deepEqual(await page.getByRole("alert").allTextContents(), [], name);
    assert.equal(
      shown.reduce((sum, row) => sum + Number(row[1]), 0),
      4,
      name,
    );
    assert.doesNotMatch(await page.locator(".result").innerText(), /NaN|undefined/, name);
    if (!["tiny", "equal", "close", "money", "weeks", "moments"].includes(name)) continue;
    for (const key of ["Home", "Shift+End", "Enter"]) await page.getByRole("application").press(key);
    await sees(page, "4 matching rows");
    await button(page, "Clear").click();
  }
});
