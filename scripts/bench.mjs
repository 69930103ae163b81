// Builds, then runs the benchmarks with this command's arguments.

import { main, run } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";

await main(async () => {
  await build(["package", "server", "floor"]);
  await run(process.execPath, ["bench/main.mjs", ...process.argv.slice(2)]);
});
