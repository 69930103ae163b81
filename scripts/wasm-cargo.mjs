// Runs cargo for the WebAssembly target: node scripts/wasm-cargo.mjs check -p pope-wasm

import { main, run } from "./lib/process.mjs";
import { WASM_TARGET, wasmEnv } from "./lib/wasm-target.mjs";

await main(async () => {
  const env = { ...(await wasmEnv()), CARGO_BUILD_TARGET: WASM_TARGET };
  await run("cargo", process.argv.slice(2), { env, cwd: process.cwd() });
});
