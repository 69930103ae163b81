// Loading the WebAssembly module: it is compiled when it is first needed, and started again after a crash.
//
// `generated/pope_wasm.js` has only types. Rust's classes and functions belong to an instance: use `current().native`.

import { kindOf } from "./check.js";
import { PopeError } from "./errors.js";
import { wasmBytes } from "./generated/inline.js";
import { Instance } from "./instance.js";

let compiled: WebAssembly.Module | undefined;
let instance: Instance | undefined;
let loading: Promise<void> | undefined;

/** The instance that was started last. It may have crashed since, and then its calls throw. */
export function current(): Instance {
  if (instance === undefined) throw new Error("the WebAssembly module was used before it was loaded");
  return instance;
}

/** Makes sure that there is a live instance. `source` is the `wasm` option, which counts only for the first. */
export async function load(source: unknown): Promise<void> {
  if (instance?.crashed === false) return;
  return (loading ??= start(source).finally(() => (loading = undefined)));
}

async function start(source: unknown): Promise<void> {
  try {
    const module = compiled ?? (await compile(source === undefined ? wasmBytes() : await Promise.resolve(source)));
    instance = await Instance.start(module);
    compiled = module;
  } catch (cause) {
    if (compiled !== undefined) throw new PopeError("CRASHED", "cannot start pope-wasm again after a crash", { cause });
    if (source !== undefined) {
      const message =
        "cannot load the wasm option: it must be this version's pope-wasm/pope.wasm, and be allowed to run";
      throw new PopeError("INVALID_VALUE", message, { cause });
    }
    const message = "cannot compile WebAssembly here: it needs SIMD, and 'wasm-unsafe-eval' in a page's script-src";
    throw new PopeError("UNSUPPORTED_VERSION", message, { cause });
  }
}

async function compile(source: unknown): Promise<WebAssembly.Module> {
  switch (kindOf(source)) {
    case "WebAssembly.Module":
      return source as WebAssembly.Module;
    case "String":
    case "URL":
    case "Request":
      return compileResponse(await fetch(source as RequestInfo));
    case "Response":
      return compileResponse(source as Response);
    default:
      return WebAssembly.compile(source as BufferSource);
  }
}

async function compileResponse(response: Response): Promise<WebAssembly.Module> {
  if (!response.ok) throw new Error(`fetching it gave status ${response.status}`);
  // Streaming is faster, and lets a browser cache the compiled code, but it insists on the media type.
  const streams = "compileStreaming" in WebAssembly && response.headers.get("content-type") === "application/wasm";
  return streams ? WebAssembly.compileStreaming(response) : WebAssembly.compile(await response.arrayBuffer());
}
