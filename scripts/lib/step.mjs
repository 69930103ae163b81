// Build steps that are skipped while they are up to date.

import fs from "node:fs";
import { digest, emptyFolder, readIfPresent, withLock } from "./files.mjs";
import { inRoot, say } from "./process.mjs";

/** A change of build script or of a locked tool may change any output. */
const RECIPE = ["scripts", "package.json", "package-lock.json"];

/**
 * Runs `build`, one process at a time, unless its inputs and outputs are as it last left them.
 * @param {string} name
 * @param {{ inputs: string[], outputs: string[], draft?: boolean }} files Paths in the checkout. A draft
 *   accepts a finished build's outputs, but not the other way round.
 * @param {(staging: string) => Promise<void>} build Gets an empty folder to work in.
 */
export async function step(name, { inputs, outputs, draft = false }, build) {
  const base = inRoot(`target/scripts/${name}`);
  await withLock(base, async () => {
    // Taken before the build, so that an edit made during it causes another.
    const source = digest([...RECIPE, ...inputs].map(inRoot));
    const state = () => `${source} ${digest(outputs.map(inRoot))}`;
    const [last, now] = [readIfPresent(`${base}.stamp`), state()];
    if (last === now || (draft && last === `${now} draft`)) return;

    say(`building ${name}`);
    emptyFolder(base);
    await build(base);
    fs.rmSync(base, { recursive: true });
    fs.writeFileSync(`${base}.stamp`, draft ? `${state()} draft` : state());
  });
}
