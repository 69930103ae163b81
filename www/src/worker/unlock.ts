// From a secret to a connection.

import { connect, Key, type Status } from "pope-wasm";
import type { Secret, Unlocked } from "../protocol.js";
import { type Call, type Handlers, ignoring, post } from "./port.js";
import { begin, database, open } from "./session.js";

const onStatus = (status: Status) => post({ status });

export const unlocking: Handlers<"makeKey" | "unlock" | "startTrial"> = {
  makeKey: async () => (await Key.generate()).export(),

  async unlock({ url, token, secret, check, only, viewLock }, call) {
    const given = "key" in secret ? { key: await Key.parse(secret.key) } : secret;
    begin(await connect(url, { ...given, token: token || undefined, onStatus, signal: call.signal }));
    const collections = only === undefined ? await database().collections(call) : [only];
    const opened = check ? await firstThatOpens(collections, call) : undefined;
    return { collections, opened, ...(await viewKeyOf(secret, viewLock)) };
  },

  async startTrial() {
    const { memoryServer } = await import("pope-wasm/memory");
    begin(await (await memoryServer()).connect({ key: await Key.generate(), onStatus }));
    return { collections: [], opened: undefined, viewKey: undefined, viewLock: undefined };
  },
};

/** A secret can be checked only against a collection, and one server may hold collections under many. */
async function firstThatOpens(names: string[], call: Call): Promise<string | undefined> {
  for (const [done, name] of names.entries()) {
    call.onProgress({ phase: "unlock", done, total: names.length });
    if (await open(name, call).catch(ignoring("WRONG_KEY", "NOT_FOUND"))) return name;
  }
  return undefined;
}

/** A key that came straight from a passphrase would let whoever sees an address test guesses at it. */
async function viewKeyOf(secret: Secret, viewLock?: string): Promise<Pick<Unlocked, "viewKey" | "viewLock">> {
  if (!isSecureContext) return { viewKey: undefined, viewLock: undefined };
  if ("key" in secret) return { viewKey: await derive(await Key.parse(secret.key)), viewLock: undefined };
  const earlier = viewLock && (await Key.unlock(viewLock, secret.passphrase).catch(ignoring("WRONG_KEY")));
  if (earlier) return { viewKey: await derive(earlier), viewLock };
  const key = await Key.generate();
  return { viewKey: await derive(key), viewLock: await key.lock(secret.passphrase) };
}

async function derive(key: Key): Promise<CryptoKey> {
  const [material, info] = [key.export(), "pope dashboard views"].map((text) => new TextEncoder().encode(text));
  return crypto.subtle.deriveKey(
    { name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info },
    await crypto.subtle.importKey("raw", material, "HKDF", false, ["deriveKey"]),
    { name: "AES-GCM", length: 256 },
    false,
    ["encrypt", "decrypt"],
  );
}
