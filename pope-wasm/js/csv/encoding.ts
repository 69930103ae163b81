import { unreadable } from "./problems.js";
import { type Bytes, readBlocks, readBytes, type Watcher } from "./source.js";
import type { Choice, Source } from "./types.js";

/** The file's bytes are not valid in the encoding that was tried. */
export class DecodingFailure extends Error {}

const NOT_TEXT: [RegExp, string][] = [
  [/^504b0304/, "an Excel workbook or a zip archive. Save the sheet as CSV, or unpack the archive"],
  [/^d0cf11e0/, "an Excel workbook. Save the sheet as CSV"],
  [/^1f8b/, "compressed with gzip. Unpack it first"],
  [/^5041523115/, "a Parquet file. Convert it to CSV or JSON Lines"],
  [/^255044462d/, "a PDF. Export the data as CSV"],
  [/^(fffe0000|0000feff)/, "in UTF-32. Save it as UTF-8"],
];

const MARKS: [RegExp, string][] = [
  [/^efbbbf/, "utf-8"],
  [/^fffe/, "utf-16le"],
  [/^feff/, "utf-16be"],
];

/** Bytes 0x80 to 0x9F of Windows-1252, which some versions of Node decode as Latin-1. */
const WINDOWS_1252 = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";

/** The encoding that the file's first bytes show, or else the one asked for, or else UTF-8. */
export async function sniffEncoding(source: Source, asked: string | undefined): Promise<string> {
  const head = await readBytes(source, 0, 1024);
  const magic = Array.from(head.subarray(0, 8), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const foreign = NOT_TEXT.find(([pattern]) => pattern.test(magic));
  if (foreign) throw unreadable(`The file is ${foreign[1]}.`);
  if (asked !== undefined) return canonicalEncoding(asked);
  const marked = MARKS.find(([pattern]) => pattern.test(magic));
  if (marked) return marked[1];

  // Delimiters, digits and line ends each put a zero byte on the same side in UTF-16.
  const zeros = (side: number) => head.filter((byte, at) => byte === 0 && at % 2 === side).length;
  const [even, odd] = [zeros(0), zeros(1)];
  if (Math.max(even, odd) > head.length / 16 + 4 * Math.min(even, odd)) return odd > even ? "utf-16le" : "utf-16be";
  return "utf-8";
}

function canonicalEncoding(label: string): string {
  try {
    return new TextDecoder(label).encoding;
  } catch {
    throw unreadable(`"${label}" is not a known encoding. Try utf-8, utf-16le, windows-1252 or shift_jis.`);
  }
}

/** The file's text in pieces, without its byte-order mark. */
export async function* readText(source: Source, encoding: string, watcher?: Watcher): AsyncGenerator<string> {
  const decode = decoderFor(encoding);
  let offset = 0;
  for await (const block of readBlocks(source, watcher)) {
    let text: string;
    try {
      text = decode(block, offset + block.length >= source.size);
    } catch (cause) {
      throw new DecodingFailure(`The file is not valid ${encoding}.`, { cause });
    }
    yield offset === 0 ? text.replace(/^\uFEFF+/, "") : text;
    offset += block.length;
  }
}

function decoderFor(encoding: string): (block: Bytes, last: boolean) => string {
  const decoder = new TextDecoder(encoding, { fatal: true, ignoreBOM: true });
  if (encoding === "windows-1252") {
    return (block) => decoder.decode(block).replace(/[\x80-\x9f]/g, (c) => WINDOWS_1252.charAt(c.charCodeAt(0) - 0x80));
  }
  if (encoding !== "utf-8") return (block, last) => decoder.decode(block, { stream: !last });

  // Decoding whole characters is several times faster in Node than the decoder's own streaming.
  let held: number[] = [];
  return (block, last) => {
    let bytes = block;
    if (held.length > 0) {
      bytes = new Uint8Array(held.length + block.length);
      bytes.set(held);
      bytes.set(block, held.length);
    }
    let end = bytes.length;
    if (!last) {
      while (end > bytes.length - 3 && (bytes[end - 1] ?? 0) >> 6 === 0b10) end--;
      if ((bytes[end - 1] ?? 0) >= 0xc0) end--;
    }
    held = [...bytes.subarray(end)];
    return decoder.decode(bytes.subarray(0, end));
  };
}

/**
 * For a file that is not UTF-8. Any bytes are valid Windows-1252, so this accepts it only where they
 * look like Western text: single accented letters among ASCII ones, and next to no UTF-8.
 */
export async function requireWestern(source: Source, signal: AbortSignal | undefined): Promise<void> {
  let [line, firstBadLine, previous] = [1, 0, 0];
  let [characters, strays, crowded] = [0, 0, 0];
  let [owed, pending, run] = [0, 0, 0];
  const stray = (bytes: number) => {
    strays += bytes;
    firstBadLine ||= line;
  };
  for await (const block of readBlocks(source, { signal })) {
    for (const byte of block) {
      run = byte >= 0x80 ? run + 1 : 0;
      if (run >= 3) crowded++;
      if (owed > 0 && byte >> 6 === 0b10) {
        pending++;
        if (--owed === 0) characters++;
      } else {
        if (owed > 0) stray(pending);
        pending = 1;
        owed = byte < 0xc2 || byte > 0xf4 ? 0 : Math.clz32(~byte << 24) - 1;
        if (byte >= 0x80 && owed === 0) stray(1);
      }
      if (byte === 0x0d || (byte === 0x0a && previous !== 0x0d)) line++;
      previous = byte;
    }
  }
  if (owed > 0) stray(pending);
  if (characters * 50 < strays && crowded * 8 < strays) return;

  const choices = Object.entries({
    "Western European": "windows-1252",
    Cyrillic: "windows-1251",
    Japanese: "shift_jis",
    "Simplified Chinese": "gbk",
    Korean: "euc-kr",
  }).map(([label, encoding]): Choice => ({ label, options: { encoding } }));
  const where = `Line ${firstBadLine || line} is not valid UTF-8`;
  throw unreadable(
    characters > strays / 2
      ? `${where}, though other text in the file is: it mixes encodings. Retype that line, or name the encoding.`
      : `${where}, and the file does not look like Windows-1252. Name its encoding.`,
    choices,
  );
}
