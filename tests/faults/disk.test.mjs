// A disk that fills up.

import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { tempFolder } from "../support/server.mjs";
import { command, metric } from "../support/watch.mjs";
import { assertHolds, eventually, MIB, open, rowsOf, serve } from "./support.mjs";

const ROOM = 2 * MIB;

/** A small file system, where this user may mount one. Another file on it takes the space, or gives it back. */
function smallFileSystem() {
  const root = tempFolder();
  if (spawnSync("mount", ["-t", "tmpfs", "-o", "size=24m", "tmpfs", root]).status !== 0) return undefined;
  const ballast = path.join(root, "ballast");
  return {
    data: path.join(root, "data"),
    fill() {
      const { bavail, bsize } = fs.statfsSync(root);
      fs.writeFileSync(ballast, Buffer.alloc(bavail * bsize - ROOM));
    },
    /** Takes the last bytes too. */
    seal: () => assert.throws(() => fs.appendFileSync(ballast, Buffer.alloc(24 * MIB)), { code: "ENOSPC" }),
    free: () => fs.rmSync(ballast),
    remove: () => execFileSync("umount", [root]),
  };
}

/** A limit on the size of the server's files, which any user may set. */
function fileSizeLimit() {
  const limit = ({ pid }, bytes) => execFileSync("prlimit", ["--pid", String(pid), `--fsize=${bytes}:`]);
  return {
    data: tempFolder(),
    fill: (server) => limit(server, ROOM),
    seal: (server) => limit(server, 0),
    free: (server) => limit(server, "unlimited"),
    remove() {},
  };
}

for (const [kind, makeDisk] of [
  ["a full disk (or, without root, a limit)", () => smallFileSystem() ?? fileSizeLimit()],
  ["a limit on file size", fileSizeLimit],
]) {
  for (const crash of [false, true]) {
    const also = crash ? ", even after a kill," : "";
    test(`at ${kind} writes get STORAGE, reads are answered${also} and space mends it`, async (t) => {
      const disk = makeDisk();
      // The first query's splits outgrow this cache, so it wants a checkpoint.
      const starting = serve(t, { data: disk.data, args: ["--cache-mib", "1", "--compact-grace", "1s"] });
      const server = await starting.finally(() => t.after(disk.remove));
      const { db, table } = await open(t, server.url);
      const rows = rowsOf(15_000);
      await table.insertMany(rows);

      async function insertBatches(size) {
        for (let i = 0; i < 500; i++) {
          const batch = rowsOf(size, rows.length);
          await table.insertMany(batch);
          rows.push(...batch);
        }
      }
      disk.fill(server);
      await assert.rejects(insertBatches(2000), { code: "STORAGE", stored: 0 });
      disk.seal(server);
      // What is left of the last file's own space takes a few small writes.
      await assert.rejects(insertBatches(1), { code: "STORAGE", stored: 0 });
      await assert.rejects(table.scan().limit(3000).update({ note: "" }), { code: "STORAGE" });
      await assert.rejects(table.rekey(), { code: "STORAGE" });
      await assertHolds(table, rows);
      assert.equal(await table.where("value", {}).count(), rows.length);
      assert.deepEqual(await db.collections(), ["table"]);
      assert.ok((await metric(server, 'failures_total{code="STORAGE"}')) >= 4);

      if (crash) {
        await server.kill();
        await server.restart();
        await assertHolds(table, rows);
      }
      disk.free(server);
      const more = rowsOf(20_000, rows.length);
      await table.insertMany(more);
      await assertHolds(table, [...rows, ...more]);
      await eventually("the tree is saved", async () => (await metric(server, "checkpoints_total")) > 0);
      assert.equal((await server.stop()).code, 0);
      assert.match(await command(server.data, "check"), RegExp(`^table: ok, ${rows.length + more.length} rows`));
    });
  }
}
