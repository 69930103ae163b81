// A workload in the main thread of a page. Chromium runs with no driver, which would have it copy every WebSocket
// frame to the debugger. The page reports through its console instead.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { createInterface } from "node:readline";
import { build } from "esbuild";
import { inRoot } from "../../scripts/lib/process.mjs";
import { chromium, CHROMIUM_FLAGS } from "../../scripts/lib/tools.mjs";
import { tempFolder } from "../../tests/support/server.mjs";
import { onServer } from "./contenders.mjs";

const PATIENCE_MS = 600_000;

/**
 * Calls a function in a page, with the URL of a new server and then `args`.
 * @template {unknown[]} Args
 * @template Outcome
 * @param {string} file The module of this folder that exports the function.
 * @param {(url: string, ...args: Args) => Promise<Outcome>} run
 * @param {Args} args These and the outcome travel as JSON.
 * @returns {Promise<Outcome>}
 */
export async function inChromium(file, run, ...args) {
  const page = `
    import { ${run.name} as run } from "./${file}";
    run("ws://" + location.host, ...${JSON.stringify(args)})
      .catch((error) => ({ error: String(error) }))
      .then((outcome) => console.log("outcome=" + encodeURIComponent(JSON.stringify(outcome))));`;
  const site = tempFolder();
  await build({
    stdin: { contents: page, resolveDir: inRoot("bench/lib") },
    outfile: path.join(site, "page.js"),
    alias: { "pope-wasm": inRoot("dist/index.js") },
    bundle: true,
    format: "esm",
  });
  fs.writeFileSync(path.join(site, "index.html"), '<!doctype html><script type="module" src="page.js"></script>');
  return onServer(({ httpUrl }) => outcomeOf(`${httpUrl}/`), ["--www", site]);
}

/** @param {string} url */
async function outcomeOf(url) {
  // Chromium refuses to start its sandbox as root.
  const sandbox = process.getuid?.() === 0 ? ["--no-sandbox"] : [];
  const flags = [...CHROMIUM_FLAGS, ...sandbox, "--headless", "--enable-logging=stderr"];
  const browser = spawn(await chromium(), [...flags, `--user-data-dir=${tempFolder()}`, url], {
    stdio: ["ignore", "ignore", "pipe"],
    timeout: PATIENCE_MS,
  });
  const exited = once(browser, "exit");
  try {
    for await (const line of createInterface(browser.stderr)) {
      const logged = /"outcome=([^"]+)"/.exec(line)?.[1];
      if (logged === undefined) continue;
      const outcome = JSON.parse(decodeURIComponent(logged));
      if ("error" in outcome) throw new Error(`in Chromium: ${outcome.error}`);
      return outcome;
    }
    throw new Error("Chromium ended before the page had finished");
  } finally {
    browser.kill();
    await exited;
  }
}
