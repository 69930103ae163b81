// Checks of arguments. JavaScript callers have no compiler, and a slip must not pass for a default.

import { invalid, quoted } from "./errors.js";

export type Plain = Record<string, unknown>;

/** Whether all that an object says is in its own properties. It may come from another realm. */
export function isPlain(value: unknown): value is Plain {
  if (typeof value !== "object" || value === null) return false;
  const parent = Object.getPrototypeOf(value) as object | null;
  if (parent === null || parent === Object.prototype) return true;
  return Object.getPrototypeOf(parent) === null && Object.keys(parent).length === 0;
}

/** The built-in kind of an object, such as `Date`. Unlike `instanceof`, it holds across realms. */
export function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

/** A copy of an object that has only the allowed keys, and inherits none. */
export function only(value: unknown, what: string, allowed: readonly string[]): Plain {
  const known = () => allowed.join(", ");
  if (!isPlain(value)) throw invalid(`${what} must be a plain object, with keys among: ${known()}`);
  const copy = Object.create(null) as Plain;
  for (const key of Reflect.ownKeys(value)) {
    if (typeof key !== "string" || !allowed.includes(key)) {
      throw invalid(`${quoted(key)} is unknown in ${what}; the keys are: ${known()}`);
    }
    copy[key] = value[key];
  }
  return copy;
}

export function whole(value: unknown, what: string, least: number, most = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === "number" && Number.isInteger(value) && value >= least && value <= most) return value;
  const range = most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
  throw invalid(`${what} must be a whole number ${range}`);
}

export function hasLoneSurrogate(value: string): boolean {
  return /\p{Cs}/u.test(value);
}

/** Crossing into UTF-8 would replace a lone surrogate, and so make different strings equal. */
export function text(value: unknown, what: string): string {
  if (typeof value === "string" && !hasLoneSurrogate(value)) return value;
  throw invalid(`${what} must be a well-formed string`);
}

export function flag(value: unknown, what: string): boolean {
  if (value === undefined || typeof value === "boolean") return value === true;
  throw invalid(`${what} must be true or false`);
}

export function callback(value: unknown, what: string): (argument: unknown) => unknown {
  if (typeof value === "function") return value as (argument: unknown) => unknown;
  throw invalid(`${what} must be a function`);
}

export function ifGiven<T>(value: unknown, check: (value: unknown) => T): T | undefined {
  return value === undefined ? undefined : check(value);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === "function";
}
