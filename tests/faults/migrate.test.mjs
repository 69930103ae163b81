// SIGKILL, and a lost acknowledgement, at chosen points of a migration.

import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "pope-wasm";
import { command } from "../support/watch.mjs";
import { dial, listen, parse } from "./frames.mjs";
import { key, open, serve } from "./support.mjs";

const ROWS = 30_000;
const fieldsOf = (version) => ({ id: { type: "number" }, [`n${version}`]: { type: "number", index: true } });

test("migrations that the server dies in convert every row once", async (t) => {
  const server = await serve(t);
  const db = await connect(server.url, { key });
  t.after(() => db.close());
  const table = await db.collection("migrating", { fields: fieldsOf(0) });
  await table.insertMany(Array.from({ length: ROWS }, (_, id) => ({ id, n0: id })));

  const killAt = [1, ROWS / 2, ROWS];
  for (const [version, at] of killAt.entries()) {
    let [converted, restarted] = [0];
    const row = (old) => {
      if (++converted === at) restarted = server.kill().then(() => server.restart());
      return { id: old.id, [`n${version + 1}`]: old[`n${version}`] + 1 };
    };
    const id = ROWS + version;
    const [{ applied }] = await Promise.all([
      table.migrate({ fields: fieldsOf(version + 1), row }),
      table.insert({ id, [`n${version}`]: id + version }),
    ]);
    assert.ok(applied && restarted !== undefined);
    await restarted;
  }
  const expected = Array.from({ length: ROWS + killAt.length }, (_, id) => ({ id, n3: id + 3 }));
  assert.deepEqual(await table.where("n3", {}).toArray(), expected);
  await server.stop();
  await command(server.data, "check");
});

test("an update whose acknowledgement is lost across a migration says that it was applied", async (t) => {
  const server = await serve(t);
  let [onWritten, cut] = [];
  const relay = await listen(async (client) => {
    client.pause();
    const upstream = await dial(server.url);
    client.on("message", (frame) => upstream.send(frame)).on("close", () => upstream.close());
    upstream.on("message", (frame) => {
      if (onWritten && parse("down", frame).kind === "Written") onWritten();
      else client.send(frame);
    });
    cut = () => client.terminate();
    client.resume();
  });
  t.after(() => relay.close());
  const { table } = await open(t, relay.url);
  await table.insert({ value: 1, note: "" });

  const withheld = new Promise((resolve) => (onWritten = resolve));
  const updated = table.scan().update(({ value }) => ({ value: value + 1 }));
  await withheld;
  onWritten = undefined;
  await table.migrate({ fields: table.fields, row: (old) => ({ ...old, note: "migrated" }) });
  cut();
  const outcome = await updated.catch((error) => error.message);
  assert.deepEqual([outcome, await table.scan().toArray()], [1, [{ value: 2, note: "migrated" }]]);
});
