// The one instance of the WebAssembly module, compiled when it is first needed.

import { type ErrorCode, PopeError } from "./errors.js";
import { wasmBytes } from "./generated/inline.js";
import init, { type InitInput, initSync, setErrorFactory } from "./generated/pope_wasm.js";

let loading: Promise<void> | undefined;

export function load(source: unknown): Promise<void> {
  return (loading ??= instantiate(source).catch((cause: unknown) => {
    loading = undefined;
    if (source !== undefined) {
      const message =
        "cannot load the wasm option: it must be this version's pope-wasm/pope.wasm, and be allowed to run";
      throw new PopeError("INVALID_VALUE", message, { cause });
    }
    const message = "cannot compile WebAssembly here: it needs SIMD, and 'wasm-unsafe-eval' in a page's script-src";
    throw new PopeError("UNSUPPORTED_VERSION", message, { cause });
  }));
}

async function instantiate(source: unknown): Promise<void> {
  if (source === undefined) await instantiateInline();
  else await init({ module_or_path: await (source as Promise<InitInput>) });
  setErrorFactory((code: ErrorCode, message: string, stored?: number) => new PopeError(code, message, { stored }));
}

async function instantiateInline(): Promise<void> {
  const module = await WebAssembly.compile(wasmBytes());
  try {
    // `init` looks at `Response`, which makes Node load the whole of `fetch`.
    initSync({ module });
  } catch {
    // Older versions of Chrome instantiate only tiny modules synchronously.
    await init({ module_or_path: module });
  }
}
