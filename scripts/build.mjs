// node scripts/build.mjs [--quick] [TARGET]...

import { main } from "./lib/process.mjs";
import { build } from "./lib/targets.mjs";

const args = process.argv.slice(2);
const names = args.filter((arg) => arg !== "--quick");
await main(() => build(names, { quick: args.includes("--quick") }));
