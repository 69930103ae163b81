// Globals that jsdom hides, as under Jest, and that the Node behind it has. The build makes the package's bundles use
// these in place of the globals of the same names.

interface NodeModules {
  "node:buffer": typeof import("node:buffer");
  "node:crypto": typeof import("node:crypto");
  "node:timers": typeof import("node:timers");
  "node:util": typeof import("node:util");
  "node:v8": typeof import("node:v8");
  "node:worker_threads": typeof import("node:worker_threads");
  "node:zlib": typeof import("node:zlib");
}

/**
 * One of Node's modules, if this is Node 20.16 or later, fetched in a way that no bundler follows.
 * @internal
 */
export function nodeModule<Name extends keyof NodeModules>(name: Name): NodeModules[Name] | undefined {
  const { process } = globalThis as { process?: { getBuiltinModule?(name: Name): NodeModules[Name] } };
  return process?.getBuiltinModule?.(name);
}

const codec = (name: "TextDecoder" | "TextEncoder"): unknown => globalThis[name] ?? nodeModule("node:util")?.[name];

export const TextDecoder = /* @__PURE__ */ codec("TextDecoder");
export const TextEncoder = /* @__PURE__ */ codec("TextEncoder");

export function structuredClone(value: unknown): unknown {
  const v8 = "structuredClone" in globalThis ? undefined : nodeModule("node:v8");
  return v8 ? v8.deserialize(v8.serialize(value)) : globalThis.structuredClone(value);
}
