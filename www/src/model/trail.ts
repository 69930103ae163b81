// The browser's history of views. A view has bounds and searches in it, and the browser stores and syncs its addresses,
// so each is sealed.

import { randomId } from "../random.js";
import type { View } from "./view.js";

/** Null is the import view. */
export type Place = View | null;

const PREFIX = "#view=";
const IV_BYTES = 12;
/** So that an address does not show the length of a bound. */
const PADDED_BYTES = 512;

export class Trail {
  readonly #key: CryptoKey | undefined;
  /** Without a key, an address only names a place that is kept here, until a reload. */
  readonly #kept = new Map<string, Place>();
  readonly #ended = new AbortController();
  #writing = Promise.resolve();

  constructor(key: CryptoKey | undefined, onMove: (place: Place) => void) {
    this.#key = key;
    const follow = () => void this.current().then((place) => place !== undefined && onMove(place));
    addEventListener("popstate", follow, { signal: this.#ended.signal });
  }

  /** Undefined if the address has no view, or one that another key sealed. */
  async current(): Promise<Place | undefined> {
    const text = location.hash.slice(PREFIX.length);
    if (!location.hash.startsWith(PREFIX)) return undefined;
    return this.#key ? unseal(text, this.#key).catch(() => undefined) : this.#kept.get(text);
  }

  record(place: Place, how: "pushState" | "replaceState"): void {
    const write = async () => {
      const text = this.#key ? await seal(place, this.#key) : randomId();
      if (!this.#key) this.#kept.set(text, place);
      if (!this.#ended.signal.aborted) history[how](null, "", PREFIX + text);
    };
    // Browsers refuse entries that come very quickly, and the view works without its own.
    this.#writing = this.#writing.then(write).catch(() => undefined);
  }

  close(): void {
    this.#ended.abort();
    history.replaceState(null, "", location.pathname + location.search);
  }
}

async function seal(place: Place, key: CryptoKey): Promise<string> {
  const json = new TextEncoder().encode(JSON.stringify(place));
  const padded = new Uint8Array(Math.ceil(json.length / PADDED_BYTES) * PADDED_BYTES).fill(" ".charCodeAt(0));
  padded.set(json);
  const iv = crypto.getRandomValues(new Uint8Array(IV_BYTES));
  const sealed = new Uint8Array(await crypto.subtle.encrypt({ name: "AES-GCM", iv }, key, padded));
  return btoa(Array.from([...iv, ...sealed], (byte) => String.fromCharCode(byte)).join(""));
}

async function unseal(text: string, key: CryptoKey): Promise<Place> {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const json = await crypto.subtle.decrypt(
    { name: "AES-GCM", iv: bytes.slice(0, IV_BYTES) },
    key,
    bytes.slice(IV_BYTES),
  );
  return JSON.parse(new TextDecoder().decode(json)) as Place;
}
