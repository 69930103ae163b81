// The checkout's npm dependencies. The other scripts use libraries from among them, so this file uses only Node.

import { spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";

/** The checkout. */
export const root = path.resolve(fileURLToPath(import.meta.url), "../../..");

/** An outer `npm install --global` or `npm pack --dry-run` hands its settings down to scripts. */
export const LOCAL_INSTALL = ["--global=false", "--dry-run=false", "--no-audit", "--no-fund"];

/** Installs them, unless each is there in its locked version. If that fails, the process ends. */
export function installModules() {
  const missing = missingModules();
  if (missing.length === 0) return;
  console.error(`pope: installing npm dependencies (${String(missing.length)} missing or out of date)`);
  // `ci` deletes node_modules first, which would break whatever is running from it.
  const verb = fs.existsSync(path.join(root, "node_modules")) ? ["install", "--no-save"] : ["ci"];
  // Without scripts, `prepare` does not start a second build from inside this one.
  const args = [...verb, "--ignore-scripts", "--include=dev", ...LOCAL_INSTALL];
  const { status, error } = spawnSync("npm", args, { cwd: root, stdio: ["ignore", 2, 2] });
  if (status === 0) return;
  console.error(`pope: \`npm ${args.join(" ")}\` failed${error ? `: ${error.message}` : ""}`);
  process.exit(1);
}

function missingModules() {
  const lock = /** @type {{ packages: Record<string, { version?: string, optional?: boolean }> }} */ (
    readJson(path.join(root, "package-lock.json"))
  );
  return Object.entries(lock.packages).filter(([folder, { version, optional }]) => {
    if (!folder.startsWith("node_modules/") || optional || version === undefined) return false;
    const manifest = path.join(root, folder, "package.json");
    if (!fs.existsSync(manifest)) return true;
    const installed = /** @type {{ version: string }} */ (readJson(manifest));
    return installed.version.replace(/^v/, "") !== version;
  });
}

/**
 * @param {string} file
 * @returns {unknown}
 */
export function readJson(file) {
  return JSON.parse(fs.readFileSync(file, "utf8"));
}
