// Each program has a process to itself, since the module loads once.

import assert from "node:assert/strict";
import { test } from "node:test";
import { runModule, runNode, sharedServer } from "./support.mjs";

test("importing compiles nothing, and the first calls share one compilation", async () => {
  const program = `
    let count = 0;
    WebAssembly.compile = new Proxy(WebAssembly.compile, { apply: (real, _, args) => (count++, real(...args)) });
    const { Key, ...rest } = await import("pope-wasm");
    const before = count;
    await Promise.all([Key.generate(), Key.generate()]);
    console.log(JSON.stringify([before, count, Object.keys(rest)]));`;
  assert.deepEqual(JSON.parse(await runModule(program)), [0, 1, ["PopeError", "connect", "folderCache", "indexedDbCache", "roundDecimal"]]);
});

const SOURCES = {
  bytes: "bytes",
  "a promise of a module": "WebAssembly.compile(bytes)",
  "a response": 'new Response(bytes, { headers: { "content-type": "application/wasm" } })',
  "a URL": '"data:application/wasm;base64," + bytes.toString("base64")',
};

for (const [kind, source] of Object.entries(SOURCES)) {
  test(`the wasm option takes ${kind}, after a bad one has failed`, async () => {
    const program = `
      import fs from "node:fs";
      import { connect } from "pope-wasm";
      const url = "${(await sharedServer()).url}";
      const bytes = fs.readFileSync("dist/pope.wasm");
      const { code } = await connect(url, { wasm: bytes.subarray(0, 100) }).catch((error) => error);
      const db = await connect(url, { wasm: ${source} });
      console.log(code, await db.collections());
      await db.close();`;
    assert.equal(await runModule(program), "INVALID_VALUE []");
  });
}

test("the CommonJS entry works, with no code made from strings", async () => {
  const program = `
    const { connect, Key } = require("./dist/node.cjs");
    Key.generate().then(async (key) => {
      const db = await connect("${(await sharedServer()).url}", { key });
      const collection = await db.collection("c", { fields: { n: { type: "number", index: true } } });
      await collection.insert({ n: 1 });
      console.log(await collection.where("n", {}).toArray());
      await db.close();
    });`;
  assert.equal(await runNode(["--disallow-code-generation-from-strings", "--eval", program]), "[ { n: 1 } ]");
});
