// A concealed index that is kept in IndexedDB, in a page.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { connect, Key } from "pope-wasm";
import { inRoot } from "../../scripts/lib/process.mjs";
import { launchBrowser } from "../support/browser.mjs";
import { startServer, tempFolder } from "../support/server.mjs";

/** Runs in the page. It leaves its connection open. */
async function countInPage({ url, key }) {
  const { connect, indexedDbCache, Key } = await import("/index.js");
  const db = await connect(url, { key: await Key.parse(key), indexCache: indexedDbCache() });
  const count = await (await db.collection("kept")).where("n", { lt: 100 }).count();
  return { count, labels: db.stats().labels, little: db.stats().bytesReceived < 10_000 };
}

test("indexedDbCache spares a reloaded page the download, and its database can be deleted at any time", async (t) => {
  const site = tempFolder();
  fs.copyFileSync(inRoot("dist/index.js"), path.join(site, "index.js"));
  fs.writeFileSync(path.join(site, "index.html"), "<!doctype html>");
  const [server, browser, key] = await Promise.all([
    startServer({ args: ["--www", site] }),
    launchBrowser(),
    Key.generate(),
  ]);
  const db = await connect(server.url, { key });
  t.after(() => Promise.all([db.close(), browser.close(), server.stop()]));
  const collection = await db.collection("kept", { fields: { n: { type: "number", index: { conceal: true } } } });
  await collection.insertMany(Array.from({ length: 20_000 }, (_, n) => ({ n })));

  const [page, uncaught] = [await browser.newPage(), []];
  page.on("pageerror", (error) => uncaught.push(error.message));
  await page.goto(server.httpUrl);
  const visit = () => page.reload().then(() => page.evaluate(countInPage, { url: server.url, key: key.export() }));
  assert.deepEqual(await visit(), { count: 100, labels: 20_000, little: false });
  assert.deepEqual(await visit(), { count: 100, labels: 0, little: true });
  await collection.where("n", { lt: 10 }).update({ n: 500 });
  assert.deepEqual(await visit(), { count: 90, labels: 10, little: true });
  assert.deepEqual(await visit(), { count: 90, labels: 0, little: true });

  await page.evaluate(
    () => new Promise((resolve) => (indexedDB.deleteDatabase("pope-index-cache").onsuccess = () => resolve())),
  );
  assert.deepEqual(await visit(), { count: 90, labels: 20_000, little: false });
  assert.deepEqual(uncaught, []);
});
