// File helpers that let several builds run at once, and tests read what they write.

import { createHash } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { say } from "./process.mjs";

/**
 * Runs `body` while no other process holds the lock `file`. A dead holder's lock is taken over.
 * @template T
 * @param {string} file
 * @param {() => Promise<T>} body
 */
export async function withLock(file, body) {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  let announced = false;
  for (;;) {
    try {
      // A link is created together with its content, so a lock always names its holder.
      fs.symlinkSync(String(process.pid), file);
      break;
    } catch (error) {
      if (errorCode(error) !== "EEXIST") throw error;
    }
    const holder = lockHolder(file);
    if (holder === undefined) continue;
    if (!isAlive(holder)) {
      if (lockHolder(file) === holder) fs.rmSync(file, { force: true });
      continue;
    }
    if (!announced) say(`waiting for process ${String(holder)}, which holds ${file}`);
    announced = true;
    await sleep(250);
  }
  try {
    return await body();
  } finally {
    fs.rmSync(file, { force: true });
  }
}

/** @param {string} file */
function lockHolder(file) {
  try {
    return Number(fs.readlinkSync(file));
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** @param {number} pid */
function isAlive(pid) {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return errorCode(error) === "EPERM";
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
