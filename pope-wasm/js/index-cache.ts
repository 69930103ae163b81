// Keeping concealed indexes and pivots between runs. Rust seals them, and trusts nothing that comes back.

import { kindOf, text } from "./check.js";
import { invalid } from "./errors.js";
import type { IndexCache } from "./types.js";

const STORE = "indexes";

/** An `indexCache` for pages and workers, in the IndexedDB database of this name. */
export function indexedDbCache(database = "pope-index-cache"): IndexCache {
  text(database, "the database's name");
  if (typeof indexedDB === "undefined") throw invalid("there is no IndexedDB here; in Node, use folderCache");

  /** Each use has a connection of its own, so that none holds up a page that deletes the database. */
  async function transact<T>(mode: IDBTransactionMode, use: (store: IDBObjectStore) => IDBRequest<T>): Promise<T> {
    const connection = await new Promise<IDBDatabase>((resolve, reject) => {
      const opening = indexedDB.open(database);
      opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
      opening.onsuccess = () => resolve(opening.result);
      opening.onerror = () => reject(opening.error ?? new Error("cannot open IndexedDB"));
    });
    return new Promise<T>((resolve, reject) => {
      const transaction = connection.transaction(STORE, mode);
      const request = use(transaction.objectStore(STORE));
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error ?? new Error("the IndexedDB transaction was aborted"));
    }).finally(() => connection.close());
  }

  return {
    get: (name) => transact("readonly", (store) => store.get(name) as IDBRequest<Uint8Array | undefined>),
    set: async (name, bytes) => void (await transact("readwrite", (store) => store.put(bytes, name))),
  };
}

/**
 * What src/index_cache.rs calls. The application's own code waits for a microtask, and its failures fail no query.
 * @internal
 */
export function checkCache(given: unknown): object {
  const cache = given as IndexCache | null;
  if (typeof cache?.get !== "function" || typeof cache.set !== "function") {
    throw invalid("indexCache must have the methods get(name) and set(name, bytes)");
  }
  return {
    get: (name: string, mostBytes: number) =>
      Promise.resolve()
        .then(() => cache.get(name))
        .then((bytes) => (isBytes(bytes) && bytes.length <= mostBytes ? bytes : undefined))
        .catch(() => undefined),
    set: (name: string, bytes: Uint8Array) =>
      Promise.resolve()
        .then(() => cache.set(name, bytes))
        .then(
          () => true,
          () => false,
        ),
  };
}

/** Copying from a detached array, which has no length, would throw inside the WebAssembly. */
function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && kindOf(value) === "Uint8Array" && value.byteLength > 0;
}
