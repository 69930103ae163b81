// npm's `prepare` hook: builds the package for `npm pack` and for an install from a git URL or a folder.

import fs from "node:fs";
import { root } from "./lib/modules.mjs";

// npm also runs the hook after installing this checkout's own dependencies, when nothing needs dist/ yet.
const { npm_command: command, npm_config_global: global, INIT_CWD: origin } = process.env;
const fromHere = origin !== undefined && fs.realpathSync(origin) === fs.realpathSync(root);
const ownDependencies = fromHere && global !== "true" && (command === "install" || command === "ci");

if (!ownDependencies) {
  // Importing these installs the dependencies, which must not happen inside npm's own install of them.
  const { main } = await import("./lib/process.mjs");
  const { build } = await import("./lib/targets.mjs");
  await main(() => build(["package"]));
}
