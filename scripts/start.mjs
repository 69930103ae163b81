// Sets up, builds, and serves the dashboard: npm start -- [--listen HOST:PORT] [--data DIR]

import { once } from "node:events";
import net from "node:net";
import { parseArgs } from "node:util";
import { errorCode } from "./lib/files.mjs";
import { inRoot, main, output, ScriptError } from "./lib/process.mjs";
import { builtServer, describeExit, httpUrlOf, spawnServer } from "./lib/server.mjs";
import { build } from "./lib/targets.mjs";

await main(async () => {
  const { listen, data } = readOptions();
  // Before the build, which takes minutes the first time.
  await checkFree(listen);
  await build([]);

  const args = ["--listen", listen, "--data", data, "--www", inRoot("www/dist")];
  const { child, listening, exited } = spawnServer(builtServer, args, process.env, (line) => console.error(line));
  let stopping = false;
  const stop = () => {
    // Ctrl-C arrives more than once: from the terminal, and again from npm.
    if (!stopping) child.kill("SIGTERM");
    stopping = true;
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, stop);

  try {
    const page = new URL(httpUrlOf(await listening));
    if (page.hostname === "0.0.0.0" || page.hostname === "[::]") page.hostname = "127.0.0.1";
    const token = output(builtServer, ["token", "--role", "admin", "--data", data, "--expires", "30d"]);
    console.log(`\nOpen this address. It holds an admin token, so keep it private.\n\n  ${page.href}#token=${token}\n`);
    console.log(`Encrypted data is stored in ${data}. Press Ctrl-C to stop.`);
    const exit = await exited;
    if (!stopping && exit.code !== 0) throw new ScriptError(`the server ended (${describeExit(exit)})`);
  } finally {
    stop();
  }
});

function readOptions() {
  try {
    const { values } = parseArgs({ options: { listen: { type: "string" }, data: { type: "string" } } });
    return {
      listen: values.listen ?? process.env["POPE_LISTEN"] ?? "127.0.0.1:7673",
      data: values.data ?? process.env["POPE_DATA"] ?? inRoot("pope-data"),
    };
  } catch (error) {
    const reason = error instanceof Error ? error.message : String(error);
    throw new ScriptError(`${reason}\nUsage: npm start -- [--listen HOST:PORT] [--data DIR]`);
  }
}

/** @param {string} address */
async function checkFree(address) {
  const [, host, port] = /^\[?(.+?)\]?:(\d+)$/.exec(address) ?? [];
  if (host === undefined || Number(port) > 65535) throw new ScriptError(`--listen needs HOST:PORT, not "${address}"`);
  const probe = net.createServer().listen(Number(port), host);
  try {
    await once(probe, "listening");
  } catch (error) {
    const code = errorCode(error);
    const problem =
      code === "EADDRINUSE" ? "is in use, perhaps by another POPE server" : `cannot be used (${String(code)})`;
    throw new ScriptError(`${address} ${problem}. To pick a free port: npm start -- --listen 127.0.0.1:0`);
  }
  await once(probe.close(), "close");
}
