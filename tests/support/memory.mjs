// Watches the package's WebAssembly memory from outside. Import this before the package's first call.

/** @type {WebAssembly.Memory | undefined} */
let memory;

WebAssembly.instantiate = new Proxy(WebAssembly.instantiate, {
  /** @param {[WebAssembly.Module, WebAssembly.Imports]} args */
  async apply(instantiate, _, args) {
    const instance = await instantiate(...args);
    if (instance.exports?.setErrorFactory) memory = /** @type {WebAssembly.Memory} */ (instance.exports.memory);
    return instance;
  },
});

/** WebAssembly memory never shrinks, so this is also its peak. */
export function wasmMemoryBytes() {
  if (memory === undefined) throw new Error("the package has not loaded its WebAssembly since memory.mjs was imported");
  return memory.buffer.byteLength;
}
