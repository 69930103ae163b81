// Members, their changes as they arrive, and what each token and key is offered.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Key } from "pope-wasm";
import {
  becomes,
  box,
  button,
  choose,
  confirm,
  count,
  download,
  pasteKey,
  query,
  sees,
  summarize,
  tableRows,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const FIELDS = { name: { type: "text" }, pay: { type: "number", index: { conceal: true } } };
const ROWS = [10, 20, 30].map((pay) => ({ name: `paid ${pay}`, pay }));

/** Gives the key, and the two other things that the dialog tells the member to get. */
async function invite(page, how, name) {
  await choose(page, "Members");
  await button(page, how).click();
  await box(page, "Name").fill(name);
  await button(page, "Make their key").click();
  const key = await download(page, "Download the key file");
  const [, command, address] = await page.getByRole("dialog").locator("code").allTextContents();
  await confirm(page, "Done");
  const [, role, collection] = /--role (\w+) --collection=(.+)/.exec(command);
  return { key, address, role, collection };
}

test("a colleague is invited, their edit arrives, and once removed they see nothing", async (t) => {
  const { page, server, visitor, open } = await start(t);
  const things = await open(ROWS, FIELDS);
  const { key, address, role, collection } = await invite(page, "Invite a colleague", "Analyst");
  await choose(page, "Rows");
  assert.equal(await query(page, "pay", "20", ""), "2");

  const theirs = await visitor();
  await theirs.goto(address);
  await choose(theirs, "My key");
  await theirs
    .getByLabel("Key file")
    .setInputFiles({ name: "Analyst.key", mimeType: "text/plain", buffer: Buffer.from(key) });
  await box(theirs, "Token").fill(server.token(role, { collection }));
  await button(theirs, "Unlock").click();
  await button(theirs, "pay").click();
  await count(theirs);
  await button(theirs, "Edit row 1").click();
  await box(theirs, "pay").fill("1,000");
  await confirm(theirs, "Save");
  await becomes(
    () => tableRows(page),
    [
      ["paid 20", "20"],
      ["paid 30", "30"],
      ["paid 10", "1,000"],
    ],
  );
  assert.equal(await count(page), "3");

  await summarize(theirs, "Nothing", "pay");
  await things.insert({ name: "new", pay: 5 });
  await sees(page, "4 rows · 2 columns");
  await sees(theirs, "1,055");

  await choose(page, "Members");
  await button(page, "Remove Analyst").click();
  await confirm(page, "Remove");
  await sees(theirs, "your access has been removed");
  assert.doesNotMatch(await theirs.content(), /1,055|paid/);
  await becomes(() => page.getByRole("list", { name: "Members" }).locator("b").allTextContents(), ["You"]);
  await choose(page, "Rows");
  await things.insert({ name: "later", pay: 50 });
  await sees(page, "4 matching rows");
});

test("a device's rows arrive, and each token and key is offered only what it can do", async (t) => {
  const { page, server, key, client, visitor, open } = await start(t);
  const things = await open(ROWS, FIELDS);
  const device = await invite(page, "Make a device key", "Meter");
  await choose(page, "Rows");
  await count(page);
  await (
    await (await client({ key: await Key.parse(device.key.trim()) })).collection("things")
  ).insert({ name: "sent", pay: 1 });
  await sees(page.getByRole("table"), "sent");

  const member = (await things.addMember("Analyst")).export();
  const other = await visitor();
  const ALL = [
    "Import data",
    "Add a row",
    "Delete collection",
    "Change all",
    "Edit row 1",
    "Members",
    "Add a column",
    "Rekey…",
  ];
  for (const [secret, role, expected] of [
    [key.export(), "admin", ALL],
    [key.export(), "write", ["Import data", "Add a row", "Change all", "Edit row 1"]],
    [key.export(), "read", []],
    [member, "admin", ["Import data", "Add a row", "Delete collection", "Change all", "Edit row 1"]],
    [device.key, device.role, ["Add a row"]],
  ]) {
    await other.goto(`${server.httpUrl}#token=${server.token(role, { collection: "things" })}`);
    await pasteKey(other, secret);
    await (role === "insert" ? sees(other, "does not let you read") : count(other));
    let offered = await other.locator("body").ariaSnapshot();
    for (const tab of role === "insert" ? [] : ["Columns", "What the server knows"]) {
      await choose(other, tab);
      offered += await other.locator("main").ariaSnapshot();
    }
    assert.deepEqual(
      ALL.filter((name) => offered.includes(`"${name}"`)),
      expected,
      role,
    );
    await button(other, "Lock").click();
    await button(other, "Unlock").waitFor();
  }
});
