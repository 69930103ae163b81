// Everything that a change must pass, with the time that each stage took.

import fs from "node:fs";
import path from "node:path";
import { withLock } from "./lib/files.mjs";
import { cache } from "./lib/install.mjs";
import { inRoot, main, output, run, runStages } from "./lib/process.mjs";

// Cargo's intermediate files outlive the clone, so that a run compiles only the workspace's own crates.
const buildDir = path.join(cache, "ci-build");
const env = { CARGO_BUILD_BUILD_DIR: buildDir, CARGO_INCREMENTAL: "0" };

/** @param {string[]} args */
const npm = (...args) => run("npm", args, { env });

await main(() =>
  withLock(buildDir, async () => {
    touchCrates();
    await runStages([
      // First, because cargo would quietly bring a stale lock file up to date.
      ["lock file", () => run("cargo", ["fetch", "--locked"])],
      ["build", () => npm("run", "build")],
      ["lint", () => npm("run", "lint")],
      ["checks", () => run(process.execPath, ["scripts/check.mjs"], { env })],
      ["test", () => npm("test")],
      ["test:packaging", () => npm("run", "test:packaging")],
      ["test:cluster", () => npm("run", "test:cluster")],
    ]);
  }),
);

/**
 * Cargo judges a workspace crate by file times, so it would accept what another clone built after this
 * one was checked out. Touching every source, under the lock, rules that out.
 */
function touchCrates() {
  const now = new Date();
  for (const file of output("git", ["ls-files", "-z", "*.rs"]).split("\0").filter(Boolean).map(inRoot)) {
    if (fs.existsSync(file)) fs.utimesSync(file, now, now);
  }
}
