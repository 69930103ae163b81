// The key under a passkey. WebAuthn does not work in a worker, so here the page itself loads the client, when asked.

import { passkeyText } from "./device.js";

/** WebAuthn takes no IP address as a site. */
export const canUsePasskey =
  isSecureContext && "PublicKeyCredential" in globalThis && !/^[\d.]+$|^\[/.test(location.hostname);

export async function keepUnderPasskey(key: string, signal: AbortSignal): Promise<void> {
  const [{ Key }, { lockWithPasskey }] = await Promise.all([import("pope-wasm"), import("pope-wasm/passkey")]);
  const text = await lockWithPasskey(await Key.parse(key), { name: "POPE dashboard", signal });
  if (!passkeyText.set(text)) throw new Error("this browser blocks the site's storage, which a passkey needs");
}

export async function openWithPasskey(text: string, signal: AbortSignal): Promise<string> {
  const { unlockWithPasskey } = await import("pope-wasm/passkey");
  return (await unlockWithPasskey(text, { signal })).export();
}
