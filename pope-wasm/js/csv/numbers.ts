import type { DecimalMark } from "./types.js";

/** A number with its sign, unit and exponent taken off. What `digits` means depends on the decimal mark. */
export interface Numeral {
  negative: boolean;
  /** A currency or `%`; empty if there is none. */
  unit: string;
  digits: string;
  exponent: number;
}

/** A numeral's digits under one decimal mark. */
export interface Reading {
  /** Digits before the mark, without leading zeros. */
  whole: number;
  /** Digits after the mark. */
  scale: number;
  grouped: boolean;
  /** Exact for a safe integer, close otherwise. */
  magnitude: number;
}

const ZERO = 48;
const NINE = 57;
const POINT = 46;
const COMMA = 44;
const MINUS = 45;
const DOLLAR = 36;
/** More than any floating-point number takes when written out. */
const MAX_CHARS = 400;
const POWERS_OF_TEN = Array.from({ length: 309 }, (_, power) => Number(`1e${power}`));

const CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR";
// Letters need a space beside them, or "CAD100" would stop being a product code.
const BEFORE = `(?:US|CA?|AU?|NZ|HK|R)?\\p{Sc}|(?:${CODES}|kr\\.?)(?= )`;
const AFTER = `\\p{Sc}|%|(?<= )(?:${CODES}|kr\\.?|zł|Kč)`;
const DECORATED = new RegExp(
  `^(?<lead>[-+(]?) ?(?<before>${BEFORE})? *(?<sign>[-+(]?)(?<digits>[.,]?\\d(?:[\\d.,' ]*[\\d.])?)` +
    `(?:[eE](?<exponent>[-+]?\\d{1,3}))?(?<close>[-)]?) ?(?<after>${AFTER})?(?<tail>[-)]?)$`,
  "u",
);
const ACCOUNTING_ZERO = /^(\p{Sc}) *-$|^- *(\p{Sc})$/u;
export const MAY_BE_DECORATED = /^(?:[^A-Za-z]|[A-Z]{1,2}\$|[A-Z]{3}\s|kr)/;
const TYPOGRAPHY = /[\u00a0\u2009\u202f\u2212\u2013\u2019\uff01-\uff5e]/g;
const PLAIN_FORMS: Record<string, string> = { "\u2212": "-", "\u2013": "-", "\u2019": "'" };

export function isDigit(code: number): boolean {
  return code >= ZERO && code <= NINE;
}

/** The commonest cell of all, such as `-42`, without the cost of a numeral. NaN for anything else. */
export function smallInteger(text: string): number {
  const start = text.charCodeAt(0) === MINUS ? 1 : 0;
  if (text.length === start || text.length > 9) return NaN;
  let value = 0;
  for (let at = start; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (!isDigit(code)) return NaN;
    value = value * 10 + (code - ZERO);
  }
  return start === 1 ? 0 - value : value;
}

export function splitNumeral(text: string): Numeral | undefined {
  if (text.length > MAX_CHARS) return undefined;
  const first = text.charCodeAt(0);
  const start = first === MINUS || first === DOLLAR ? 1 : 0;
  let at = start;
  while (at < text.length) {
    const code = text.charCodeAt(at);
    if (!isDigit(code) && code !== POINT && code !== COMMA) break;
    at++;
  }
  if (at < text.length || at === start) return splitDecorated(text);
  return { negative: first === MINUS, unit: first === DOLLAR ? "$" : "", digits: text.slice(start), exponent: 0 };
}

function splitDecorated(written: string): Numeral | undefined {
  if (!MAY_BE_DECORATED.test(written)) return undefined;
  const text = written.replace(TYPOGRAPHY, (character) => PLAIN_FORMS[character] ?? character.normalize("NFKC"));
  const parts = DECORATED.exec(text)?.groups;
  if (!parts) {
    const zero = ACCOUNTING_ZERO.exec(text);
    return zero ? { negative: false, unit: zero[1] ?? zero[2] ?? "", digits: "0", exponent: 0 } : undefined;
  }
  const { lead = "", before, sign = "", digits = "", exponent = "0", close = "", after, tail = "" } = parts;
  const signs = lead + sign + close + tail;
  if (!["", "+", "-", "()"].includes(signs) || (before !== undefined && after !== undefined)) return undefined;
  return { negative: signs === "-" || signs === "()", unit: before ?? after ?? "", digits, exponent: Number(exponent) };
}

/** Any character other than the mark must separate thousands, in threes or in the Indian 12,34,567. */
export function readNumeral({ digits, exponent }: Numeral, mark: DecimalMark): Reading | undefined {
  const markCode = mark === "." ? POINT : COMMA;
  let magnitude = 0;
  let whole = 0;
  let group = 0;
  let separator = 0;
  let at = 0;
  for (; at < digits.length; at++) {
    const code = digits.charCodeAt(at);
    if (isDigit(code)) {
      magnitude = magnitude * 10 + (code - ZERO);
      if (magnitude > 0) whole++;
      group++;
    } else if (code === markCode) {
      break;
    } else {
      const fits =
        separator === 0
          ? group >= 1 && group <= 3 && whole === group
          : code === separator && (group === 3 || (group === 2 && code === COMMA));
      if (!fits) return undefined;
      separator = code;
      group = 0;
    }
  }
  if (separator !== 0 && group !== 3) return undefined;

  let scale = 0;
  for (at++; at < digits.length; at++, scale++) {
    const code = digits.charCodeAt(at);
    if (!isDigit(code)) return undefined;
    magnitude = magnitude * 10 + (code - ZERO);
  }
  if (group + scale === 0) return undefined;
  const shift = exponent - scale;
  const power = POWERS_OF_TEN[Math.abs(shift)] ?? Infinity;
  return {
    whole: Math.max(0, whole + exponent),
    scale: Math.max(0, -shift),
    grouped: separator !== 0,
    magnitude: shift < 0 ? magnitude / power : magnitude * power,
  };
}

/** The exact value as `-1234.50`. `reading` must be the numeral's reading under `mark`. */
export function plainDecimal(numeral: Numeral, reading: Reading, mark: DecimalMark): string {
  const { negative, digits, exponent } = numeral;
  const sign = negative && reading.magnitude !== 0 ? "-" : "";
  const written = Math.max(reading.whole, 1) + (reading.scale > 0 ? reading.scale + 1 : 0);
  if (exponent === 0 && !reading.grouped && digits.length === written && isDigit(digits.charCodeAt(0))) {
    return sign + (mark === "." ? digits : digits.replace(",", "."));
  }
  const markAt = digits.indexOf(mark);
  const zeros = Math.max(0, exponent - (markAt < 0 ? 0 : digits.length - markAt - 1));
  const bare = (digits.replace(/^[0.,]+|\D/g, "") + "0".repeat(zeros)).padStart(reading.scale + 1, "0");
  return sign + (reading.scale === 0 ? bare : `${bare.slice(0, -reading.scale)}.${bare.slice(-reading.scale)}`);
}

/** A plain decimal times 10 to the `scale`, or `undefined` if that is not whole. */
export function scaled(plain: string, scale: number): bigint | undefined {
  const [whole = "", fraction = ""] = plain.split(".");
  if (/[1-9]/.test(fraction.slice(scale))) return undefined;
  return BigInt(whole + fraction.slice(0, scale).padEnd(scale, "0"));
}

export function fits64Bits(value: bigint | undefined): value is bigint {
  return value !== undefined && BigInt.asIntN(64, value) === value;
}

export function readInfinity(text: string): number | undefined {
  if (text.length > 9 || !/^[-+]?(?:inf|infinity|∞)$/i.test(text)) return undefined;
  return text.startsWith("-") ? -Infinity : Infinity;
}
