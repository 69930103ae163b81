import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { test } from "node:test";
import { launchBrowser } from "../support/browser.mjs";
import { startServer } from "../support/server.mjs";

const WORKER = `
  import { connect, Key } from "/index.js";
  import { importFile, inspect, toCsv } from "/csv.js";

  async function run({ url, file }) {
    const inspection = await inspect(file);
    // As on a page served over plain HTTP.
    Object.defineProperty(crypto, "subtle", { value: undefined });
    const sameDigest = (await inspect(file)).digest === inspection.digest;
    const db = await connect(url, { key: await Key.generate() });
    const { collection } = await importFile(db, "pay", file, { inspection, index: ["pay"] });
    let csv = "";
    for await (const piece of toCsv(collection.where("pay", { gt: 0 }), collection.fields)) csv += piece;
    return { encoding: inspection.layout.encoding, sameDigest, csv };
  }
  onmessage = ({ data }) => run(data).then(postMessage, (error) => postMessage(String(error)));
`;

test("a Web Worker imports a File and exports a query", async (t) => {
  const built = (name) => fs.readFileSync(new URL(`../../dist/${name}`, import.meta.url));
  const scripts = { "/worker.js": WORKER, "/index.js": built("index.js"), "/csv.js": built("csv.js") };
  const site = http.createServer(({ url }, response) => {
    response.writeHead(200, { "content-type": scripts[url] ? "text/javascript" : "text/html" }).end(scripts[url] ?? "");
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  t.after(() => site.close());
  const origin = `http://127.0.0.1:${site.address().port}`;
  const server = await startServer({ args: ["--allow-origin", origin] });
  t.after(() => server.stop());
  const browser = await launchBrowser();
  t.after(() => browser.close());

  const page = await browser.newPage();
  await page.goto(origin);
  const bytes = [...Buffer.from("name;pay\r\nZo\xeb;1.234,50 \x80\r\n=Bo;7,25 \x80\r\nCy;-1 \x80\r\n", "latin1")];
  const result = await page.evaluate(
    ([url, content]) =>
      new Promise((resolve, reject) => {
        const worker = new Worker("/worker.js", { type: "module" });
        worker.onmessage = ({ data }) => resolve(data);
        worker.onerror = ({ message }) => reject(new Error(message));
        worker.postMessage({ url, file: new File([Uint8Array.from(content)], "pay.csv") });
      }),
    [server.url, bytes],
  );
  assert.deepEqual(result, { encoding: "windows-1252", sameDigest: true, csv: "name,pay\n'=Bo,7.25\nZoë,1234.50\n" });
});
