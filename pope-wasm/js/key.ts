import { only, type Plain, text } from "./check.js";
import { invalid } from "./errors.js";
import { Secret } from "./generated/pope_wasm.js";
import type { WasmOptions } from "./types.js";
import { load } from "./wasm.js";

/** The bytes stay inside WebAssembly, where no logger or serializer reaches them. */
const secrets = new WeakMap<object, Secret>();

/** A master key. It opens every collection that was created with it, and nothing can replace a lost one. */
export class Key {
  /** Keeps other objects with an `export` method from passing for a key. */
  declare private readonly brand: never;

  private constructor(secret: unknown) {
    if (!(secret instanceof Secret)) throw invalid("make a key with Key.generate() or Key.parse(text)");
    secrets.set(this, secret);
  }

  /** A new random key. */
  static async generate(options: WasmOptions = {}): Promise<Key> {
    await load(only(options, "the options", ["wasm"]).wasm);
    return new Key(Secret.generate());
  }

  /** Reads what `export` gave. A mistyped key fails its checksum with `WRONG_KEY`. */
  static async parse(exported: string, options: WasmOptions = {}): Promise<Key> {
    text(exported, "a key's text");
    await load(only(options, "the options", ["wasm"]).wasm);
    return new Key(Secret.parse(exported));
  }

  /** The key as text. Whoever has it can read the data. */
  export(): string {
    return secretOf(this).toText();
  }
}

function secretOf(key: unknown): Secret {
  const secret = secrets.get(key as object);
  if (secret === undefined) throw invalid("key must be a Key; read one from its text with await Key.parse(text)");
  return secret;
}

/**
 * Checks the `key` and `passphrase` options. What it gives makes a handle, once the module is loaded.
 * @internal
 */
export function checkSecret({ key, passphrase }: Plain): (() => Secret) | undefined {
  if (key !== undefined && passphrase !== undefined) throw invalid("give a key or a passphrase, not both");
  if (key !== undefined) {
    const secret = secretOf(key);
    return () => secret.duplicate();
  }
  if (passphrase === undefined) return undefined;
  const normal = text(passphrase, "passphrase").normalize("NFC");
  return () => Secret.passphrase(normal);
}
