// The part of the unlock form that asks for a secret.

import { signal } from "@preact/signals";
import { Client } from "../client.js";
import { downloadKey, lastKind } from "../device.js";
import type { Secret } from "../protocol.js";
import type { TaskOptions } from "./task.js";

const LEAST_PASSPHRASE = 12;
/** A key's text is far shorter, so a larger file is some other file. */
const MOST_KEY_BYTES = 4096;

export class SecretForm {
  readonly method = signal<"new" | "key" | "passphrase">(
    (["key", "passphrase"] as const).find((kind) => kind === lastKind.get()) ?? "new",
  );
  readonly made = signal("");
  readonly pasted = signal("");
  readonly file = signal<File>();
  readonly passphrase = signal("");
  readonly repeated = signal("");
  readonly remembering = signal(false);
  readonly underPasskey = signal(false);
  /** Set when the secret has opened nothing: how many collections it was tried on. */
  readonly tried = signal<number>();

  get verb(): string {
    if (this.method.value === "new")
      return this.made.value ? "I have saved it. Continue" : "Make a key and download it";
    if (this.tried.value === undefined) return "Unlock";
    return this.method.value === "key" ? "Use this key anyway" : "Use as a new passphrase";
  }

  startOver(): void {
    this.tried.value = undefined;
    this.repeated.value = "";
  }

  saveKey(): void {
    downloadKey("pope.key", this.made.value);
  }

  /** The secret and how to use it. Undefined when a new key has just been made, which the user must save first. */
  async take(options: TaskOptions) {
    const check = this.method.value !== "new" && this.tried.value === undefined;
    const secret = await this.#secret(options);
    return secret && { secret, check, remembering: this.remembering.value, underPasskey: this.underPasskey.value };
  }

  async #secret(options: TaskOptions): Promise<Secret | undefined> {
    if (this.method.value === "passphrase") {
      const [passphrase, isNew] = [this.passphrase.value, this.tried.value !== undefined];
      if (isNew && this.repeated.value !== passphrase) throw new Error("The two passphrases differ.");
      if (isNew && [...passphrase].length < LEAST_PASSPHRASE) {
        throw new Error(`A new passphrase needs at least ${LEAST_PASSPHRASE} characters.`);
      }
      return { passphrase };
    }
    if (this.method.value === "key") {
      const file = this.file.value;
      if (file && file.size > MOST_KEY_BYTES) throw new Error("That file is too large to be a key file.");
      return { key: (file ? await file.text() : this.pasted.value).trim() };
    }
    if (this.made.value) return { key: this.made.value };
    const client = new Client();
    this.made.value = await client.call("makeKey", null, options).finally(() => client.close());
    this.saveKey();
    return undefined;
  }
}
