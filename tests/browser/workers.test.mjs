// The `workers` option in a page with no cross-origin isolation and no bundler.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { connect, Key } from "pope-wasm";
import { inRoot } from "../../scripts/lib/process.mjs";
import { launchBrowser } from "../support/browser.mjs";
import { startServer, tempFolder } from "../support/server.mjs";

const ROWS = 30_000;

/** Runs in the page. It counts the errands of each call, and the workers that are still alive at the end. */
async function work({ url, key, name, rows }) {
  const seen = { answers: 0, failed: 0, alive: 0 };
  globalThis.Worker = class extends Worker {
    constructor(...args) {
      super(...args);
      seen.alive++;
      this.addEventListener("message", ({ data }) => data && seen.answers++);
      this.addEventListener("error", () => seen.failed++);
    }
    terminate() {
      seen.alive--;
      super.terminate();
    }
  };
  const pause = () => new Promise((resolve) => setTimeout(resolve, 10));
  const { connect, Key } = await import("/index.js");
  const db = await connect(url, { key: await Key.parse(key), workers: 1 });
  while (seen.answers + seen.failed === 0) await pause();
  const collection = await db.collection(name, { fields: { n: { type: "number", index: true } } });
  const [results, shared] = [[], []];
  for (const call of [
    () => collection.insertMany(Array.from({ length: rows }, (_, n) => ({ n }))),
    () => collection.where("n", { gte: 100, lt: 200 }).count(),
    () => collection.scan().sum("n"),
  ]) {
    const before = seen.answers;
    results.push(await call());
    shared.push(seen.answers > before);
  }
  await db.close();
  await pause();
  return { results, shared, alive: seen.alive, isolated: globalThis.crossOriginIsolated };
}

test("a worker shares seals, labels and rows, and a policy that forbids workers changes no answer", async (t) => {
  const site = tempFolder();
  fs.copyFileSync(inRoot("dist/index.js"), path.join(site, "index.js"));
  fs.writeFileSync(path.join(site, "index.html"), "<!doctype html>");
  fs.writeFileSync(path.join(site, "strict.html"), `<meta http-equiv="Content-Security-Policy" content="worker-src 'none'">`);
  const [server, browser, key] = await Promise.all([startServer({ args: ["--www", site] }), launchBrowser(), Key.generate()]);
  const db = await connect(server.url, { key });
  t.after(() => Promise.all([db.close(), browser.close(), server.stop()]));
  const results = [ROWS, 100, (ROWS * (ROWS - 1)) / 2];
  for (const allowed of [true, false]) {
    const [page, name] = [await browser.newPage(), `allowed-${allowed}`];
    await page.goto(new URL(allowed ? "" : "strict.html", server.httpUrl).href);
    const outcome = await page.evaluate(work, { url: server.url, key: key.export(), name, rows: ROWS });
    assert.deepEqual(outcome, { results, shared: Array(3).fill(allowed), alive: 0, isolated: false });
    assert.equal(await (await db.collection(name)).where("n", { gte: 5 }).count(), ROWS - 5);
  }
});
