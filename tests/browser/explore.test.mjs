// Conditions, search, sorting and history, and what each query reveals.

import assert from "node:assert/strict";
import { test } from "node:test";
import { howMany, isWellPaidAndRecent, money, PAY_BY_TITLE, PAYROLL_CSV, PEOPLE } from "./payroll.mjs";
import {
  becomes,
  box,
  button,
  choose,
  condition,
  confirm,
  count,
  exported,
  pasteKey,
  pick,
  query,
  run,
  sees,
  settled,
  summarize,
  tableRows,
  upload,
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

async function shownColumn(page, at) {
  await settled(page);
  return (await tableRows(page)).map((row) => row[at]);
}
const shownScores = async (page) => (await shownColumn(page, 0)).map(Number);

test("an analyst imports a payroll, and finds its totals, a range of two columns, and a word", async (t) => {
  const { page, enter } = await start(t);
  await enter();
  await upload(page, "payroll.csv", PAYROLL_CSV);
  await box(page, "Index salary").check();
  await button(page, "Encrypt and import 420 rows").click();
  assert.equal(await count(page), "420");
  const onScreen = () =>
    page
      .locator("tbody tr")
      .evaluateAll((rows) => rows.filter((row) => row.getBoundingClientRect().bottom <= 800).length);
  assert.ok((await onScreen()) >= 10);

  await summarize(page, "title", "salary");
  assert.deepEqual(
    (await tableRows(page, "Groups")).map((row) => row.slice(0, 3)),
    PAY_BY_TITLE,
  );
  assert.deepEqual(
    await page.locator(".ranking .amount").allTextContents(),
    PAY_BY_TITLE.map((row) => row[2]),
  );

  await choose(page, "Rows");
  await condition(page, "salary", "is at least", "$50,000");
  await condition(page, "hired", "is at least", "2010");
  assert.deepEqual(await page.getByLabel("How it was read").allTextContents(), [
    "Read as ≥ 50,000.00",
    "Read as ≥ 2010-01-01",
  ]);
  assert.equal(await run(page), howMany(isWellPaidAndRecent));
  assert.ok((await onScreen()) >= 10);
  const pay = PEOPLE.filter(isWellPaidAndRecent)
    .map(({ cents }) => cents)
    .sort((a, b) => a - b);
  assert.deepEqual(await shownColumn(page, 4), pay.slice(0, 25).map(money));

  await button(page, "Clear").click();
  await box(page, "Search").fill("pOLice");
  assert.equal(
    await run(page),
    howMany(({ title, agency }) => /police/i.test(title + agency)),
  );
  await pick(page, "Column to search", "in title");
  assert.equal(
    await run(page),
    howMany(({ title }) => /police/i.test(title)),
  );

  const names = PEOPLE.filter(({ title }) => /police/i.test(title))
    .map(({ name }) => name)
    .sort();
  for (const wanted of [names, names.toReversed()]) {
    await button(page, "name").click();
    assert.deepEqual(await shownColumn(page, 0), wanted.slice(0, 25));
  }
});

test("each bound shows how it was read, and one that cannot be read runs nothing", async (t) => {
  const { page, open } = await start(t);
  const days = ["2009-12-31", "2010-01-01", "2010-02-28", "2010-12-31", "2011-01-01"];
  await open(
    days.map((day, n) => ({
      pay: [50, 1234.5, 50_000, 60_000, -7000][n],
      day,
      at: `${day}T23:30:00Z`,
      on: n < 2,
      year: 2020,
    })),
    {
      pay: { type: "decimal", scale: 2 },
      day: { type: "date" },
      at: { type: "timestamp" },
      on: { type: "boolean" },
      year: { type: "number" },
    },
  );
  await button(page, "day").click();
  assert.deepEqual(await shownColumn(page, 0), ["50.00", "1,234.50", "50,000.00", "60,000.00", "-7,000.00"]);
  assert.equal((await shownColumn(page, 4))[0], "2020");
  await box(page, "Search").fill("1,234.5");
  assert.equal(await run(page), "1");
  await button(page, "Clear").click();
  for (const [column, comparison, typed, reading, rows] of [
    ["pay", "is at least", ["50,000"], "Read as ≥ 50,000.00", 2],
    ["pay", "is", ["50,000.00"], "Read as = 50,000.00", 1],
    ["pay", "is at least", ["50.000"], "Read as ≥ 50.00. For thousands, write 50,000.", 4],
    ["pay", "is below", ["-€1 000"], "Read as < -1,000.00", 1],
    ["pay", "is not", ["5e4"], "Read as ≠ 50,000", 4],
    ["pay", "is above", ["50,5"], "Write a number such as 50,000 or -0.25."],
    ["day", "is between", ["2010", "2010-02"], "Read as ≥ 2010-01-01 and ≤ 2010-02-28", 2],
    ["day", "is", ["2010"], "Read as ≥ 2010-01-01 and ≤ 2010-12-31", 3],
    ["day", "is above", ["2010"], "Read as > 2010-12-31", 1],
    ["day", "is", ["2010-02-30"], "Write a date such as 2024-01-31."],
    ["at", "is at most", ["2010-01-01"], "Read as ≤ 2010-01-01 23:59:59.999, in UTC", 2],
    ["at", "is", ["2010-01-02 00:30+01:00"], "Read as = 2010-01-01 23:30, in UTC", 1],
    ["on", "is false", [], "", 3],
  ]) {
    await condition(page, column, comparison, ...typed);
    assert.equal(await page.getByLabel("How it was read").textContent(), reading);
    if (rows === undefined) await sees(page, "Nothing runs until every bound can be read");
    assert.equal(await run(page), String(rows ?? 5), reading);
    await button(page, `Remove the condition on ${column}`).click();
  }
});

test("nothing reveals order until a query that says so is run, and a rekey blanks the strip again", async (t) => {
  const { page, open } = await start(t);
  const collection = await open(ROWS, FIELDS);
  const known = () => page.locator(".learnt strong").textContent();
  const cuts = async () => (await page.locator(".lines path").last().getAttribute("d")).split("M").length - 1;
  const inRange = String(scores((score) => score >= 10 && score <= 20).length);
  await sees(page, "Rows 1 to 25 of 600");
  await sees(page, "Reveals no order.");
  await condition(page, "score", "is between", "10", "20");
  await sees(page, "Reveals order. The running server learns which rows are in this range of score");
  await button(page, "score").click();
  assert.deepEqual(await shownScores(page), scores(() => true).slice(0, 25));
  await page.getByLabel("Run privately").check();
  await sees(page, "Reveals no order.");
  assert.equal(await count(page), inRange);
  await exported(page);
  await summarize(page, "score", "score");
  await choose(page, "What the server knows");
  await sees(page, /^Position/);
  assert.deepEqual([await known(), (await collection.leakage("score")).pivots], ["0%", 0]);
  const [{ sealed }] = await collection.peek(1);
  await sees(page, Buffer.from(sealed.subarray(-16)).toString("hex"));

  await choose(page, "Rows");
  await page.getByLabel("Run privately").uncheck();
  await settled(page);
  assert.equal((await collection.leakage("score")).pivots, 0);
  assert.equal(await run(page), inRange);
  await condition(page, "score", "is not", "10");
  await sees(page, "Until you run this, the result below still uses the index on score");
  await condition(page, "score", "is between", "10", "20");
  await page.getByRole("button", { name: "of that order by now" }).click();
  const { pivots, incomparableFraction } = await collection.leakage("score");
  assert.ok(pivots > 0);
  assert.equal(await cuts(), pivots);
  assert.ok(Math.abs(parseFloat(await known()) - (1 - incomparableFraction) * 100) < 0.1);
  await sees(page.getByRole("region", { name: "A stolen disk" }), "none of the order that queries have revealed");

  await button(page, "Rekey…").click();
  await confirm(page, "Rekey");
  await sees(page, "Rekeyed");
  assert.deepEqual([await known(), await cuts()], ["0%", 0]);
  await page.goBack();
  assert.equal(await count(page), inRange);
  assert.ok(await page.getByLabel("Run privately").isChecked());
  assert.equal((await collection.leakage("score")).pivots, 0, "going back does not sort the new tree");
});

test("the count, statistics, pages and export of a range match a sorted array", async (t) => {
  const { page, open } = await start(t);
  await open(ROWS, FIELDS);
  await condition(page, "score", "is above", "40");
  assert.equal(await run(page), String(scores((score) => score > 40).length));
  const wanted = scores((score) => score >= 40 && score <= 150);
  assert.equal(await query(page, "score", "40", "150"), String(wanted.length));
  await button(page, "Next").click();
  assert.deepEqual(await shownScores(page), wanted.slice(25, 50));
  await button(page, "Previous").click();
  await sees(page, "Rows 1 to 25");
  assert.deepEqual(await shownScores(page), wanted.slice(0, 25));
  await button(page, "score").click();
  assert.deepEqual(await shownScores(page), wanted.toReversed().slice(0, 25));
  const [header, ...lines] = (await exported(page)).trim().split("\n");
  assert.deepEqual([header, lines.map(parseFloat)], ["score,name", wanted.toReversed()]);

  await summarize(page, "Nothing", "score");
  const at = (q) => wanted[Math.max(1, Math.ceil(q * wanted.length)) - 1];
  const sum = wanted.reduce((a, b) => a + b);
  assert.deepEqual(
    await page.locator(".figures dd").allTextContents(),
    [sum.toLocaleString("en-US"), (sum / wanted.length).toFixed(2), at(0.5), at(0), at(0.9), at(1)].map(String),
  );
  await condition(page, "score", "is empty");
  await sees(page, "which rows share this value of score");
  assert.equal(await run(page), "12");
});

test("paging through a search gives each row once, and the last page gives way when its rows go", async (t) => {
  const { page, open } = await start(t);
  const collection = await open(ROWS.slice(0, 530), FIELDS);
  const trafficOf = async (search) => {
    await box(page, "Search").fill(search);
    await run(page);
    return (await page.locator(".result .cost").textContent()).split(" · ").slice(0, 2);
  };
  assert.deepEqual(await trafficOf("nowhere"), await trafficOf("ROW"), "the server cannot tell how many rows match");
  const seen = await shownColumn(page, 1);
  while (seen.length < 530) {
    await button(page, "Next").click();
    seen.push(...(await shownColumn(page, 1)));
  }
  assert.equal(new Set(seen).size, 530);
  await collection.scan().limit(10).delete();
  await sees(page, "Rows 501 to 520 of 520");
});

test("a cancelled query leaves no earlier answer on show", async (t) => {
  const { page, server, open } = await start(t);
  await open(ROWS, FIELDS);
  await box(page, "Search").fill("row 59");
  // A paused server holds the query open for as long as the click takes.
  process.kill(server.pid, "SIGSTOP");
  try {
    await button(page, "Run").click();
    await button(page, "Cancel").click();
    await sees(page, "Cancelled.");
    assert.deepEqual(await tableRows(page), []);
  } finally {
    process.kill(server.pid, "SIGCONT");
  }
  await button(page, "Try again").click();
  assert.equal(await count(page), "11");
});

test("Back, Forward and a reload keep the view, and neither the address nor any storage shows it", async (t) => {
  const { page, key, open } = await start(t);
  await open(ROWS, FIELDS);
  const state = async () => [
    await shownColumn(page, 1),
    await box(page, "Search").inputValue(),
    await page.locator(".result footer span").textContent(),
  ];
  const addresses = new Set([page.url()]);
  const step = async (action) => {
    await action();
    await becomes(() => addresses.has(page.url()), false);
    addresses.add(page.url());
    return state();
  };
  await box(page, "Search").fill("row 1");
  const searched = await step(() => query(page, "score", "7", "7654321"));
  await step(() => button(page, "name").click());
  const turned = await step(() => button(page, "Next").click());
  await page.goBack();
  await page.goBack();
  await becomes(state, searched);
  await page.goForward();
  await page.goForward();
  await becomes(state, turned);

  await page.reload();
  await pasteKey(page, key.export());
  assert.deepEqual([await state(), await box(page, "To").inputValue()], [turned, "7654321"]);
  await page.goBack();
  await page.goBack();
  await becomes(state, searched);

  const kept = await page.evaluate(() =>
    JSON.stringify([history.state, document.title, { ...sessionStorage }, { ...localStorage }]),
  );
  const decoded = [...addresses].map((address) => Buffer.from(address.split("#view=")[1], "base64").toString("latin1"));
  assert.doesNotMatch([kept, ...addresses, ...decoded].join(), /7654321|score|things/);
  assert.equal(new Set([...addresses].map(({ length }) => length)).size, 1);
});

test("a concealed index answers, and shows its fetches in place of a share of the order", async (t) => {
  const { page, client, open } = await start(t);
  const fields = { ...FIELDS, score: { ...FIELDS.score, index: { conceal: true } } };
  const collection = await open(ROWS, fields);
  const fetched = async (expected) => {
    await choose(page, "What the server knows");
    await becomes(() => page.locator(".learnt strong").textContent(), expected);
    await claimsNoTree();
  };
  const claimsNoTree = async () =>
    assert.doesNotMatch(
      await page.locator("main").innerText(),
      /order is known|pivot|sealed,|every row ranks|Reveals order/,
    );
  await summarize(page, "score", "score");
  await fetched("0");

  const expected = scores((score) => score >= 10 && score <= 60);
  await choose(page, "Rows");
  assert.equal(await query(page, "score", "10", "60"), String(expected.length));
  await sees(page, "Reveals which rows are fetched.");
  await claimsNoTree();
  assert.deepEqual(await shownScores(page), expected.slice(0, 25));
  await fetched("25");
  await choose(page, "Summary");
  await settled(page);
  assert.equal(await page.locator(".figures dd").last().textContent(), String(expected.at(-1)));
  await fetched(String(expected.length));

  await button(page, "Rekey…").click();
  await confirm(page, "Rekey");
  await sees(page, "Rekeyed");
  await collection.count();
  assert.deepEqual(collection.fields, fields);

  await choose(page, "Rows");
  await page.getByLabel("Run privately").uncheck();
  await run(page);
  await choose(page, "Columns");
  await button(page, "Change index of score").click();
  await choose(page, "Tree index");
  await confirm(page, "Save");
  await choose(page, "Rows");
  assert.equal(await count(page), String(expected.length));
  const lifted = await (await client()).collection("things");
  assert.deepEqual(
    [lifted.fields, (await lifted.leakage("score")).pivots],
    [FIELDS, 0],
    "the view does not sort a new tree",
  );
});
