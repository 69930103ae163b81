// A real trap in the shipped module, with calls of every kind in flight. `crashAndRecover` runs in Node and in a page.

/** V8's flags for `crashAndRecover`. They cap WebAssembly's memory at 32 MiB. */
export const V8_FLAGS = ["--wasm-max-mem-pages=512", "--expose-gc"];

/** Each way to crash, and what its error must say. */
export const CAUSES = {
  "out of memory in a method": /^pope-wasm ran out of memory at 0x[\da-f]+ .*in pope\.wasm, holding \d+ MiB\. /,
  "out of memory in the background": /^pope-wasm ran out of memory at 0x[\da-f]+ .*in pope\.wasm, holding \d+ MiB\. /,
  panic:
    /^pope-wasm panicked at [\w./-]+\.rs:\d+, which is a bug\. Every connection was closed; connect again to go on$/,
};

/** It refers to nothing outside itself, so its source can be sent to a page. */
export async function crashAndRecover({ entry, url, cause }) {
  // Counts the calls into each instance.
  const instances = [];
  const { instantiate } = WebAssembly;
  WebAssembly.instantiate = async (...args) => {
    const { exports } = await instantiate(...args);
    const seen = { calls: 0, memory: exports.memory };
    instances.push(seen);
    const counted = (item) => (typeof item === "function" ? (...values) => (seen.calls++, item(...values)) : item);
    return { exports: Object.fromEntries(Object.entries(exports).map(([name, item]) => [name, counted(item)])) };
  };

  // A socket must not report an event from inside `send`. One that does makes the client lock its state twice.
  const sockets = [];
  let misbehave = false;
  if (globalThis.WebSocket) {
    globalThis.WebSocket = class extends globalThis.WebSocket {
      constructor(...args) {
        super(...args);
        sockets.push(this);
        // Node's stand-in would otherwise throw an error that comes after the client has let go.
        this.on?.("error", () => undefined);
      }
      send(frame) {
        if (misbehave) this.onclose({ type: "close" });
        super.send(frame);
      }
    };
  }

  const { connect, Key, PopeError } = await import(entry);
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const never = new Promise(() => undefined);
  const outcome = (attempt) =>
    (async () => attempt())().then(
      () => "resolved",
      (error) => (error instanceof PopeError ? `${error.code} ${error.message}` : String(error)),
    );

  const key = await Key.generate();
  const [keyText, statuses] = [key.export(), []];
  // A timer that outlived the crash would keep Node alive for a day.
  const options = { key, timeout: 86_400_000, onStatus: (status) => statuses.push(status) };
  const name = `crash-${Math.random().toString(36).slice(2)}`;
  const fields = { n: { type: "number", index: true }, text: { type: "text" } };
  const text = "secret".repeat(80_000);
  const big = Array.from({ length: 80 }, (_, n) => ({ n, text }));
  const stored = cause === "out of memory in the background" ? big : big.slice(0, 3);

  async function crash() {
    const [db, other] = [await connect(url, options), await connect(url, options)];
    const rows = await db.collection(name, { fields });
    for (const row of stored) await rows.insert(row);
    const bystander = await other.collection(name);
    const iterator = bystander.scan().iterate();
    await iterator.next();
    const waiting = [
      outcome(() => bystander.insertMany({ [Symbol.asyncIterator]: () => ({ next: () => never }) })),
      outcome(() => connect(url, { ...options, token: () => never })),
    ];
    await pause(50);

    misbehave = cause === "panic";
    const culprit = outcome(() =>
      cause === "out of memory in a method" ? rows.insertMany(big) : rows.where("n", {}).toArray(),
    );
    const inFlight = await Promise.all([culprit, ...waiting, culprit.then(() => outcome(() => iterator.next()))]);
    misbehave = false;
    const callsAtCrash = instances[0].calls;

    const useOldHandles = () =>
      Promise.all(
        [
          () => db.collections(),
          () => db.collection(name, undefined, { key }),
          () => db.stats(),
          () => rows.count(),
          () => rows.insert(big[0]),
          () => rows.insertMany(big),
          () => rows.where("n", {}).toArray(),
          () => bystander.changeKey(key),
        ].map(outcome),
      );
    const before = await useOldHandles();
    const again = await connect(url, { key });
    const failures = [...inFlight, ...before, ...(await useOldHandles())];
    // `other` is never closed.
    return { again, failures, callsAtCrash, closing: await outcome(() => db.close()) };
  }

  const { again, failures, callsAtCrash, closing } = await crash();
  const rows = await again.collection(name);
  // The old handles are garbage now, so their finalizers run.
  for (let round = 0; round < 5; round++) await pause(20).then(() => globalThis.gc());
  await rows.insert({ n: -1, text: "after" });
  const report = {
    failures,
    closing,
    statuses,
    instances: instances.length,
    callsIntoTheDead: instances[0].calls - callsAtCrash,
    wiped: new Uint8Array(instances[0].memory.buffer).every((byte) => byte === 0),
    sameKey: key.export() === keyText,
    first: await rows.where("n", { lt: 0 }).toArray(),
    added: (await rows.count()) - stored.length,
  };
  await again.close();
  await pause(20);
  return { ...report, openSockets: sockets.filter(({ readyState }) => readyState < 2).length };
}

/** @param {typeof import("node:assert/strict")} assert */
export function checkRecovery(assert, cause, { failures, ...report }) {
  assert.equal(failures.length, 20);
  assert.deepEqual(new Set(failures), new Set([failures[0]]));
  assert.match(failures[0], /^CRASHED /);
  assert.match(failures[0].slice("CRASHED ".length), CAUSES[cause]);
  assert.deepEqual(report, {
    closing: "resolved",
    statuses: ["connected", "connected", "closed", "closed"],
    instances: 2,
    callsIntoTheDead: 0,
    wiped: true,
    sameKey: true,
    first: [{ n: -1, text: "after" }],
    added: 1,
    openSockets: 0,
  });
}
