import { hasLoneSurrogate, isPlain } from "./check.js";

const DEPTH = 64;

/** No row has room for more, and shared references could otherwise make the walk endless. */
const MOST_CHARACTERS = 1 << 20;

export const TOO_LONG = "makes the row larger than 1 MiB; store large content in several rows";

/** Says why a value would not come back as it is. `JSON.stringify` would change it silently. */
export function whyNotJson(root: unknown): string | undefined {
  let characters = 0;

  function visit(value: unknown, depth: number): string | undefined {
    characters += 1 + (typeof value === "string" ? value.length : 0);
    if (characters > MOST_CHARACTERS) return TOO_LONG;
    if (typeof value === "string") return hasLoneSurrogate(value) ? "holds a lone surrogate" : undefined;
    if (value === null || typeof value === "boolean" || Number.isFinite(value)) return undefined;
    if (!Array.isArray(value) && !isPlain(value)) {
      return "needs JSON: null, booleans, finite numbers, strings, arrays and plain objects";
    }
    if (depth === DEPTH) return "is nested more than 64 deep, or holds itself";
    // A property that is undefined reads the same once it has been left out.
    const items = Array.isArray(value)
      ? value
      : Object.entries(value).flatMap((pair) => (pair[1] === undefined ? [] : pair));
    for (const item of items) {
      const why = visit(item, depth + 1);
      if (why !== undefined) return why;
    }
    return undefined;
  }

  return visit(root, 0);
}
