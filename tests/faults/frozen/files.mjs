// The files of each frozen version. Those whose names end in `.br` are kept compressed.

import fs from "node:fs";
import path from "node:path";
import { brotliCompressSync, brotliDecompressSync } from "node:zlib";
import { tempFolder } from "../../support/server.mjs";

const urlOf = (version, name) => new URL(`v${version}/${name}`, import.meta.url);

export function frozen(version, name) {
  const bytes = fs.readFileSync(urlOf(version, name));
  return name.endsWith(".br") ? brotliDecompressSync(bytes) : bytes;
}

export function freeze(version, name, contents) {
  fs.writeFileSync(urlOf(version, name), name.endsWith(".br") ? brotliCompressSync(contents) : contents);
}

/** A new data folder, as the version left it. */
export function thaw(version) {
  const data = tempFolder();
  fs.writeFileSync(path.join(data, "pope.db"), frozen(version, "pope.db.br"));
  return data;
}
