// Watches the package's WebAssembly memory from outside. Import this before the package's first call.

/** @type {WebAssembly.Memory | undefined} */
let memory;

WebAssembly.instantiate = new Proxy(WebAssembly.instantiate, {
  /** @param {[BufferSource, WebAssembly.Imports]} args */
  async apply(instantiate, _, args) {
    const result = await instantiate(...args);
    const { exports } = result instanceof WebAssembly.Instance ? result : result.instance;
    if ("setErrorFactory" in exports) memory = /** @type {WebAssembly.Memory} */ (exports.memory);
    return result;
  },
});

/** WebAssembly memory never shrinks, so this is also its peak. */
export function wasmMemoryBytes() {
  if (memory === undefined) throw new Error("the package has not loaded its WebAssembly since memory.mjs was imported");
  return memory.buffer.byteLength;
}
