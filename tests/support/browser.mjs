// Headless Chromium, driven by Playwright, with its traffic kept on loopback.

import { chromium as driver } from "playwright-core";
import { chromium, CHROMIUM_FLAGS } from "../../scripts/lib/tools.mjs";

/**
 * Launches the Chromium that `POPE_CHROMIUM` names, or the one on `PATH`. The caller closes it.
 * @param {import("playwright-core").LaunchOptions} [options]
 */
export async function launchBrowser({ args = [], ...options } = {}) {
  return driver.launch({ executablePath: await chromium(), args: [...CHROMIUM_FLAGS, ...args], ...options });
}
