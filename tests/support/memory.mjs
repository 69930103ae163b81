// Watches the package's WebAssembly memory from outside. Import this before the package's first call.
// It sees the copy inside the package, and not one given by the `wasm` option.

/** @type {WebAssembly.Memory | undefined} */
let memory;

WebAssembly.Instance = new Proxy(WebAssembly.Instance, {
  /** @param {[WebAssembly.Module, WebAssembly.Imports]} args */
  construct(Instance, args) {
    const instance = new Instance(...args);
    if ("setErrorFactory" in instance.exports) memory = /** @type {WebAssembly.Memory} */ (instance.exports.memory);
    return instance;
  },
});

/** WebAssembly memory never shrinks, so this is also its peak. */
export function wasmMemoryBytes() {
  if (memory === undefined) throw new Error("the package has not loaded its WebAssembly since memory.mjs was imported");
  return memory.buffer.byteLength;
}
