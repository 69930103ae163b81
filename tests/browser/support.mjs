// The built site and the real server, in real Chromium.

import assert from "node:assert/strict";
import fs from "node:fs";
import { after, before } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { isDeepStrictEqual } from "node:util";
import { connect, Key } from "pope-wasm";
import { launchBrowser } from "../support/browser.mjs";
import { startServer } from "../support/server.mjs";

export const SITE = fileURLToPath(new URL("../../www/dist", import.meta.url));

const PATIENCE_MS = 60_000;

/** One browser for the file. The function that it gives starts a server and a fresh profile for a test. */
export function useDashboard() {
  let browser;
  before(async () => (browser = await launchBrowser()));
  after(() => browser.close());

  return async (t, contextOptions = {}) => {
    const server = await startServer({ auth: true, args: ["--www", SITE] });
    const token = server.token("admin");
    const [faults, contexts, clients] = [[], [], []];
    /** A page in a profile of its own. */
    const visitor = async () => {
      const context = await browser.newContext({ viewport: { width: 1366, height: 800 }, ...contextOptions });
      contexts.push(context);
      context.setDefaultTimeout(PATIENCE_MS);
      const page = await context.newPage();
      page.on("pageerror", (error) => faults.push(error.message));
      page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
      return page;
    };
    const page = await visitor();
    t.after(async () => {
      await Promise.all([...contexts, ...clients].map((each) => each.close()));
      await server.stop();
      assert.deepEqual(faults, []);
    });

    const key = await Key.generate();
    /** A client in Node, to prepare data and to check what the page did. */
    const client = async (secret = { key }) => {
      clients.push(await connect(server.url, { ...secret, token }));
      return clients.at(-1);
    };
    const link = `${server.httpUrl}#token=${token}`;
    /** Opens the link, and unlocks with `key`. */
    const enter = async () => {
      await page.goto(link);
      await pasteKey(page, key.export());
      await button(page, "Lock").waitFor();
    };
    /** Stores a collection, and opens the page on it. */
    const open = async (rows, fields, definition = {}) => {
      const collection = await (await client()).collection("things", { fields, ...definition });
      await collection.insertMany(rows);
      await enter();
      await settled(page);
      return collection;
    };
    return { server, token, context: page.context(), page, visitor, link, key, client, enter, open, faults };
  };
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const box = (scope, name) =>
  scope.getByLabel(name, { exact: true }).and(scope.locator("input:not([type=radio]), select, textarea"));
export const choose = (page, name) => page.getByRole("radio", { name, exact: true }).check();
export const sees = (scope, text) => scope.getByText(text).first().waitFor();

export async function download(page, name) {
  const [file] = await Promise.all([page.waitForEvent("download"), button(page, name).click()]);
  return fs.readFileSync(await file.path(), "utf8");
}

/** Gives the key, as it was downloaded. */
export async function makeKey(page) {
  const key = await download(page, "Make a key and download it");
  await button(page, "I have saved it. Continue").click();
  await button(page, "Lock").waitFor();
  return key.trim();
}

export async function pasteKey(page, key) {
  await choose(page, "My key");
  await box(page, "Key").fill(key);
  await button(page, "Unlock").click();
}

export function upload(page, name, text) {
  return page.locator("input[type=file]").setInputFiles({ name, mimeType: "text/csv", buffer: Buffer.from(text) });
}

/** Waits until `read` gives this. */
export async function becomes(read, expected) {
  const deadline = Date.now() + PATIENCE_MS;
  let got;
  while (!isDeepStrictEqual((got = await read()), expected) && Date.now() < deadline) await sleep(50);
  assert.deepEqual(got, expected);
}

/** Waits for the answer to the latest question. */
export const settled = (page) => page.locator(".result[aria-busy=false]").waitFor();

/** The number of rows in the result, as it is written. */
export async function count(page) {
  await settled(page);
  return (await page.locator(".result h2").textContent()).split(" ")[0];
}

/** Runs the form, and gives the count. */
export async function run(page) {
  await button(page, "Run").click();
  return count(page);
}

/** Types into the condition on a column, which it adds if there is none. */
export async function condition(page, column, comparison, ...values) {
  const row = page.getByRole("group", { name: `Condition on ${column}`, exact: true });
  await button(page, "Add a condition").waitFor();
  if ((await row.count()) === 0) {
    await button(page, "Add a condition").click();
    await box(page, "Column").last().selectOption({ label: column });
  }
  await box(row, "Comparison").selectOption({ label: comparison });
  for (const [at, value] of values.entries()) await row.getByRole("textbox").nth(at).fill(value);
  return row;
}

/** Runs a range, and gives the count. */
export async function query(page, column, from, to) {
  await condition(page, column, "is between", from, to);
  return run(page);
}

export const pick = (page, name, label) => box(page, name).selectOption({ label });

export async function summarize(page, by, of) {
  await choose(page, "Summary");
  await pick(page, "Group by", by);
  if (of) await pick(page, "Total of", of);
  await settled(page);
}

export async function exported(page) {
  await button(page, "Export").click();
  return download(page, "Export CSV");
}

/** Presses a dialog's button, and waits until the dialog has closed. */
export async function confirm(page, name) {
  await button(page.getByRole("dialog"), name).click();
  await page.getByRole("dialog").waitFor({ state: "detached" });
}

export function tableRows(page, name = "Rows") {
  return page
    .getByRole("table", { name, exact: true })
    .locator("tbody tr")
    .evaluateAll((rows) =>
      rows.map((row) => [...row.querySelectorAll("td:not(.row-actions)")].map((cell) => cell.textContent)),
    );
}

/** Presses at one fraction of the histogram's width, and moves to another without letting go. */
export async function drag(page, from, to) {
  await page.getByRole("application").scrollIntoViewIfNeeded();
  const { x, y, width, height } = await page.getByRole("application").boundingBox();
  await page.mouse.move(x + from * width, y + height / 2);
  await page.mouse.down();
  await page.mouse.move(x + to * width, y + height / 2, { steps: 5 });
}
