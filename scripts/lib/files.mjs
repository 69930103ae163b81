// File helpers that let several builds run at once, and tests read what they write.

import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { say } from "./process.mjs";

/** A holder touches its lock all the time. One that has not done so for this long is dead. */
const STALE_MS = 30_000;

/**
 * Runs `body` while no other process holds the lock on `file`, which need not exist. A dead holder's lock is taken over.
 * @template T
 * @param {string} file
 * @param {() => Promise<T>} body It must not block the event loop for long.
 */
export async function withLock(file, body) {
  const { lock } = await import("proper-lockfile");
  fs.mkdirSync(path.dirname(file), { recursive: true });
  const options = { lockfilePath: `${file}.held`, realpath: false, stale: STALE_MS, update: 2000 };
  const release = await lock(file, options).catch((/** @type {unknown} */ error) => {
    if (errorCode(error) !== "ELOCKED") throw error;
    say(`waiting for another process, which holds ${options.lockfilePath}`);
    return lock(file, { ...options, retries: { forever: true, minTimeout: 250, maxTimeout: 250 } });
  });
  try {
    return await body();
  } finally {
    await release();
  }
}

/** @param {unknown} error */
export function errorCode(error) {
  return error instanceof Error && "code" in error ? error.code : undefined;
}

/**
 * Every file at or under `entry`, sorted, less installed packages and build output below it.
 * @param {string} entry
 * @returns {string[]}
 */
export function listFiles(entry) {
  const stats = fs.statSync(entry, { throwIfNoEntry: false });
  if (!stats) return [];
  if (!stats.isDirectory()) return [entry];
  return fs
    .readdirSync(entry)
    .filter((name) => name !== "node_modules" && name !== "dist")
    .sort()
    .flatMap((name) => listFiles(path.join(entry, name)));
}

/**
 * A hash of the names and contents of all files at or under `entries`.
 * @param {string[]} entries
 */
export function digest(entries) {
  const hash = createHash("sha256");
  for (const file of entries.flatMap(listFiles)) {
    const content = fs.readFileSync(file);
    hash.update(`${file}\0${String(content.length)}\0`).update(content);
  }
  return hash.digest("hex");
}

/** @param {string} file */
export function readIfPresent(file) {
  return fs.existsSync(file) ? fs.readFileSync(file, "utf8") : undefined;
}

/**
 * Writes by renaming, so a reader never finds the file missing or half written.
 * @param {string} file
 * @param {Uint8Array} content
 * @param {number} [mode]
 */
export function replaceFile(file, content, mode = 0o644) {
  if (fs.existsSync(file) && fs.readFileSync(file).equals(content)) return;
  fs.mkdirSync(path.dirname(file), { recursive: true });
  const partial = `${file}.${String(process.pid)}.partial`;
  fs.writeFileSync(partial, content, { mode });
  fs.renameSync(partial, file);
}

/**
 * Makes `destination` hold exactly the files of `staging`, replacing them one by one.
 * @param {string} staging
 * @param {string} destination
 */
export function publish(staging, destination) {
  const stale = new Set(listFiles(destination));
  for (const file of listFiles(staging)) {
    const target = path.join(destination, path.relative(staging, file));
    replaceFile(target, fs.readFileSync(file));
    stale.delete(target);
  }
  for (const file of stale) fs.rmSync(file, { force: true });
}

/**
 * Creates `folder` with nothing in it.
 * @param {string} folder
 */
export function emptyFolder(folder) {
  fs.rmSync(folder, { recursive: true, force: true });
  fs.mkdirSync(folder, { recursive: true });
}
