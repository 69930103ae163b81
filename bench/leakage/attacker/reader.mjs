// The encodings of frames and stored records, from docs/protocol.md.

/** A sealed label of a numeric field, which is the only index of the benchmark's collections. */
export const LABEL_BYTES = 32;

/** Reads from the front of some bytes, and throws a `RangeError` at their end. */
export class Reader {
  /** @param {Buffer} source */
  constructor(source) {
    this.source = source;
    this.at = 0;
  }

  byte() {
    return this.source.readUInt8(this.at++);
  }

  /** A varint. It is exact up to 2⁵³. */
  number() {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  /** A varint of all 64 bits. */
  id() {
    for (let value = 0n, shift = 0n; ; shift += 7n) {
      const byte = this.byte();
      value |= BigInt(byte & 127) << shift;
      if (byte < 128) return value;
    }
  }

  /** @param {number} length By default, a varint gives it. */
  bytes(length = this.number()) {
    if (!(this.at + length <= this.source.length)) throw new RangeError("a byte string is cut short");
    return this.source.subarray(this.at, (this.at += length));
  }

  /**
   * A list. An optional value is a list of at most one.
   * @template T
   * @param {() => T} item
   */
  list(item) {
    const items = [];
    for (let left = this.number(); left > 0; left--) items.push(item());
    return items;
  }

  /**
   * A byte string that is full of items.
   * @template T
   * @param {(inner: Reader) => T} item
   */
  packed(item) {
    const inner = new Reader(this.bytes());
    const items = [];
    while (inner.at < inner.source.length) items.push(item(inner));
    return items;
  }

  positions() {
    let position = 0;
    return this.packed((inner) => {
      const zigzag = inner.number();
      return (position += zigzag % 2 ? -(zigzag + 1) / 2 : zigzag / 2);
    });
  }

  /** @param {number} [length] */
  labels(length) {
    const bytes = this.bytes(length);
    return Array.from({ length: bytes.length / LABEL_BYTES }, (_, at) => labelAt(bytes, at * LABEL_BYTES));
  }
}

/**
 * A sealed label as a string. It is the name by which the attacker knows a row.
 * @param {Buffer} bytes
 * @param {number} at
 */
export function labelAt(bytes, at) {
  return bytes.toString("latin1", at, at + LABEL_BYTES);
}
