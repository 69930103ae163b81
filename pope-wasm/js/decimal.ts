import { whole } from "./check.js";
import { invalid } from "./errors.js";

/** A finite number, which stands for its shortest decimal form, a bigint, or a string of decimal digits. */
export type Factor = number | bigint | string;

const DECIMAL = /^([+-]?)(\d{0,400})(?:\.(\d{0,400}))?(?:e([+-]?\d{1,3}))?$/i;
const MOST_FACTORS = 64;

/**
 * Rounds a value, or the exact product of an array of them, to `scale` decimals. Halves round away from zero.
 * `roundDecimal([row.salary, 1.03], 2)` is a rise of 3% that a decimal field accepts.
 */
export function roundDecimal(value: Factor | readonly Factor[], scale: number): string {
  const factors: readonly unknown[] = Array.isArray(value) ? value : [value];
  whole(factors.length, "the number of factors", 1, MOST_FACTORS);
  // The result, once scaled, is the product of the digits times 10 to the `shift`.
  let [product, shift] = [1n, whole(scale, "scale", 0, 18)];
  for (const factor of factors) {
    const parts = ["number", "bigint", "string"].includes(typeof factor) ? DECIMAL.exec(String(factor)) : null;
    const [, sign = "", integer = "", fraction = "", exponent = "0"] = parts ?? [];
    if (integer + fraction === "") throw invalid("roundDecimal takes finite numbers, bigints and strings of decimal digits");
    product *= BigInt(sign + integer + fraction);
    shift += Number(exponent) - fraction.length;
  }
  const [size, power] = [product < 0n ? -product : product, 10n ** BigInt(Math.abs(shift))];
  const rounded = shift >= 0 ? size * power : (size + power / 2n) / power;
  return formatDecimal(product < 0n ? -rounded : rounded, scale);
}

/** The text of a decimal, from the whole number that it is when scaled. */
export function formatDecimal(scaled: number | bigint, scale: number): string {
  if (scale === 0) return String(scaled);
  const digits = String(scaled < 0 ? -scaled : scaled).padStart(scale + 1, "0");
  return `${scaled < 0 ? "-" : ""}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
}
