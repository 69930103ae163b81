// No bundler: the package's file is loaded by its URL. The page's `form` picks a form of the `wasm` option.

import { connect, Key } from "./node_modules/pope-wasm/dist/index.js";
import { insertAndQuery, serverUrl, show, showFromWorker } from "./use.js";

const file = "./node_modules/pope-wasm/dist/pope.wasm";
const forms = {
  string: () => file,
  url: () => new URL(file, import.meta.url),
  response: () => fetch(file),
  bytes: async () => (await fetch(file)).arrayBuffer(),
  module: () => WebAssembly.compileStreaming(fetch(file)),
  missing: () => "./missing.wasm",
};

if (typeof document === "undefined") {
  self.onmessage = async ({ data }) => self.postMessage(await insertAndQuery({ connect, Key }, data));
} else {
  const form = new URLSearchParams(location.search).get("form");
  if (form === "worker") showFromWorker(new Worker(import.meta.url, { type: "module" }));
  else insertAndQuery({ connect, Key }, serverUrl(), { wasm: forms[form]?.() }).then(show);
}
