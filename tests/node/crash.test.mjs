// Each crash has a process to itself, which must end unaided.

import assert from "node:assert/strict";
import { test } from "node:test";
import { CAUSES, checkRecovery, V8_FLAGS } from "../support/crash.mjs";
import { runNode, sharedServer } from "./support.mjs";

for (const cause of Object.keys(CAUSES)) {
  test(`${cause}: every call rejects, Node can exit, and a new connection works with the same key`, async () => {
    // The panic needs a socket of the test's own, which only the entry for pages takes.
    const entry = cause === "panic" ? "../../dist/index.js" : "pope-wasm";
    const program = `
      import { WebSocket } from "ws";
      import { crashAndRecover } from "./tests/support/crash.mjs";
      globalThis.WebSocket = WebSocket;
      console.log(JSON.stringify(await crashAndRecover(${JSON.stringify({ entry, url: (await sharedServer()).url, cause })})));`;
    checkRecovery(assert, cause, JSON.parse(await runNode([...V8_FLAGS, "--input-type=module", "--eval", program])));
  });
}
