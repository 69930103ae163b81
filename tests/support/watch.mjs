// What can be seen of a server from outside: its metrics, memory and files, and its offline commands.

import { execFile } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { promisify } from "node:util";
import { serverBinary } from "./server.mjs";

/**
 * Runs a command of the server on a data folder, and gives its output. It rejects if the command fails.
 * @param {string} data
 * @param {string[]} args
 */
export async function command(data, ...args) {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("POPE_")));
  return (await promisify(execFile)(serverBinary, [...args, "--data", data], { env })).stdout.trim();
}

/**
 * One series of `/metrics`, named without `pope_`.
 * @param {{ httpUrl: string }} server
 * @param {string} name
 */
export async function metric(server, name) {
  const text = await (await fetch(`${server.httpUrl}/metrics`)).text();
  const line = text.split("\n").find((line) => line.startsWith(`pope_${name} `));
  if (line === undefined) throw new Error(`there is no metric pope_${name}`);
  return Number(line.split(" ")[1]);
}

/**
 * The most memory that a process has had resident, in bytes. Linux only.
 * @param {number} pid
 */
export function peakMemory(pid) {
  return 1024 * Number(/^VmHWM:\s*(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"))?.[1]);
}

/** The seconds of CPU that a process has used, in all its threads. Linux only. @param {number} pid */
export function cpuSeconds(pid) {
  const [user, system] = fs.readFileSync(`/proc/${pid}/stat`, "utf8").split(" ").slice(13, 15);
  return (Number(user) + Number(system)) / 100;
}

/** @param {string} folder */
export function folderBytes(folder) {
  const size = (/** @type {string} */ name) => fs.statSync(path.join(folder, name), { throwIfNoEntry: false })?.size;
  return fs.readdirSync(folder).reduce((sum, name) => sum + (size(name) ?? 0), 0);
}
