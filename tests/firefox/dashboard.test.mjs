// The dashboard's main flow, in Firefox.

import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { connect, Key } from "pope-wasm";
import { howMany, isWellPaidAndRecent, PAY_BY_TITLE, PAYROLL_CSV } from "../browser/payroll.mjs";
import { becomes, SITE } from "../browser/support.mjs";
import { startServer, tempFolder } from "../support/server.mjs";
import { openFirefox } from "./driver.mjs";

const button = (name) => `//button[normalize-space()="${name}" or @aria-label="${name}"]`;
const radio = (name) => `//label[normalize-space()="${name}"]/input`;
const last = (label) => `(//*[@aria-label="${label}"])[last()]`;
const option = (label, text) => `${last(label)}/option[.="${text}"]`;

test("an analyst makes a key, imports a payroll, asks about it, and works with a colleague", async (t) => {
  const folder = tempFolder();
  const [server, page] = await Promise.all([
    startServer({ auth: true, args: ["--www", SITE] }),
    openFirefox(t, folder),
  ]);
  t.after(() => server.stop());
  const clicks = async (...targets) => {
    for (const target of targets) await page.click(target);
  };
  const counts = (expected) => becomes(() => page.texts(".result h2"), [expected]);
  const [payroll, keyFile] = [path.join(folder, "payroll.csv"), path.join(folder, "pope.key")];
  fs.writeFileSync(payroll, PAYROLL_CSV);

  await page.visit(`${server.httpUrl}#token=${server.token("admin")}`);
  await clicks(`//form[not(@hidden)]${button("Make a key and download it")}`, button("I have saved it. Continue"));
  await page.type("//input[@type='file']", payroll);
  await clicks(last("Index salary"), button("Encrypt and import 420 rows"));
  await counts("420 rows");

  await clicks(radio("Summary"), option("Group by", "title"), option("Total of", "salary"));
  await becomes(() => page.texts(".groups td:nth-child(-n+3)"), PAY_BY_TITLE.flat());

  await clicks(radio("Rows"), button("Add a condition"));
  await page.type(last("From"), "50,000");
  await clicks(button("Add a condition"), option("Column", "hired"));
  await page.type(last("From"), "2010");
  await clicks(button("Run"));
  const recent = `${howMany(isWellPaidAndRecent)} matching rows`;
  await counts(recent);

  await clicks(button("Clear"), option("Column to search", "in title"));
  await page.type(last("Search"), "Police");
  await clicks(button("Run"));
  const police = Number(howMany(({ title }) => /police/i.test(title)));
  await counts(`${police} matching rows`);

  await clicks(radio("Members"), button("Invite a colleague"));
  await page.type("//dialog//input", "Analyst");
  await clicks(button("Make their key"));
  await page.find(button("Done"));
  const [theirKey] = await page.texts("dialog code");
  await clicks(button("Done"), radio("Rows"));
  await counts(`${police} matching rows`);
  const colleague = await connect(server.url, { key: await Key.parse(theirKey), token: server.token("write") });
  t.after(() => colleague.close());
  const theirs = await colleague.collection("payroll");
  await theirs.scan().and("title", { eq: "Clerk" }).limit(1).update({ title: "Police clerk" });
  await counts(`${police + 1} matching rows`);
  await clicks(radio("Members"), button("Remove Analyst"), `//dialog${button("Remove")}`);
  await becomes(() => theirs.count().catch(({ code }) => code), "WRONG_KEY");

  await page.reload();
  await page.type(`//form[not(@hidden)]//input[@type="file"]`, keyFile);
  await clicks(button("Unlock"));
  await page.find(button("Invite a colleague"));
  await page.back();
  await counts(`${police + 1} matching rows`);

  await clicks(button("Lock"), button("Try it without a server"), button("Load bird strikes"));
  await counts("10,000 rows");
  await clicks(button("Run"));
  await counts("713 matching rows");
});
