// Web servers for what a consumer has built.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { userEnv } from "./support.mjs";

const TYPES = { ".html": "text/html", ".js": "text/javascript", ".wasm": "application/wasm" };

/** A page that only loads this script. */
export const pageFor = (script, type = "module") =>
  `<!doctype html><link rel="icon" href="data:,"><body><script type="${type}" src="${script}"></script>`;

/** Serves a folder until the test ends, and gives its URL. */
export async function serveFolder(t, folder, headers = {}) {
  const server = http.createServer((request, response) => {
    const file = path.join(folder, new URL(request.url, "http://localhost").pathname);
    if (!fs.statSync(file, { throwIfNoEntry: false })?.isFile()) return void response.writeHead(404).end();
    response.writeHead(200, { "content-type": TYPES[path.extname(file)] ?? "text/plain", ...headers });
    response.end(fs.readFileSync(file));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Runs one of a project's tools until the test ends, and gives the URL that it prints. */
export function serveWith(t, folder, tool, args, env = {}) {
  const child = spawn(path.join(folder, "node_modules/.bin", tool), args, { cwd: folder, env: { ...userEnv, ...env } });
  const exited = once(child, "exit");
  t.after(() => (child.kill("SIGKILL"), exited));
  return new Promise((resolve, reject) => {
    let log = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (text) => {
        const url = /(http:\/\/127\.0\.0\.1:\d+)\D/.exec((log += text))?.[1];
        if (url !== undefined) resolve(url);
      });
    }
    exited.then(() => reject(new Error(`${tool} ended:\n${log}`)), reject);
  });
}
