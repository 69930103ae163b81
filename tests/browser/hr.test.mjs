// The example in examples/hr, built by Vite and run in Chromium.

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { connect, Key } from "pope-wasm";
import { build } from "vite";
import { inRoot } from "../../scripts/lib/process.mjs";
import { launchBrowser } from "../support/browser.mjs";
import { startServer, tempFolder } from "../support/server.mjs";
import { becomes, box, button } from "./support.mjs";

const site = tempFolder();
await build({
  root: inRoot("examples/hr"),
  configFile: false,
  logLevel: "error",
  build: { outDir: site, emptyOutDir: true },
});
const browser = await launchBrowser();
after(() => browser.close());

/** A server with the page, a client in Node, and a function that signs in from a new window. */
async function start(t) {
  const [server, key] = await Promise.all([startServer({ auth: true, args: ["--www", site] }), Key.generate()]);
  const [token, context, faults] = [server.token("admin"), await browser.newContext(), []];
  const db = await connect(server.url, { key, token });
  t.after(async () => {
    await Promise.all([context.close(), db.close()]);
    await server.stop();
    assert.deepEqual(faults, []);
  });
  async function visit() {
    const page = await context.newPage();
    page.on("pageerror", (error) => faults.push(error.message));
    await page.goto(server.httpUrl);
    await submit(page, { Server: server.url, Token: token, Key: key.export() }, "Open");
    return page;
  }
  return { server, db, visit };
}

async function submit(page, values, name) {
  for (const [label, value] of Object.entries(values)) await box(page, label).fill(value);
  await button(page, name).click();
}

const shows = (locator, expected) => becomes(() => locator.allTextContents(), expected);
const cells = (page, table, column) =>
  page.getByRole("table", { name: table }).locator(`tbody td:nth-child(${column})`);
const names = (page) => cells(page, "People", 1);
const salaries = (page) => cells(page, "People", 4);
const act = (page, name, action) => button(page.getByRole("row").filter({ hasText: name }), action).click();

test("two windows filter, sort and total the staff, and see each other's changes through a restart", async (t) => {
  const { server, visit } = await start(t);
  const [mine, theirs] = [await visit(), await visit()];
  await button(theirs, "Add sample staff").waitFor();
  await button(mine, "Add sample staff").click();
  await shows(names(theirs), ["Ada", "Bo", "Cy", "Di", "Eli", "Fay", "Gus", "Hal"]);
  await shows(theirs.locator("dd"), ["$503,004.00", "$62,875.50"]);
  await shows(cells(theirs, "Departments", 3), ["$78,500.50", "$66,000.50", "$47,250.50"]);

  await box(theirs, "Search").fill("A");
  await box(theirs, "Hired since").fill("2010-01-01");
  await button(theirs, "Salary").dblclick();
  await shows(names(theirs), ["Hal", "Fay"]);
  await shows(theirs.locator("dd"), ["$107,001.00", "$53,500.50"]);

  // 47,250.50 × 1.03 is 48,668.015.
  await act(mine, "Fay", "Raise 3%");
  await shows(salaries(theirs), ["$59,750.50", "$48,668.02"]);
  await server.restart();
  await button(mine, "Add a person").click();
  const person = {
    Email: "a@example.com",
    Name: "<b>A</b>",
    Department: "Parks",
    Salary: "1.005",
    Hired: "2024-05-06",
  };
  await submit(mine, person, "Save");
  await mine
    .getByRole("alert")
    .filter({ hasText: "salary" })
    .waitFor();
  await submit(mine, { Salary: "50000" }, "Save");
  await shows(names(theirs), ["Hal", "<b>A</b>", "Fay"]);
  await act(mine, "Hal", "Edit");
  assert.equal(await box(mine, "Salary").inputValue(), "59750.50");
  await submit(mine, { Salary: "100" }, "Save");
  await shows(names(theirs), ["<b>A</b>", "Fay", "Hal"]);
  await act(mine, "Fay", "Remove");
  await shows(theirs.locator("dd"), ["$50,100.00", "$25,050.00"]);
  await shows(theirs.getByRole("listitem"), [
    "Removed 1 person",
    "Saved Hal",
    "Saved <b>A</b>",
    "Saved Fay",
    "Saved 8 people",
  ]);
  await button(mine, "Bring Fay back").click();
  await shows(salaries(theirs), ["$50,000.00", "$48,668.02", "$100.00"]);
});

test("the page migrates the last release's rows, and goes on when the next release adds a column", async (t) => {
  const { db, visit } = await start(t);
  const text = { type: "text" };
  const fields = { email: text, name: text, dept: text, monthly: { type: "number" }, hired: { type: "date" } };
  const ada = { email: "ada@example.com", name: "Ada", dept: "Fire", hired: "2006-09-25" };
  await (await db.collection("staff", { fields })).insert({ ...ada, monthly: 4166.6667 });
  const page = await visit();
  await button(page, "Upgrade").click();
  await shows(salaries(page), ["$50,000.00"]);

  const staff = await db.collection("staff");
  await staff.migrate({
    fields: { ...staff.fields, office: { ...text, nullable: true } },
    primaryKey: "email",
    row: (row) => ({ ...row, name: "Ada L", office: "North" }),
  });
  await shows(names(page), ["Ada L"]);
  await act(page, "Ada L", "Raise 3%");
  await shows(salaries(page), ["$51,500.00"]);
  assert.deepEqual(await (await db.collection("staff")).get(ada.email), {
    ...ada,
    name: "Ada L",
    salary: "51500.00",
    office: "North",
  });
  assert.equal(await page.getByRole("alert").count(), 0);
});
