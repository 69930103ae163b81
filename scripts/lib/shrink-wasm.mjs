// Edits that make the module smaller once wasm-opt and gzip have run. None changes what it does.

import { ScriptError } from "./process.mjs";

/** The standard library's ways into a panic, none of which returns. */
const PANICS = new RegExp(
  "^(core|alloc)(\\[\\w+\\])?::(panicking::|cell::panic_|option::(unwrap|expect)_failed|result::unwrap_failed" +
    "|slice::index::slice_index_fail|slice::copy_from_slice_impl::len_mismatch_fail|str::slice_error_fail" +
    "|raw_vec::(handle_error|capacity_overflow)|alloc::handle_alloc_error)",
);

/** The folders of a source file that a panic would have named. The file's name may share its bytes with a message. */
const SOURCE_FOLDERS = /(?<=\0)[\w./+-]*\/(?=\w+\.rs\0)/g;

const HEADER_BYTES = 8;
const CUSTOM_SECTION = 0;
const CODE_SECTION = 10;
const DATA_SECTION = 11;
const FUNCTION_NAMES = 1;
const UNREACHABLE = 0x00;

/**
 * Gives the module for `wasm-opt --reorder-functions-by-name`.
 * @param {Uint8Array<ArrayBuffer>} wasm A module with the names that wasm-bindgen leaves in it. It is overwritten.
 */
export function prepare(wasm) {
  const module = new WebAssembly.Module(wasm);
  const imported = WebAssembly.Module.imports(module).filter(({ kind }) => kind === "function").length;
  const [nameSection] = WebAssembly.Module.customSections(module, "name");
  if (nameSection === undefined) throw new ScriptError("the wasm module has no function names");

  const code = section(new Reader(wasm.subarray(HEADER_BYTES)), CODE_SECTION);
  const bodies = Array.from({ length: code.number() }, () => code.block());
  const names = section(new Reader(new Uint8Array(nameSection)), FUNCTION_NAMES);
  // On this target a panic prints nothing and traps. Trapping at once lets wasm-opt drop the code that prepares the
  // message, at every place that can panic. Only nightly Rust has a flag for this.
  for (let left = names.number(); left > 0; left--) {
    const body = bodies[names.number() - imported];
    // A first byte of 0 declares no locals, and the last byte is the body's `end`.
    if (PANICS.test(new TextDecoder().decode(names.block()))) body.fill(UNREACHABLE, 0, -1);
  }
  const data = section(new Reader(wasm.subarray(HEADER_BYTES)), DATA_SECTION).bytes;
  for (const { index, 0: folders } of Buffer.from(data).toString("latin1").matchAll(SOURCE_FOLDERS)) {
    data.fill("/".charCodeAt(0), index, index + folders.length);
  }

  const ranks = similarOrder(bodies);
  const renamed = bodies.flatMap((_, index) => [...leb(imported + index), ...text(String(1e6 + ranks.indexOf(index)))]);
  const subsection = [FUNCTION_NAMES, ...sized([...leb(bodies.length), ...renamed])];
  return Buffer.concat([
    ...withoutNames(wasm),
    Buffer.from([CUSTOM_SECTION, ...sized([...text("name"), ...subsection])]),
  ]);
}

/**
 * gzip sees only 32 kB back, so each function should follow those that it most resembles.
 * @param {Uint8Array[]} bodies
 */
function similarOrder(bodies) {
  /** @type {Map<number, number[]>} The functions that hold each run of six bytes. */
  const holders = new Map();
  const runs = bodies.map((body, index) => {
    const bytes = Buffer.from(body);
    const own = new Set(Array.from(bytes.subarray(5), (_, at) => bytes.readUIntLE(at, 6)));
    for (const run of own) if (holders.get(run)?.push(index) === undefined) holders.set(run, [index]);
    return own;
  });
  const left = new Set(bodies.keys());
  const scores = new Float64Array(bodies.length);
  const likeness = (/** @type {number} */ index) => scores[index] / (runs[index].size + 20);
  return bodies.map(() => {
    const next = [...left].reduce((best, index) => (likeness(index) > likeness(best) ? index : best));
    left.delete(next);
    for (const index of left) scores[index] /= 1 + bodies[next].length / 3000;
    for (const run of runs[next]) {
      const sharing = holders.get(run) ?? [];
      // A run that is everywhere says nothing.
      if (sharing.length < 200) for (const index of sharing) scores[index] += 1 / sharing.length;
    }
    return next;
  });
}

/** @param {Uint8Array} wasm */
function* withoutNames(wasm) {
  yield wasm.subarray(0, HEADER_BYTES);
  for (const sections = new Reader(wasm.subarray(HEADER_BYTES)); sections.at < sections.bytes.length;) {
    const [start, id, content] = [sections.at, sections.number(), sections.block()];
    const isNames = id === CUSTOM_SECTION && new TextDecoder().decode(new Reader(content).block()) === "name";
    if (!isNames) yield sections.bytes.subarray(start, sections.at);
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

/** @type {(value: number) => number[]} */
const leb = (value) => (value < 0x80 ? [value] : [0x80 | (value & 0x7f), ...leb(value >>> 7)]);
const sized = (/** @type {number[]} */ bytes) => [...leb(bytes.length), ...bytes];
const text = (/** @type {string} */ string) => sized([...Buffer.from(string)]);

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
