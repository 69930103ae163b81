// The connection, and the collections that it has open.

import { type Collection, type Database, PopeError } from "pope-wasm";
import type { Call } from "./port.js";

let db: Database | undefined;
/** Kept, because opening a collection with a passphrase is slow on purpose. */
const opened = new Map<string, Collection>();

export function begin(connection: Database): void {
  db = connection;
}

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

export function discard(name: string): void {
  opened.delete(name);
}

export function totals(): { rounds: number; bytes: number } {
  const stats = db?.stats();
  return stats ? { rounds: stats.rounds, bytes: stats.bytesSent + stats.bytesReceived } : { rounds: 0, bytes: 0 };
}
