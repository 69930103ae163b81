// A slow link on loopback. Its proxy has a thread of its own, so that a busy client does not delay it.

import { once } from "node:events";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { startProxy } from "../../tests/support/proxy.mjs";

/**
 * Lends out a URL that reaches `url` over the link.
 * @template T
 * @param {string} url
 * @param {Parameters<typeof startProxy>[1]} link
 * @param {(url: string) => Promise<T>} use
 */
export async function overLink(url, link, use) {
  const worker = new Worker(new URL(import.meta.url), { workerData: { url, link } });
  try {
    return await use((await once(worker, "message"))[0]);
  } finally {
    await worker.terminate();
  }
}

if (!isMainThread) parentPort?.postMessage((await startProxy(workerData.url, workerData.link)).url);
