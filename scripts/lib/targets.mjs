// Everything that can be built, by name.

import { buildAddOns, buildCli, buildClient, buildLibraries, buildMemory, buildTypes } from "./build-package.mjs";
import { buildFloor, buildMemoryWasm, buildWasm } from "./build-wasm.mjs";
import { publish } from "./files.mjs";
import { runModule } from "./install.mjs";
import { choose, inRoot, run } from "./process.mjs";
import { step } from "./step.mjs";
import { requireRust } from "./wasm-target.mjs";

const buildLightAddOns = () => buildAddOns((name) => name !== "memory");

const PACKAGE = [buildWasm, buildClient, buildLightAddOns, buildLibraries, buildCli, buildTypes];
const MEMORY = [buildMemoryWasm, buildMemory];

/** @type {Record<string, ((options: { quick?: boolean }) => Promise<void>)[]>} */
const targets = {
  package: [...PACKAGE, ...MEMORY],
  server: [buildServer],
  www: [...PACKAGE, ...MEMORY, buildSite],
  floor: [buildFloor],
  // Single steps, which use whatever the earlier ones last built.
  wasm: [buildWasm],
  client: [buildClient],
  csv: [() => buildAddOns((name) => name === "csv"), buildLibraries],
  "add-ons": [buildLightAddOns, buildLibraries],
  memory: MEMORY,
  cli: [buildCli],
  types: [buildTypes],
  site: [buildSite],
};

/**
 * Builds these targets, or everything when there are none.
 * @param {string[]} names
 * @param {{ quick?: boolean }} [options]
 */
export async function build(names, options = {}) {
  const steps = choose(targets, names, ["package", "server", "www"]).flatMap(([, list]) => list);
  for (const next of new Set(steps)) await next(options);
}

async function buildServer() {
  requireRust();
  // On its own, because building it beside a client would switch on pope-core's cipher feature.
  await run("cargo", ["build", "--release", "--package", "pope-server"], {
    env: { CARGO_TARGET_DIR: inRoot("target") },
  });
}

async function buildSite() {
  await step("site", { inputs: ["www", "dist"], outputs: ["www/dist"] }, async (staging) => {
    await runModule("vite", ["build", "--outDir", staging, "--emptyOutDir"], { cwd: inRoot("www"), stdout: "stderr" });
    publish(staging, inRoot("www/dist"));
  });
}
