// The pope-wasm crate's own tests, in a real browser against the real server.

import fs from "node:fs";
import path from "node:path";
import { startServer, tempFolder } from "../../tests/support/server.mjs";
import { run, ScriptError } from "./process.mjs";
import * as tools from "./tools.mjs";
import { wasmEnv } from "./wasm-target.mjs";

export async function testInChromium() {
  const options = { binary: await tools.chromium(), args: tools.CHROMIUM_FLAGS };
  await wasmPackTest(["--chrome", "--chromedriver", await tools.chromedriver()], { "goog:chromeOptions": options });
}

export async function testInFirefox() {
  const options = { binary: await tools.firefox(), prefs: tools.FIREFOX_PREFERENCES };
  await wasmPackTest(["--firefox", "--geckodriver", await tools.geckodriver()], { "moz:firefoxOptions": options });
}

/**
 * @param {string[]} browser
 * @param {object} capabilities
 */
async function wasmPackTest(browser, capabilities) {
  const env = await wasmEnv(await tools.wasmBindgen());
  const wasmPack = await tools.wasmPack();
  const webdriver = path.join(tempFolder(), "webdriver.json");
  fs.writeFileSync(webdriver, JSON.stringify(capabilities));

  const server = await startServer();
  let report = "";
  try {
    await run(wasmPack, ["test", "--headless", "--mode", "no-install", ...browser, "pope-wasm"], {
      stdout(text) {
        report += text;
        process.stdout.write(text);
      },
      env: {
        ...env,
        POPE_TEST_URL: server.url,
        WASM_BINDGEN_TEST_WEBDRIVER_JSON: webdriver,
        WASM_BINDGEN_TEST_TIMEOUT: "180",
        WASM_BINDGEN_TEST_DRIVER_TIMEOUT: "60",
        // The runner would spend most of its time rewriting debug information.
        CARGO_PROFILE_DEV_DEBUG: "false",
      },
    });
  } finally {
    await server.stop();
  }
  // The runner also succeeds when it finds nothing to run.
  if (!/Running headless tests[^]* [1-9]\d* passed/.test(report)) throw new ScriptError("no test ran in the browser");
}
