// The built site and the real server, in real Chromium.

import assert from "node:assert/strict";
import fs from "node:fs";
import { after, before } from "node:test";
import { fileURLToPath } from "node:url";
import { connect, Key } from "pope-wasm";
import { launchBrowser } from "../support/browser.mjs";
import { startServer } from "../support/server.mjs";

export const SITE = fileURLToPath(new URL("../../www/dist", import.meta.url));

/** One browser for the file. The function that it gives starts a server and a fresh profile for a test. */
export function useDashboard() {
  let browser;
  before(async () => (browser = await launchBrowser()));
  after(() => browser.close());

  return async (t, contextOptions = {}) => {
    const server = await startServer({ auth: true, args: ["--www", SITE] });
    const token = server.token("admin");
    const context = await browser.newContext({ viewport: { width: 1440, height: 900 }, ...contextOptions });
    context.setDefaultTimeout(60_000);
    const page = await context.newPage();
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
    const clients = [];
    t.after(async () => {
      await Promise.all([context.close(), ...clients.map((db) => db.close())]);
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
    return { server, token, context, page, link, key, client, enter, faults };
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
  await choose(page, "Paste a key");
  await box(page, "Key").fill(key);
  await button(page, "Unlock").click();
}

export function upload(page, name, text) {
  return page.locator("input[type=file]").setInputFiles({ name, mimeType: "text/csv", buffer: Buffer.from(text) });
}

/** Does something that makes `count` queries, and waits until each has its line in "What the server knows". */
export async function asking(page, action, count = 1) {
  const numbers = page.locator(".lines b");
  await page.locator(".lines li").first().waitFor();
  const last = Number((await numbers.allTextContents()).at(-1) ?? 0);
  await action();
  await numbers.getByText(String(last + count), { exact: true }).waitFor();
}

/** Gives the count. */
export async function query(page, from, to) {
  await box(page, "From").fill(from);
  await box(page, "To").fill(to);
  await asking(page, () => button(page, "Run query").click());
  return (await figures(page))[0];
}

export function figures(page) {
  return page.locator(".summary dd").allTextContents();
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
  await page.locator("canvas").scrollIntoViewIfNeeded();
  const { x, y, width, height } = await page.locator("canvas").boundingBox();
  await page.mouse.move(x + from * width, y + height / 2);
  await page.mouse.down();
  await page.mouse.move(x + to * width, y + height / 2, { steps: 5 });
}
