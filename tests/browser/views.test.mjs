// With POPE_SCREENSHOTS set to a folder, this also saves a picture of each view there.

import assert from "node:assert/strict";
import { test } from "node:test";
import axe from "axe-core";
import {
  box,
  button,
  choose,
  condition,
  confirm,
  download,
  query,
  run,
  sees,
  settled,
  summarize,
  upload,
  useDashboard,
} from "./support.mjs";

const start = useDashboard();

const AWKWARD = [
  "id,joined,pay,team",
  ...Array.from(
    { length: 240 },
    (_, n) => `${n},0${(n % 9) + 1}/0${(n % 7) + 1}/2020,$${(n * 7919) % 9000}.50,${"ABC"[n % 3]}`,
  ),
];

const SIZES = { wide: { width: 1366, height: 800 }, narrow: { width: 360, height: 740 } };

for (const [size, colorScheme] of [
  ["wide", "light"],
  ["narrow", "dark"],
  ...(process.env.POPE_SCREENSHOTS
    ? [
        ["wide", "dark"],
        ["narrow", "light"],
      ]
    : []),
]) {
  test(`every view fits a ${size} screen, and has no serious axe-core finding in ${colorScheme} colours`, async (t) => {
    const { page, link, server } = await start(t, { viewport: SIZES[size], colorScheme });
    const check = async (view) => {
      const folder = process.env.POPE_SCREENSHOTS;
      const fullPage = (await page.getByRole("dialog").count()) === 0;
      if (folder) await page.screenshot({ path: `${folder}/${view}-${size}-${colorScheme}.png`, fullPage });
      const { violations, passes } = await page.evaluate(async () => {
        const { violations, passes } = await globalThis.axe.run({ resultTypes: ["violations"], preload: false });
        return { violations, passes: passes.length };
      });
      const serious = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
      assert.deepEqual(
        serious.map(({ id, nodes }) => `${view}: ${id} at ${nodes[0].html}`),
        [],
      );
      assert.ok(passes > 5);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), SIZES[size].width, view);
    };

    const dialog = async (view, opener) => {
      await button(page, opener).click();
      await check(view);
      await page.keyboard.press("Escape");
    };

    await page.goto(link);
    await page.evaluate(axe.source);
    await button(page, "Make a key and download it").waitFor();
    await check("unlock");
    await choose(page, "My key");
    await check("own-key");
    await choose(page, "New key");
    await download(page, "Make a key and download it");
    await page.locator("summary").click();
    await check("key");
    await button(page, "I have saved it. Continue").click();
    await sees(page, "Or start with a sample");
    await check("import");

    await upload(page, "staff.csv", AWKWARD.join("\n"));
    await box(page, "Index id").check();
    await sees(page, "Its values follow the order of the rows");
    await check("preview");
    await button(page, "Choose another file").click();

    await button(page, "Load bird strikes").click();
    await sees(page, "Reveals order.");
    await settled(page);
    await check("unasked");
    assert.equal(await run(page), "713");
    await sees(page, "of that order by now");
    await check("rows");
    await dialog("edit", "Edit row 1");
    await button(page, "Change all").click();
    await check("menu");
    await dialog("delete-all", "Delete all these rows…");

    await summarize(page, "Flight Date");
    await check("histogram");
    await summarize(page, "Wildlife Species", "Cost Total $");
    await check("ranking");

    await choose(page, "Columns");
    await check("columns");
    await dialog("index", "Change index of Flight Date");
    await dialog("add-column", "Add a column");

    await choose(page, "What the server knows");
    await sees(page, /^Position/);
    await check("server");
    await dialog("rekey", "Rekey…");

    await choose(page, "Members");
    await button(page, "Invite a colleague").click();
    await box(page, "Name").fill("Analyst");
    await button(page, "Make their key").click();
    await sees(page, "What Analyst needs");
    await check("invite");
    await confirm(page, "Done");
    await button(page, "Remove Analyst").waitFor();
    await check("members");

    await button(page, "Import data").click();
    await upload(page, "faa-birdstrikes.csv", AWKWARD.join("\n"));
    await sees(page, "This collection exists");
    await page.locator(".working").waitFor({ state: "detached" });
    await check("existing");

    await button(page, "faa-birdstrikes").click();
    await choose(page, "Rows");
    assert.equal(await query(page, "Cost Total $", "-5", "-1.000"), "0");
    await condition(page, "Speed IAS in knots", "is above", "a lot");
    await sees(page, "Write a number");
    await server.kill();
    await sees(page, "The connection is lost");
    await check("trouble");

    await server.restart();
    await button(page, "Lock").click();
    await button(page, "Try it without a server").click();
    await sees(page, "Temporary trial");
    await check("trial");
  });
}
