// Tells the page when the collection on show has changed. A watch would hold a whole result, of perhaps a million rows,
// and gives no totals. So the page asks its question again, after any change: the server cannot tell which ones matched.

import type { Collection } from "pope-wasm";
import { faultOf, post } from "./port.js";

let followed: { collection: Collection; controller: AbortController } | undefined;

export function follow(collection: Collection): void {
  if (followed?.collection === collection && !followed.controller.signal.aborted) return;
  unfollow();
  if (collection.access === "write-only") return;
  followed = { collection, controller: new AbortController() };
  void report(collection, followed.controller);
}

export function unfollow(): void {
  followed?.controller.abort();
}

async function report(collection: Collection, controller: AbortController): Promise<void> {
  const { signal } = controller;
  try {
    for await (const _ of collection.changes({ signal })) post({ news: { collection: collection.name } });
  } catch (error) {
    if (!signal.aborted) post({ news: { collection: collection.name, ended: faultOf(error) } });
    controller.abort();
  }
}
