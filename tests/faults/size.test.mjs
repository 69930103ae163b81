// Rows and results that are larger than a frame.

import assert from "node:assert/strict";
import { test } from "node:test";
import { peakMemory } from "../support/watch.mjs";
import { assertHolds, MIB, open, proxyTo, rowOf, serve } from "./support.mjs";

test("a 17 MiB row is refused before anything is sent, and the connection lives", async (t) => {
  const proxy = await proxyTo(t, await serve(t));
  const { table } = await open(t, proxy.url);
  await table.insert(rowOf(0));
  const note = "x".repeat(17 * MIB);
  const sent = proxy.bytes.up;
  await assert.rejects(table.insert({ value: 1, note }), { code: "TOO_LARGE" });
  await assert.rejects(table.insertMany([rowOf(1), { value: 1, note }]), { code: "TOO_LARGE" });
  await assert.rejects(table.scan().update({ note }), { code: "TOO_LARGE" });
  assert.ok(proxy.bytes.up - sent < 1000);
  await assertHolds(table, [rowOf(0)]);
  assert.equal(proxy.attempts.length, 1);
});

test("a 200 MiB result arrives whole in any order, through a cut, from a server with far less memory", async (t) => {
  const server = await serve(t, { args: ["--cache-mib", "8"] });
  const proxy = await proxyTo(t, server);
  const [count, bytes] = [3200, 64 << 10];
  const fields = { value: { type: "number", index: true }, body: { type: "bytes" } };
  const { table } = await open(t, proxy.url, {}, { fields });
  const bodyOf = (value) => Buffer.alloc(bytes, `<${value}>`);
  const values = Array.from({ length: count }, (_, value) => value);
  await table.insertMany(values.map((value) => ({ value, body: bodyOf(value) })));

  for (const order of ["any", "asc"]) {
    const cut = proxy.after("down", 100 * MIB, () => proxy.cut());
    const found = [];
    for await (const { value, body } of table.where("value", {}).order(order)) {
      assert.ok(bodyOf(value).equals(body));
      found.push(value);
    }
    await cut;
    assert.deepEqual(order === "any" ? found.sort((a, b) => a - b) : found, values);
  }
  assert.equal(proxy.attempts.length, 3);
  if (process.platform === "linux") assert.ok(peakMemory(server.pid) < 160 * MIB);
});
