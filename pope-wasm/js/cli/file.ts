import { randomUUID } from "node:crypto";
import { fstat, read } from "node:fs";
import { type FileHandle, open, unlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Source } from "../csv/index.js";
import { EXIT, Failure, fileFailure } from "./failure.js";

/** Plain data, so that another thread can read the file too. */
export interface OpenFile {
  path: string;
  descriptor: number;
  size: number;
  modified: number;
}

const [readAt, statOf] = [promisify(read), promisify(fstat)];

/** Runs `use` on the file at `path`; `-` is standard input. */
export async function withFile<Result>(
  path: string,
  use: (source: Source, file: OpenFile) => Promise<Result>,
): Promise<Result> {
  const handle = await openSeekable(path).catch((error: unknown) => {
    throw fileFailure(EXIT.file, `read ${path}`, error);
  });
  try {
    const { size, mtimeMs } = await handle.stat();
    const file = { path, descriptor: handle.fd, size, modified: mtimeMs };
    return await use(sourceOf(file), file);
  } finally {
    await handle.close();
  }
}

export function sourceOf({ path, descriptor, size, modified }: OpenFile): Source {
  async function readRange(start: number, end: number) {
    const bytes = new Uint8Array(end - start);
    let filled = 0;
    while (filled < bytes.length) {
      const { bytesRead } = await readAt(descriptor, bytes, filled, bytes.length - filled, start + filled);
      if (bytesRead === 0) break;
      filled += bytesRead;
    }
    if (filled < bytes.length || (await statOf(descriptor)).mtimeMs !== modified) {
      throw new Failure(EXIT.file, `${path} changed while it was being read.`);
    }
    return bytes.buffer;
  }
  return { name: path, size, slice: (start, end) => ({ arrayBuffer: () => readRange(start, end) }) };
}

async function openSeekable(path: string): Promise<FileHandle> {
  if (path === "-" || path === "/dev/stdin") return spool(process.stdin);
  const handle = await open(path);
  return (await handle.stat()).isFile() ? handle : spool(handle.createReadStream());
}

/** A pipe can be read only once. Its copy has no name, so it goes when the process does. */
async function spool(stream: AsyncIterable<Uint8Array>): Promise<FileHandle> {
  const path = join(tmpdir(), `pope-${randomUUID()}`);
  const handle = await open(path, "wx+", 0o600);
  await unlink(path);
  try {
    for await (const chunk of stream) await handle.appendFile(chunk);
  } catch (error) {
    await handle.close();
    throw error;
  }
  return handle;
}
