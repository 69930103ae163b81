// The npm package in dist/: one bundle per entry of package.json, and the type declarations.

import fs from "node:fs";
import path from "node:path";
import { GENERATED, WASM_FILE } from "./build-wasm.mjs";
import { listFiles, publish, replaceFile, withLock } from "./files.mjs";
import { runModule } from "./install.mjs";
import { readJson } from "./modules.mjs";
import { inRoot, root, ScriptError } from "./process.mjs";
import { step } from "./step.mjs";

export async function buildClient() {
  // Nothing is external here, so that a plain module script can load the file.
  await bundle("index.ts", "index.js", { platform: "browser", external: [] });
  await bundle("node.ts", "node.js", { platform: "node" });
  await bundle("node.ts", "node.cjs", { platform: "node", format: "cjs" });
  replaceFile(inRoot("dist/pope.wasm"), fs.readFileSync(inRoot(`${GENERATED}/${WASM_FILE}`)));
}

/** The CSV parser's browser build is the one that needs nothing from Node. */
const mainFields = ["browser", "module", "main"];

export async function buildCsv() {
  await bundle("csv/index.ts", "csv.js", { platform: "browser" });
  await bundle("csv/index.ts", "csv.cjs", { platform: "node", format: "cjs", mainFields });
}

export async function buildCli() {
  const hasShebang = fs.readFileSync(inRoot("pope-wasm/js/cli/main.ts"), "utf8").startsWith("#!");
  // Bundled CommonJS libraries call `require` for Node's own modules.
  const shim =
    'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url);';
  const banner = { js: hasShebang ? shim : `#!/usr/bin/env node\n${shim}` };
  await bundle("cli/main.ts", "cli.js", { platform: "node", mainFields, banner }, 0o755);
  await bundle("cli/worker.ts", "cli-worker.js", { platform: "node", mainFields });
}

export async function buildTypes() {
  const inputs = ["pope-wasm/js", "tsconfig.json", "tsconfig.types.json"];
  await step("types", { inputs, outputs: ["dist/types", "dist/types-cjs"] }, async (staging) => {
    await runModule("tsc", ["--project", "tsconfig.types.json", "--outDir", staging], { stdout: "stderr" });
    for (const file of listFiles(inRoot(GENERATED)).filter((name) => name.endsWith(".d.ts"))) {
      fs.cpSync(file, path.join(staging, "generated", path.basename(file)));
    }
    publish(staging, inRoot("dist/types"));
    // TypeScript takes a declaration's module format from the nearest package.json.
    fs.writeFileSync(path.join(staging, "package.json"), '{ "type": "commonjs" }\n');
    publish(staging, inRoot("dist/types-cjs"));
  });
}

/**
 * Bundling takes milliseconds, so it always runs. `devDependencies` are bundled. `dependencies` stay
 * external, and so does the client itself, of which the other entries must share one copy.
 * @param {string} entry
 * @param {string} name
 * @param {import("esbuild").BuildOptions} options
 * @param {number} [mode]
 */
async function bundle(entry, name, options, mode) {
  const esbuild = await import("esbuild");
  const { dependencies } = /** @type {{ dependencies: object }} */ (readJson(inRoot("package.json")));
  // The lock keeps the wasm and its glue from being replaced between one read and the next.
  await withLock(inRoot("target/scripts/wasm"), async () => {
    const result = await esbuild
      .build({
        absWorkingDir: root,
        entryPoints: [`pope-wasm/js/${entry}`],
        bundle: true,
        format: "esm",
        target: "es2022",
        external: ["pope-wasm", ...Object.keys(dependencies)],
        logLevel: "warning",
        ...options,
        metafile: true,
        write: false,
      })
      .catch(() => {
        throw new ScriptError(`cannot bundle pope-wasm/js/${entry}`);
      });
    for (const file of result.outputFiles) replaceFile(inRoot(`dist/${name}`), file.contents, mode);
    const notices = licencesOf(Object.keys(result.metafile.inputs));
    if (notices) replaceFile(inRoot(`dist/licenses/${path.parse(name).name}.txt`), Buffer.from(notices));
  });
}

/**
 * The licence texts of the packages that these files belong to, which must travel with their code.
 * @param {string[]} files
 */
function licencesOf(files) {
  const packages = new Set(files.flatMap((file) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(file) ?? []));
  const texts = [...packages].sort().map((folder) => {
    const licence = fs.readdirSync(inRoot(folder)).find((name) => /^licen[cs]e/i.test(name));
    if (licence === undefined) throw new ScriptError(`${folder} is bundled, but has no licence file`);
    return `${folder.replace(/^.*node_modules\//, "")}\n\n${fs.readFileSync(inRoot(`${folder}/${licence}`), "utf8")}`;
  });
  return texts.join("\n\n");
}
