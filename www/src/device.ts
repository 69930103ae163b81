// What the page keeps on this device, and what it hands to the user as files.

import { createStore, del, get, set } from "idb-keyval";
import type { Secret, Server } from "./protocol.js";

const DEVICE_ENTRY = "remembered";
const store = createStore("pope", "device");

export interface Remembered extends Server {
  secret: Secret;
}

interface Wrapped {
  wrapper: CryptoKey;
  iv: Uint8Array<ArrayBuffer>;
  sealed: ArrayBuffer;
}

/** WebCrypto exists only on https: and on loopback. */
export const canRemember = isSecureContext;

/** Moves `#token=…` and `#server=…` from the address bar to this tab's storage. */
export function takeLink(): Server | undefined {
  const link = new URLSearchParams(location.hash.slice(1));
  if (!link.has("token") && !link.has("server")) return undefined;
  history.replaceState(null, "", location.pathname + location.search);
  // Never mixed with what was kept: a link must not be able to send an earlier token to a server of its choice.
  const server = { url: link.get("server") ?? ownServer(), token: link.get("token") ?? "" };
  keepInTab(server);
  return server;
}

/** Behind a proxy, the server has the same path prefix as this page. */
export function ownServer(): string {
  const folder = new URL(".", location.href).pathname;
  return `${location.protocol === "https:" ? "wss" : "ws"}://${location.host}${folder === "/" ? "" : folder}`;
}

/** Where storage is blocked, nothing is kept, and the page asks again. */
function entry(storage: () => Storage, name: string) {
  return {
    get(): string | undefined {
      try {
        return storage().getItem(name) ?? undefined;
      } catch {
        return undefined;
      }
    },
    /** Gives whether it was kept. */
    set(text: string | undefined): boolean {
      try {
        if (text === undefined) storage().removeItem(name);
        else storage().setItem(name, text);
        return true;
      } catch {
        return false;
      }
    },
  };
}

const tabServer = entry(() => sessionStorage, "pope.server");
export const viewLock = entry(() => sessionStorage, "pope.view-lock");
/** So that someone who comes back is asked for their secret, and is not offered a new key first. */
export const lastKind = entry(() => localStorage, "pope.unlocked-with");
/** The key, as text that only its passkey opens. */
export const passkeyText = entry(() => localStorage, "pope.passkey");

export function keepInTab({ url, token }: Server): void {
  tabServer.set(JSON.stringify({ url, token }));
}

export function keptInTab(): Server | undefined {
  try {
    return (JSON.parse(tabServer.get() ?? "null") as Server | null) ?? undefined;
  } catch {
    return undefined;
  }
}

export async function remember(remembered: Remembered): Promise<void> {
  const wrapper = await crypto.subtle.generateKey({ name: "AES-GCM", length: 256 }, false, ["encrypt", "decrypt"]);
  const iv = crypto.getRandomValues(new Uint8Array(12));
  const plain = new TextEncoder().encode(JSON.stringify(remembered));
  const sealed = await crypto.subtle.encrypt({ name: "AES-GCM", iv }, wrapper, plain);
  await set(DEVICE_ENTRY, { wrapper, iv, sealed } satisfies Wrapped, store);
}

/** Undefined also where storage is blocked or damaged. */
export async function recall(): Promise<Remembered | undefined> {
  try {
    const wrapped = await get<Wrapped>(DEVICE_ENTRY, store);
    if (wrapped === undefined) return undefined;
    const plain = await crypto.subtle.decrypt({ name: "AES-GCM", iv: wrapped.iv }, wrapped.wrapper, wrapped.sealed);
    return JSON.parse(new TextDecoder().decode(plain)) as Remembered;
  } catch {
    return undefined;
  }
}

export async function forget(): Promise<void> {
  if (await recall()) await del(DEVICE_ENTRY, store);
}

const downloads = new Set<string>();

export function download(name: string, content: Blob): void {
  const href = URL.createObjectURL(content);
  downloads.add(href);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => release(href), 60_000);
}

export function downloadKey(name: string, key: string): void {
  download(name, new Blob([`${key}\n`], { type: "application/octet-stream" }));
}

/** A download's address keeps its plaintext alive. */
export function releaseDownloads(): void {
  downloads.forEach(release);
}

function release(href: string): void {
  URL.revokeObjectURL(href);
  downloads.delete(href);
}
