// Headless Firefox, through geckodriver. Playwright drives only a build of Firefox that it has patched.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { firefox, FIREFOX_PREFERENCES, geckodriver } from "../../scripts/lib/tools.mjs";

/** WebDriver's name for a reference to an element. */
const ELEMENT = "element-6066-11e4-a52e-4f735466cecf";

/** Starts a browser that ends with the test. Elements are named by XPath, and waited for. */
export async function openFirefox(t, downloads) {
  const [program, binary] = [await geckodriver(), await firefox()];
  const driver = spawn(program, ["--host", "127.0.0.1", "--port", "0", "--websocket-port", "0"], {
    stdio: ["ignore", "pipe", "ignore"],
  });
  const exited = once(driver, "exit");
  let [base, session] = ["", ""];
  t.after(async () => {
    if (session) await send("DELETE", "").catch(() => undefined);
    driver.kill();
    await exited;
  });
  const lines = createInterface({ input: driver.stdout });
  base = await new Promise((resolve, reject) => {
    lines.on("line", (line) => /Listening on/.test(line) && resolve(`http://${line.split(" ").at(-1)}/session`));
    lines.on("close", () => reject(new Error("geckodriver ended before it listened")));
  });

  async function send(method, path, body) {
    const headers = { "content-type": "application/json" };
    const response = await fetch(base + session + path, { method, headers, body: body && JSON.stringify(body) });
    const { value } = await response.json();
    if (!response.ok) throw new Error(`${path}: ${value.message}`);
    return value;
  }

  const prefs = { ...FIREFOX_PREFERENCES, "browser.download.folderList": 2, "browser.download.dir": downloads };
  const options = { binary, prefs, args: ["-headless", "-width", "1366", "-height", "900"] };
  const { sessionId } = await send("POST", "", {
    capabilities: { alwaysMatch: { "moz:firefoxOptions": options, timeouts: { implicit: 60_000 } } },
  });
  session = `/${sessionId}`;

  const find = async (xpath) =>
    `/element/${(await send("POST", "/element", { using: "xpath", value: xpath }))[ELEMENT]}`;
  return {
    find,
    visit: (url) => send("POST", "/url", { url }),
    back: () => send("POST", "/back", {}),
    reload: () => send("POST", "/refresh", {}),
    click: async (xpath) => send("POST", `${await find(xpath)}/click`, {}),
    /** For a file's input, the text is its path. */
    type: async (xpath, text) => send("POST", `${await find(xpath)}/value`, { text }),
    /** The text of each element that a CSS selector finds now. */
    texts: (selector) =>
      send("POST", "/execute/sync", {
        script: "return [...document.querySelectorAll(arguments[0])].map((element) => element.textContent)",
        args: [selector],
      }),
  };
}
