import { randomUUID } from "node:crypto";
import fs from "node:fs/promises";
import path from "node:path";
import { text } from "./check.js";
import { invalid } from "./errors.js";
import type { IndexCache } from "./types.js";

/** An `indexCache` with a file for each entry. Several processes may share the folder, and it may be deleted at any time. */
export function folderCache(folder: string): IndexCache {
  if (text(folder, "the folder") === "") throw invalid("the folder's path is empty");
  const root = path.resolve(folder);

  function fileOf(name: string): string {
    if (!/^[\w-]+$/.test(name)) throw invalid("an entry's name is letters, digits, _ and -");
    return path.join(root, name);
  }

  return {
    async get(name) {
      try {
        return await fs.readFile(fileOf(name));
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
        throw error;
      }
    },
    // The rename lets a reader find the old bytes or the new, and never a part.
    async set(name, bytes) {
      const draft = `${fileOf(name)}.${randomUUID()}`;
      await fs.mkdir(root, { recursive: true, mode: 0o700 });
      try {
        await fs.writeFile(draft, bytes);
        await fs.rename(draft, fileOf(name));
      } finally {
        await fs.rm(draft, { force: true });
      }
    },
  };
}
