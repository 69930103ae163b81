// Builds, then runs the benchmarks with this command's arguments.

import { main, run } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";

await main(async () => {
  const [part, ...options] = process.argv.slice(2);
  // The attack benchmark has options of its own, and needs no cipher floor.
  if (part === "leakage") {
    await build(["package", "server"]);
    return run(process.execPath, ["bench/leakage/main.mjs", ...options]);
  }
  await build(["package", "server", "floor"]);
  await run(process.execPath, ["bench/main.mjs", ...process.argv.slice(2)]);
});
