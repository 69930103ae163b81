// The three places that tools come from: the cache, Debian's packages and the checkout's node_modules.

import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { emptyFolder, withLock } from "./files.mjs";
import { inRoot, run, say, ScriptError, which } from "./process.mjs";

/** Tools live outside the checkout, so that every clone shares them. */
export const cache = path.resolve(
  process.env["POPE_TOOLS"] ?? path.join(process.env["XDG_CACHE_HOME"] ?? path.join(os.homedir(), ".cache"), "pope"),
);

/**
 * Whether the cache holds a finished install of this name.
 * @param {string} name
 */
export function isCached(name) {
  return fs.existsSync(path.join(cache, name, ".complete"));
}

/**
 * The cache folder `name`, which `install` fills the first time. An interrupted install starts again.
 * @param {string} name Includes every version that the content depends on.
 * @param {(folder: string) => Promise<void>} install
 */
export async function cached(name, install) {
  const folder = path.join(cache, name);
  if (isCached(name)) return folder;
  await withLock(folder, async () => {
    if (isCached(name)) return;
    say(`installing ${name} into ${cache} (first time only)`);
    emptyFolder(folder);
    await install(folder);
    fs.writeFileSync(path.join(folder, ".complete"), "");
  });
  return folder;
}

/**
 * The folder that holds a crate's programs.
 * @param {string} crate
 * @param {string} version
 * @param {string[]} [flags]
 */
export async function cargoTool(crate, version, flags = []) {
  const folder = await cached(`${crate}-${version}`, (into) =>
    run("cargo", ["install", `${crate}@${version}`, "--root", into, ...flags], {
      cwd: into,
      stdout: "stderr",
      // These tools run for seconds, so optimising them costs far more time than it saves.
      env: {
        CARGO_PROFILE_RELEASE_OPT_LEVEL: "0",
        CARGO_PROFILE_RELEASE_LTO: "off",
        CARGO_PROFILE_RELEASE_DEBUG: "false",
        CARGO_PROFILE_RELEASE_CODEGEN_UNITS: "16",
        CARGO_BUILD_BUILD_DIR: undefined,
        CARGO_TARGET_DIR: undefined,
      },
    }),
  );
  return path.join(folder, "bin");
}

/**
 * Installs Debian packages when running as root; otherwise fails with the command to run.
 * @param {string} purpose
 * @param {string[]} packages
 */
export async function systemPackages(purpose, packages) {
  const install = ["install", "--yes", "--no-install-recommends", ...packages];
  if (!which("apt-get")) {
    throw new ScriptError(`${purpose} is missing. Install it (on Debian: ${packages.join(" ")}).`);
  }
  if (process.getuid?.() !== 0) {
    throw new ScriptError(`${purpose} is missing. Run: sudo apt-get ${install.join(" ")}`);
  }
  say(`${purpose} is missing; installing the system packages ${packages.join(" ")}`);
  await withLock(path.join(cache, "apt"), async () => {
    const options = /** @type {const} */ ({ env: { DEBIAN_FRONTEND: "noninteractive" }, stdout: "stderr" });
    await run("apt-get", ["-qq", "update"], options);
    await run("apt-get", ["-qq", "-o", "DPkg::Lock::Timeout=300", ...install], options);
  });
}

/**
 * Runs a program from the checkout's node_modules.
 * @param {string} name
 * @param {string[]} args
 * @param {Parameters<typeof run>[2]} [options]
 */
export async function runModule(name, args, options) {
  await run(inRoot(`node_modules/.bin/${name}`), args, options);
}
