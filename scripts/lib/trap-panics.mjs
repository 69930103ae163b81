// On this target a panic prints nothing and traps. Making it trap at once lets wasm-opt drop the code that prepares
// its message at every place that can panic. Only nightly Rust has a flag for this.

import { ScriptError } from "./process.mjs";

/** The standard library's ways into a panic, none of which returns. */
const PANICS = new RegExp(
  "^(core|alloc)(\\[\\w+\\])?::(panicking::|cell::panic_|option::(unwrap|expect)_failed|result::unwrap_failed" +
    "|slice::index::slice_index_fail|slice::copy_from_slice_impl::len_mismatch_fail|str::slice_error_fail" +
    "|raw_vec::(handle_error|capacity_overflow)|alloc::handle_alloc_error)",
);

const CODE_SECTION = 10;
const FUNCTION_NAMES = 1;
const UNREACHABLE = 0x00;

/**
 * Overwrites the body of each of those functions with `unreachable`, in place.
 * @param {Uint8Array<ArrayBuffer>} wasm A module with the names that wasm-bindgen leaves in it.
 */
export function trapPanics(wasm) {
  const module = new WebAssembly.Module(wasm);
  const imported = WebAssembly.Module.imports(module).filter(({ kind }) => kind === "function").length;
  const [names] = WebAssembly.Module.customSections(module, "name");
  if (names === undefined) throw new ScriptError("the wasm module has no function names");

  const code = section(new Reader(wasm.subarray(8)), CODE_SECTION);
  const bodies = Array.from({ length: code.number() }, () => code.block());
  const functions = section(new Reader(new Uint8Array(names)), FUNCTION_NAMES);
  for (let left = functions.number(); left > 0; left--) {
    const body = bodies[functions.number() - imported];
    // A first byte of 0 declares no locals, and the last byte is the body's `end`.
    if (PANICS.test(new TextDecoder().decode(functions.block()))) body.fill(UNREACHABLE, 0, -1);
  }
}

/**
 * @param {Reader} sections
 * @param {number} id
 */
function section(sections, id) {
  while (sections.number() !== id) sections.block();
  return new Reader(sections.block());
}

class Reader {
  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.bytes = bytes;
    this.at = 0;
  }

  /** An unsigned LEB128. */
  number() {
    for (let value = 0, scale = 1; this.at < this.bytes.length; scale *= 128) {
      const byte = this.bytes[this.at++];
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    throw new ScriptError("the wasm module lacks a section");
  }

  /** A length, and then a view of that many bytes. */
  block() {
    const length = this.number();
    return this.bytes.subarray(this.at, (this.at += length));
  }
}
