// What the workload is run on, but for Chromium. Each run starts from nothing, and has its answers checked.

import { execFile } from "node:child_process";
import fs from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import { promisify } from "node:util";
import { inRoot, run } from "../../scripts/lib/process.mjs";
import { betterSqlite3 } from "../../scripts/lib/tools.mjs";
import { startServer, tempFolder } from "../../tests/support/server.mjs";
import { runPope, withCounts } from "./pope.mjs";
import { checked, play } from "./workload.mjs";

/**
 * @typedef {import("./workload.mjs").Workload} Workload
 * @typedef {Pick<Awaited<ReturnType<typeof play>>, "seconds" | "querySeconds" | "answers">} Played
 */

/**
 * Lends out a new server with default settings, and then deletes its data.
 * @template T
 * @param {(server: Awaited<ReturnType<typeof startServer>>) => Promise<T>} use
 * @param {string[]} [args]
 */
export async function onServer(use, args) {
  const server = await startServer({ args });
  try {
    return await use(server);
  } finally {
    await server.kill();
    fs.rmSync(server.data, { recursive: true });
  }
}

/**
 * @param {Workload} workload
 * @param {import("./pope.mjs").Options} [options]
 */
export function inNode(workload, options) {
  return onServer((server) => runPope(server.url, workload, options));
}

/** @type {Promise<void> | undefined} */
let built;

/**
 * Runs on the native client, or on mOPE if there is no `url`.
 * @param {Workload} workload Of the synthetic rows.
 * @param {string} [url]
 */
export async function natively(workload, url) {
  await (built ??= run("cargo", ["build", "--quiet", "--release", "--package", "pope-client", "--example", "bench"], {
    env: { CARGO_TARGET_DIR: inRoot("target") },
  }));
  const running = promisify(execFile)(inRoot("target/release/examples/bench"), url ? [url] : [], {
    maxBuffer: Infinity,
  });
  const queries = workload.queries.flatMap(({ after, gte, lt }) => [after, gte, lt]);
  running.child.stdin?.end([workload.rows, workload.fanout, ...queries].join(" "));
  /** @type {Played & import("./pope.mjs").Counts & { peakMemory: number }} */
  const figures = JSON.parse((await running).stdout);
  return withCounts(workload, checked(workload, figures));
}

/**
 * Lends out a new, unencrypted SQLite database in this process, and then deletes it.
 * @template T
 * @param {(db: any) => Promise<T>} use
 */
export async function onSqlite(use) {
  const Database = createRequire(import.meta.url)(await betterSqlite3());
  const folder = tempFolder();
  const db = new Database(path.join(folder, "plain.db"));
  try {
    db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -${256 << 10}`);
    return await use(db);
  } finally {
    db.close();
    fs.rmSync(folder, { recursive: true });
  }
}

/**
 * Lends out a table for the synthetic rows in SQLite, with one durable transaction for each insert call.
 * @template T
 * @param {(table: import("./workload.mjs").Table) => Promise<T>} use
 */
export function onSqliteTable(use) {
  return onSqlite((db) => {
    db.exec(`CREATE TABLE rows (label INTEGER NOT NULL, text TEXT NOT NULL);
      CREATE INDEX rows_by_label ON rows (label)`);
    const insert = db.prepare("INSERT INTO rows VALUES (?, ?)");
    const select = db.prepare("SELECT label, text FROM rows WHERE label >= ? AND label < ? ORDER BY label");
    /** @type {import("./workload.mjs").Table} */
    const table = {
      insert: db.transaction((/** @type {import("./workload.mjs").Row[]} */ rows) => {
        for (const { label, text } of rows) insert.run(label, text);
      }),
      query: (gte, lt) => select.all(gte, lt),
    };
    return use(table);
  });
}

/** @param {Workload} workload Of the synthetic rows. */
export function inSqlite(workload) {
  return onSqliteTable(async (table) => checked(workload, await play(workload, workload.data, table)));
}
