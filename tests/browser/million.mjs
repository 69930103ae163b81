// node tests/browser/million.mjs
//
// Imports and queries a million rows in the dashboard, from a CSV file and then generated, and fails if a task
// holds the page's main thread for too long. It is timed, so `npm test` leaves it out.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { tempFolder } from "../support/server.mjs";
import {
  box,
  button,
  choose,
  confirm,
  count,
  drag,
  exported,
  pick,
  query,
  run,
  sees,
  settled,
  summarize,
  useDashboard,
} from "./support.mjs";

const ROWS = 1_000_000;
const LONGEST_TASK_MS = 200;

const start = useDashboard();

test(`a million rows hold the main thread for at most ${LONGEST_TASK_MS} ms at a time`, async (t) => {
  const file = path.join(tempFolder(), "readings.csv");
  // 7,919 is prime to the number of rows, so every reading comes once.
  const lines = Array.from({ length: ROWS }, (_, n) => `meter ${n % 5000},${(n * 7919) % ROWS}\n`);
  fs.writeFileSync(file, `meter,reading\n${lines.join("")}`);

  const { page, server, enter } = await start(t);

  await enter();
  await page.evaluate(() => {
    globalThis.tasks = [];
    new PerformanceObserver((list) =>
      globalThis.tasks.push(...list.getEntries().map(({ duration }) => duration)),
    ).observe({ type: "longtask" });
  });
  const step = async (name, action) => {
    const began = performance.now();
    await Promise.resolve(action()).catch(async (error) => {
      console.log(await page.locator("body").innerText(), server.logs());
      throw error;
    });
    const seconds = (performance.now() - began) / 1000;
    await page.waitForTimeout(300);
    const longest = Math.max(0, ...(await page.evaluate(() => globalThis.tasks.splice(0))));
    console.log(`${name.padEnd(28)}${seconds.toFixed(1).padStart(6)} s   longest task ${longest || "under 50"} ms`);
    return longest;
  };

  const stall = () =>
    setTimeout(() => {
      for (const end = performance.now() + 250; performance.now() < end;);
    });
  assert.ok((await step("A stall, to prove the meter", () => page.evaluate(stall))) > LONGEST_TASK_MS);

  const steps = {
    async "Preview the file"() {
      await page.locator("input[type=file]").setInputFiles(file);
      await box(page, "Index reading").check();
      await choose(page, "Tree");
    },
    async "Import the file"() {
      await button(page, "Encrypt and import 1,000,000 rows").click();
      assert.equal(await count(page), "1,000,000");
    },
    "Sort every row": () =>
      button(page, "reading")
        .click()
        .then(() => settled(page)),
    async "Search every row"() {
      await box(page, "Search").fill("METER 4999");
      assert.equal(await run(page), "200");
      await button(page, "Clear").click();
    },
    "Query the file": async () => assert.equal(await query(page, "reading", "1000", "1999"), "1,000"),
    Histogram: () => summarize(page, "reading"),
    async Brush() {
      await drag(page, 0.2, 0.4);
      await page.mouse.up();
      assert.equal(await run(page), "250,000");
      await button(page, "Clear").click();
    },
    "Totals by meter": () => summarize(page, "meter", "reading"),
    async "Query every row"() {
      await choose(page, "Rows");
      assert.equal(await query(page, "reading", "0", ""), "1,000,000");
    },
    "Export every row": async () => assert.equal((await exported(page)).split("\n").length, ROWS + 2),
    async "Delete one of them"() {
      await button(page, "Delete row 1").click();
      await confirm(page, "Delete");
      await sees(page, "Rows 1 to 25 of 999,999");
    },
    "What the server knows": () => choose(page, "What the server knows").then(() => sees(page, /^Position/)),
    async "Start the payroll, cancel"() {
      await button(page, "Import data").click();
      await box(page, "Rows to generate").selectOption(String(ROWS));
      await button(page, "Generate payroll").click();
      await sees(page, "Encrypting and storing rows");
      await button(page, "Cancel").click();
    },
    async "Resume it"() {
      await button(page, "Resume").click();
      assert.equal(await count(page), "1,000,000");
    },
    "Query the payroll": async () => assert.equal(await query(page, "salary", "0", ""), "1,000,000"),
    async "Refuse a million groups"() {
      await choose(page, "Summary");
      await pick(page, "Group by", "employee");
      await sees(page, "makes more groups than this browser can hold");
    },
  };
  let longest = 0;
  for (const [name, action] of Object.entries(steps)) longest = Math.max(longest, await step(name, action));
  assert.ok(longest <= LONGEST_TASK_MS, `a task took ${longest} ms`);
});
