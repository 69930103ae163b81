// The function types of a WebAssembly module, which the JavaScript API does not show.

const HEADER_BYTES = 8;
const TYPE_SECTION = 1;
const FUNCTION_TYPE = 0x60;
/** i32, i64, f32, f64 and v128. Every other value type is a reference. */
const NUMBERS = [0x7f, 0x7e, 0x7d, 0x7c, 0x7b];

/** A control for checks and tests: `(func (export "run") (result externref) (call $m.f))`, where `m.f` is an import. */
export const RETURNS_EXTERNREF = Buffer.from(
  "0061736d01000000 0105016000016f 020701016d01660000 03020100 0707010372756e0001 0a0601040010000b".replaceAll(" ", ""),
  "hex",
);

/**
 * How many function types have a parameter or a result that is no number.
 * @param {Uint8Array} wasm A valid module.
 */
export function signaturesWithReferences(wasm) {
  let at = HEADER_BYTES;
  const unsigned = () => {
    let value = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = wasm[at++];
      value += (byte & 0x7f) * 2 ** shift;
      if (byte < 0x80) return value;
    }
  };
  const valueTypes = () => Array.from({ length: unsigned() }, () => wasm[at++]);

  while (at < wasm.length) {
    const [id, size] = [wasm[at++], unsigned()];
    if (id === TYPE_SECTION) {
      const types = Array.from({ length: unsigned() }, () =>
        wasm[at++] === FUNCTION_TYPE ? [...valueTypes(), ...valueTypes()] : [NaN],
      );
      return types.filter((values) => values.some((value) => !NUMBERS.includes(value))).length;
    }
    at += size;
  }
  return 0;
}
