// What crosses between JavaScript and WebAssembly.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { WebSocket } from "ws";
import { root } from "../../scripts/lib/process.mjs";
import { RETURNS_EXTERNREF } from "../../scripts/lib/wasm-types.mjs";
import { column, freshName, numbered, NUMBERS, range, sharedServer } from "./support.mjs";

/** Calls `target`, which `setUp` gives, from optimised code, and deoptimises that code from inside an import. */
function deoptimiseDuring(setUp) {
  const program = `
    let armed = false, tripped = false, exports;
    const { instantiate } = WebAssembly;
    WebAssembly.instantiate = async (module, imports) => {
      const watched = {};
      for (const { module: from, name } of WebAssembly.Module.imports(module)) {
        (watched[from] ??= {})[name] = (...args) => {
          if (armed) { tripped ||= %ActiveTierIsTurbofan(caller); %DeoptimizeFunction(caller); }
          return imports[from][name](...args);
        };
      }
      const instance = await instantiate(module, watched);
      exports = instance.exports;
      return instance;
    };
    ${setUp}
    function caller() { return target(); }
    %PrepareFunctionForOptimization(caller);
    caller();
    caller();
    %OptimizeFunctionOnNextCall(caller);
    caller();
    armed = true;
    caller();
    console.log(tripped ? "survived" : "the caller was not optimised");`;
  const node = [process.execPath, "--allow-natives-syntax", "--input-type=module", "--eval", program];
  // The control dies, and should leave no core file.
  return spawnSync("sh", ["-c", 'ulimit -c 0; exec "$@"', "sh", ...node], { cwd: root, encoding: "utf8" });
}

test("Node survives a deoptimisation inside an export that returns a JavaScript value", () => {
  const { stdout, stderr } = deoptimiseDuring(`
    await (await import("pope-wasm")).Key.generate();
    const target = exports.nextTurn;`);
  assert.equal(stdout, "survived\n", stderr);

  const control = deoptimiseDuring(`
    const module = new WebAssembly.Module(Buffer.from("${RETURNS_EXTERNREF.toString("hex")}", "hex"));
    const target = (await WebAssembly.instantiate(module, { m: { f: () => ({}) } })).exports.run;`);
  // Later versions of Node have mended this.
  if (parseInt(process.versions.node) <= 22) assert.match(control.stderr, /Fatal error[^]*unreachable code/);
});

test("a socket may keep its frames and send them later, as workerd's does", async (t) => {
  const kept = [];
  const original = globalThis.WebSocket;
  t.after(() => (globalThis.WebSocket = original));
  globalThis.WebSocket = class extends WebSocket {
    send(frame) {
      kept.push({ frame, copy: frame.slice() });
      setImmediate(() => super.send(frame));
    }
  };
  const { connect, Key } = await import("../../dist/index.js");
  const db = await connect((await sharedServer()).url, { key: await Key.generate() });
  t.after(() => db.close());
  const collection = await db.collection(freshName(), { fields: NUMBERS });
  await collection.insertMany(numbered(50_000));
  assert.deepEqual(await column(collection.where("n", { lt: 500 }), "n"), range(500));

  assert.ok(kept.length > 5);
  for (const { frame, copy } of kept) {
    assert.equal(frame.buffer.byteLength, copy.length, "the frame's buffer holds nothing else");
    assert.ok(Buffer.from(copy).equals(frame));
  }
});
