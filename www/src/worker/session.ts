// The connection and its collections.

import { type Collection, connect, type Database, Key, PopeError, type Status } from "pope-wasm";
import type { Input, Name, Output, Progress } from "../protocol.js";
import { columnsOf, rowOf } from "./values.js";

const STORED_ROWS = 4;

export interface Call {
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
}

export type Handlers<Names extends Name> = { [N in Names]: (input: Input<N>, call: Call) => Promise<Output<N>> };

let db: Database | undefined;
/** Kept, because opening a collection with a passphrase is slow on purpose. */
const opened = new Map<string, Collection>();

export function database(): Database {
  if (db === undefined) throw new PopeError("CLOSED", "the dashboard is locked");
  return db;
}

export async function open(name: string, call: Call): Promise<Collection> {
  return opened.get(name) ?? keep(await database().collection(name, undefined, call));
}

export function keep(collection: Collection): Collection {
  opened.set(collection.name, collection);
  return collection;
}

export function totals(): { rounds: number; bytes: number } {
  const stats = db?.stats();
  return stats ? { rounds: stats.rounds, bytes: stats.bytesSent + stats.bytesReceived } : { rounds: 0, bytes: 0 };
}

export function session(
  onStatus: (status: Status) => void,
): Handlers<"makeKey" | "unlock" | "list" | "open" | "drop" | "add" | "leakage" | "peek" | "rekey"> {
  return {
    makeKey: async () => (await Key.generate()).export(),

    async unlock({ url, token, secret, check }, call) {
      const given = "key" in secret ? { key: await Key.parse(secret.key) } : secret;
      db = await connect(url, { ...given, token: token || undefined, onStatus, signal: call.signal });
      const collections = await db.collections(call);
      return { collections, opened: check ? await firstThatOpens(collections, call) : undefined };
    },

    list: (_, call) => database().collections(call),

    async open(name, call) {
      const describe = async (collection: Collection) => {
        const rows = await collection.count(call);
        return { columns: columnsOf(collection.fields), rows };
      };
      // Another client may have dropped it, and made a new one under the same name.
      return describe(await open(name, call)).catch(async (error: unknown) => {
        if (!(error instanceof PopeError && error.code === "NOT_FOUND")) throw error;
        opened.delete(name);
        return describe(await open(name, call));
      });
    },

    async drop(name, call) {
      opened.delete(name);
      await database().drop(name, call);
    },

    async add({ collection: name, cells }, call) {
      const collection = await open(name, call);
      await collection.insert(rowOf(cells, collection.fields), call);
    },

    leakage: async ({ collection, field }, call) => (await open(collection, call)).leakage(field, call),
    peek: async (name, call) => (await open(name, call)).peek(STORED_ROWS, call),
    rekey: async (name, call) => void (await (await open(name, call)).rekey(call)),
  };
}

/** A secret can be checked only against a collection, and one server may hold collections under many. */
async function firstThatOpens(names: string[], call: Call): Promise<string | undefined> {
  for (const [done, name] of names.entries()) {
    call.onProgress({ phase: "unlock", done, total: names.length });
    try {
      return (await open(name, call)).name;
    } catch (error) {
      if (!(error instanceof PopeError && ["WRONG_KEY", "NOT_FOUND"].includes(error.code))) throw error;
    }
  }
  return undefined;
}
