// Fuzzes the parsers: node scripts/fuzz.mjs [TARGET]... [-- LIBFUZZER_ARGUMENT...]

import fs from "node:fs";
import path from "node:path";
import { choose, inRoot, main, run, runStages } from "./lib/process.mjs";
import { cargoFuzz } from "./lib/tools.mjs";

// Our code is all safe Rust, so it needs no sanitizer, and with that no nightly compiler.
const BUILD = ["--sanitizer", "none", "--release", "--debug-assertions", "--codegen-units", "16"];
const LIMITS = ["-max_total_time=600", "-timeout=60", "-malloc_limit_mb=64", "-rss_limit_mb=1024"];

// The targets supply all randomness, so that an input always takes the same path.
const env = { RUSTFLAGS: '--cfg getrandom_backend="custom"', CARGO_TARGET_DIR: inRoot("target/fuzz") };

await main(async () => {
  const args = process.argv.slice(2);
  const more = args.includes("--") ? args.splice(args.indexOf("--")).slice(1) : [];
  const names = fs.readdirSync(inRoot("fuzz/fuzz_targets")).map((file) => path.parse(file).name);
  const chosen = choose(Object.fromEntries(names.map((name) => [name, name])), args);
  const program = await cargoFuzz();
  // libFuzzer replays the files that it is given, but only if it has no corpus folder as well.
  const files = more.filter((arg) => !arg.startsWith("-")).map((file) => path.resolve(file));
  const flags = [...LIMITS, "-print_final_stats=1", ...more.filter((arg) => arg.startsWith("-"))];
  await runStages(
    chosen.map(([name]) => [name, () => run(program, ["run", ...BUILD, name, ...files, "--", ...flags], { env })]),
  );
});
