// The package's recovery from a trap, in a page.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { inRoot } from "../../scripts/lib/process.mjs";
import { launchBrowser } from "../support/browser.mjs";
import { CAUSES, checkRecovery, crashAndRecover, V8_FLAGS } from "../support/crash.mjs";
import { startServer, tempFolder } from "../support/server.mjs";

const site = tempFolder();
fs.copyFileSync(inRoot("dist/index.js"), path.join(site, "index.js"));
fs.writeFileSync(path.join(site, "index.html"), "<!doctype html>");
const server = await startServer({ args: ["--www", site] });
const browser = await launchBrowser({ args: [`--js-flags=${V8_FLAGS.join(" ")}`] });
after(() => Promise.all([browser.close(), server.stop()]));

for (const cause of Object.keys(CAUSES)) {
  test(`${cause}: every call rejects, nothing is uncaught, and a new connection works with the same key`, async () => {
    const [page, uncaught] = [await browser.newPage(), []];
    page.on("pageerror", (error) => uncaught.push(error.message));
    await page.goto(server.httpUrl);
    const report = await page.evaluate(crashAndRecover, {
      entry: `${server.httpUrl}/index.js`,
      url: server.url,
      cause,
    });
    checkRecovery(assert, cause, report);
    assert.deepEqual(uncaught, []);
    await page.close();
  });
}
