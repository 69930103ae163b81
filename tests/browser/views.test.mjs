// With POPE_SCREENSHOTS set to a folder, this also saves a picture of each view there.

import assert from "node:assert/strict";
import { test } from "node:test";
import axe from "axe-core";
import { asking, box, button, choose, download, drag, query, sees, upload, useDashboard } from "./support.mjs";

const start = useDashboard();

const AWKWARD = [
  "id,joined,pay,team",
  ...Array.from(
    { length: 240 },
    (_, n) => `${n},0${(n % 9) + 1}/0${(n % 7) + 1}/2020,$${(n * 7919) % 9000}.50,${"ABC"[n % 3]}`,
  ),
];

const SIZES = { wide: { width: 1440, height: 900 }, narrow: { width: 360, height: 740 } };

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

    await page.goto(link);
    await page.evaluate(axe.source);
    await button(page, "Make a key and download it").waitFor();
    await check("unlock");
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
    await sees(page, "Nothing sorted yet");
    await check("unasked");
    await query(page, "1995-01-01", "1995-12-31");
    await asking(page, () => button(page, "Draw histogram").click());
    await drag(page, 0.6, 0.78);
    await asking(page, () => page.mouse.up());
    await asking(page, () => button(page, "Compute statistics").click());
    await check("explore");
    await button(page, "Edit row 1").click();
    await check("edit");
    await page.keyboard.press("Escape");

    await choose(page, "What the server knows");
    await sees(page, /^Position/);
    await check("server");
    await button(page, "Rekey…").click();
    await check("rekey");
    await page.keyboard.press("Escape");

    await choose(page, "Explore");
    await box(page, "Index").selectOption({ label: "Cost Total $" });
    await asking(page, () => button(page, "Draw histogram").click());
    await page.getByLabel("Log scale").check();
    await query(page, "-5", "-1");
    await box(page, "From").fill("a lot");
    await button(page, "Run query").click();
    await sees(page, "needs a number");
    await server.stop();
    await sees(page, "The connection is lost");
    await check("trouble");
  });
}
