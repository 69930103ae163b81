import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { test } from "node:test";
import { Key } from "pope-wasm";
import {
  box,
  button,
  choose,
  count,
  download,
  makeKey,
  pasteKey,
  query,
  run,
  sees,
  SITE,
  tableRows,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const PASSPHRASE = "a long way round the houses";

async function seed(db) {
  const notes = await db.collection("notes", {
    fields: { n: { type: "number", index: true }, note: { type: "text" } },
  });
  await notes.insertMany([1, 2, 3].map((n) => ({ n, note: `secret note ${n}` })));
}

/** Everything in the page's storage. */
function stored(page) {
  return page.evaluate(async () => {
    const result = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const db = await result(indexedDB.open("pope"));
    const entries = await result(db.transaction("device").objectStore("device").getAll());
    db.close();
    return {
      text: JSON.stringify([{ ...localStorage }, { ...sessionStorage }, document.cookie]),
      entries: entries.map(({ wrapper, sealed }) => ({
        extractable: wrapper.extractable,
        sealed: new TextDecoder().decode(sealed),
      })),
    };
  });
}

test("a first visit goes from the link to the 713 bird strikes of 1995", async (t) => {
  const { page, link, server, client } = await start(t);
  await page.goto(link);
  await sees(page, "A lost key means lost data");
  assert.equal(page.url(), new URL(server.httpUrl).href);
  const key = await makeKey(page);
  await button(page, "Load bird strikes").click();
  await sees(page, "10,000 rows · 14 columns");
  assert.equal(await count(page), "10,000");
  await sees(page, "Reveals order.");
  assert.equal(await run(page), "713");
  assert.match(await page.locator(".result .cost").textContent(), /^[1-9]\d* rounds · [\d.]+ [kM]B · [\d.]+ m?s$/);

  const db = await client({ key: await Key.parse(key) });
  const strikes = await db.collection("faa-birdstrikes");
  assert.equal(await strikes.count(), 10_000);
  assert.ok((await strikes.leakage("Flight Date")).pivots > 0);
});

test("a reload keeps no key, refuses another one, and unlocks with the right one", async (t) => {
  const { page, key, client, enter } = await start(t);
  await seed(await client());
  await enter();
  const { text, entries } = await stored(page);
  assert.deepEqual([text.includes(key.export()), entries], [false, []]);

  await page.reload();
  await pasteKey(page, (await Key.generate()).export());
  await sees(page, "Wrong key?");
  await pasteKey(page, key.export());
  assert.equal(await query(page, "n", "2", ""), "2");
});

test("a remembered key is wrapped and survives a reload, and Lock leaves nothing behind", async (t) => {
  const { page, link, key, client } = await start(t);
  await seed(await client());
  await page.goto(link);
  await page.getByLabel("Remember on this device").check();
  await pasteKey(page, key.export());
  await button(page, "Lock").waitFor();
  const { text, entries } = await stored(page);
  assert.deepEqual(
    entries.map(({ extractable }) => extractable),
    [false],
  );
  assert.ok(!(text + entries[0].sealed).includes(key.export()));

  await page.evaluate(() => sessionStorage.clear());
  await page.reload();
  const address = page.getByLabel("Server address");
  await page.locator("summary").click();
  const own = await address.inputValue();
  await address.fill(`${own}/other`);
  await button(page, "Unlock").click();
  await sees(page, "Forget it to use another server");
  await address.fill(own);
  await button(page, "Unlock").click();
  assert.equal(await query(page, "n", "", ""), "3");
  await sees(page, "secret note 1");

  const [worker] = page.workers();
  await Promise.all([worker.waitForEvent("close"), button(page, "Lock").click()]);
  assert.equal(await box(page, "Key").inputValue(), "");
  assert.doesNotMatch(await page.content(), /secret note/);
  assert.deepEqual([page.workers(), (await stored(page)).entries], [[], []]);
});

test("a new passphrase is asked for twice, and a wrong one opens nothing", async (t) => {
  const { page, link, client } = await start(t);
  const tryPassphrase = async (passphrase) => {
    await choose(page, "Passphrase");
    await box(page, "Passphrase").fill(passphrase);
    await button(page, "Unlock").click();
  };
  await page.goto(link);
  await tryPassphrase(PASSPHRASE);
  await box(page, "Repeat the new passphrase").fill(`${PASSPHRASE}!`);
  await button(page, "Use as a new passphrase").click();
  await sees(page, "The two passphrases differ");
  await box(page, "Repeat the new passphrase").fill(PASSPHRASE);
  await button(page, "Use as a new passphrase").click();
  await button(page, "Lock").click();

  await seed(await client({ passphrase: PASSPHRASE }));
  await tryPassphrase("a long way round the horses");
  await sees(page, "Wrong passphrase?");
  assert.equal(await button(page, "Lock").count(), 0);
  await tryPassphrase(PASSPHRASE);
  assert.equal(await query(page, "n", "", "2"), "2");
  await page.reload();
  await tryPassphrase(PASSPHRASE);
  assert.equal(await count(page), "2", "the view outlasts a reload");
});

test("a key file unlocks, and a passkey does so the next time", async (t) => {
  const { page, context, link, key, client } = await start(t);
  await seed(await client());
  // WebAuthn takes no IP address as a site.
  await page.goto(link.replace("127.0.0.1", "localhost"));
  const devtools = await context.newCDPSession(page);
  await devtools.send("WebAuthn.enable");
  const verifying = { hasResidentKey: true, hasUserVerification: true, isUserVerified: true, hasPrf: true };
  await devtools.send("WebAuthn.addVirtualAuthenticator", {
    options: { protocol: "ctap2", ctap2Version: "ctap2_1", transport: "internal", ...verifying },
  });
  const offer = async (text) => {
    await page
      .getByLabel("Key file")
      .setInputFiles({ name: "pope.key", mimeType: "text/plain", buffer: Buffer.from(text) });
    await button(page, "Unlock").click();
  };
  await choose(page, "My key");
  await page.getByLabel("Unlock with a passkey next time").check();
  await offer("name,salary\n".repeat(1000));
  await sees(page, "too large to be a key file");
  await offer(`${key.export()}\n`);
  assert.equal(await count(page), "3");
  const { text } = await stored(page);
  assert.deepEqual([text.includes("popepasskey1."), text.includes(key.export())], [true, false]);

  await button(page, "Lock").click();
  await button(page, "Unlock with your passkey").click();
  assert.equal(await count(page), "3");
  await button(page, "Lock").click();
  await button(page, "Forget the passkey").click();
  assert.doesNotMatch((await stored(page)).text, /popepasskey/);
});

test("a trial needs no server, says that it is temporary, and is loaded only when asked for", async (t) => {
  const { page, context, server } = await start(t);
  const [files, sockets] = [[], []];
  context.on("request", (request) => files.push(request.url()));
  page.on("websocket", (socket) => sockets.push(socket.url()));
  await page.goto(server.httpUrl);
  await download(page, "Make a key and download it");
  assert.doesNotMatch(files.join(), /memory/);
  await button(page, "Try it without a server").click();
  await sees(page.getByRole("banner"), "Temporary trial. Nothing is saved");
  assert.match(files.join(), /memory/);
  await button(page, "Load bird strikes").click();
  await sees(page, "Reveals order.");
  assert.equal(await run(page), "713");
  assert.equal((await tableRows(page)).length, 25);
  await page.goBack();
  assert.equal(await count(page), "10,000");
  assert.deepEqual([sockets, await page.getByRole("radio", { name: "Members" }).count()], [[], 0]);

  await page.reload();
  await button(page, "Try it without a server").click();
  await sees(page, "None yet");
});

test("a refused token is explained, and a link pasted into the open page replaces it", async (t) => {
  const { page, server, link, key } = await start(t);
  await page.goto(`${server.httpUrl}#token=nonsense`);
  await pasteKey(page, key.export());
  await sees(page.getByRole("alert"), /token/);
  await page.goto(link);
  await makeKey(page);
  assert.doesNotMatch(page.url(), /token/);
});

test("a collection under another key says so, and one that was made anew opens", async (t) => {
  const { page, client, enter } = await start(t);
  const db = await client();
  await seed(db);
  await db.collection("others", { fields: { n: { type: "number" } } }, { key: await Key.generate() });
  await enter();
  await button(page, "others").click();
  await sees(page, "Another key or passphrase protects this collection");
  await db.drop("notes");
  await db.collection("notes", { fields: { day: { type: "date", index: true } } });
  await button(page, "notes").click();
  await sees(page, "0 rows · 1 column");
  assert.equal(await query(page, "day", "2020-01-01", ""), "0");
});

test("the page outlives a restart of the server", async (t) => {
  const { page, server, client, enter } = await start(t);
  await seed(await client());
  await enter();
  assert.equal(await query(page, "n", "", ""), "3");
  await server.kill();
  await sees(page, "The connection is lost");
  await sees(page, "secret note 1");
  await server.restart();
  await sees(page.getByRole("banner"), /^Connected/);
  assert.equal(await query(page, "n", "3", ""), "1");
});

test("the site works in a folder of a plain static host, and brings its own content security policy", async (t) => {
  const { page, server, token, key, client, faults } = await start(t);
  await seed(await client());
  const types = { ".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml" };
  const host = http.createServer(({ url }, response) => {
    const file = path.join(SITE, url.replace("/tools/pope/", ""));
    if (!url.startsWith("/tools/pope/") || !fs.existsSync(file)) return response.writeHead(404).end();
    response
      .writeHead(200, { "content-type": types[path.extname(file)] ?? "application/octet-stream" })
      .end(fs.readFileSync(file));
  });
  await once(host.listen(0, "127.0.0.1"), "listening");
  t.after(() => host.close());

  await page.goto(`http://127.0.0.1:${host.address().port}/tools/pope/index.html#server=${server.url}&token=${token}`);
  await pasteKey(page, key.export());
  assert.equal(await query(page, "n", "1", "2"), "2");

  assert.deepEqual(faults, []);
  const policy = await page.locator("meta[http-equiv=Content-Security-Policy]").getAttribute("content");
  assert.doesNotMatch(policy, /'unsafe-|\*/);
  const [, ran] = await Promise.all([
    page.waitForEvent("console", (message) => /inline script/.test(message.text())),
    page.evaluate(() => {
      document.head.append(Object.assign(document.createElement("script"), { textContent: "globalThis.ran = true" }));
      return "ran" in globalThis;
    }),
  ]);
  assert.equal(ran, false);
  faults.length = 0;
});
