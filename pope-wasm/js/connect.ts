import { run } from "./call.js";
import { callback, ifGiven, only, type Plain, text, whole } from "./check.js";
import { Database } from "./database.js";
import { invalid, PopeError } from "./errors.js";
import type * as native from "./generated/pope_wasm.js";
import { OPEN_SOCKET } from "./hooks.js";
import { checkCache } from "./index-cache.js";
import { checkSecret } from "./key.js";
import { current, load } from "./wasm.js";
import { type Socket, Watch } from "./watch.js";

/** Makes a `WebSocket`, or something that acts as one. */
export type OpenSocket = (url: string, subprotocol: string) => Socket;

const OPTIONS = [
  "key",
  "passphrase",
  "token",
  "wasm",
  "timeout",
  "sortMemory",
  "pivotCache",
  "leakageBudget",
  "indexMemory",
  "indexCache",
  "workers",
  "onStatus",
  "signal",
];

const DAY = 86_400_000;
const MOST_WORKERS = 16;

/** `network` gives the runtime's sockets. It is not called for a server inside the process. */
export async function connectThrough(
  network: () => OpenSocket | Promise<OpenSocket>,
  url: unknown,
  given: unknown = {},
): Promise<Database> {
  const inProcess = (url as { [OPEN_SOCKET]?: OpenSocket } | undefined)?.[OPEN_SOCKET];
  const address = inProcess ? "" : checkUrl(url);
  const options = only(given, "the options", OPTIONS);
  const secret = checkSecret(options);
  const tokenFailure: { cause?: unknown } = {};
  const watch = new Watch(ifGiven(options.onStatus, (value) => callback(value, "onStatus")));
  // Rust holds this scope, and this holds Rust's handle. That keeps an open connection from being collected.
  let opening: Promise<native.Database> | undefined;
  const onStatus = (status: string) => {
    if (status === "closed") opening = undefined;
    watch.report(status);
  };
  const settings = { ...checkSettings(options, tokenFailure), onStatus };
  const workers = ifGiven(options.workers, (value) => whole(value, "workers", 0, MOST_WORKERS));
  try {
    return await run(options, async (call) => {
      const [openSocket] = await Promise.all([inProcess ?? network(), load(options.wasm)]);
      const sockets = (subprotocol: string) => watch.track(openSocket(address, subprotocol));
      const { task } = call;
      watch.start(current());
      const pool = watch.pool(current(), workers);
      opening = current().native.Database.connect(task, sockets, secret?.(), { ...settings, pool });
      return new Database(await opening);
    });
  } catch (error) {
    watch.end();
    // An abort can come just as the connection opens.
    opening?.then((handle) => handle.close()).catch(() => undefined);
    if (error instanceof PopeError && "cause" in tokenFailure)
      throw new PopeError(error.code, error.message, tokenFailure);
    throw error;
  }
}

/** A URL can hold a secret, so no message repeats it. */
function checkUrl(given: unknown): string {
  let url: URL | undefined;
  try {
    url = new URL(given as string | URL);
  } catch {
    // Reported below.
  }
  if (url?.protocol !== "ws:" && url?.protocol !== "wss:") {
    throw invalid("the server's URL must start with ws:// or wss://, as in ws://127.0.0.1:7673");
  }
  if (url.href.includes("#")) throw invalid("the server's URL must have no fragment; pass a token in the token option");
  return url.href;
}

/** What src/database.rs reads. Rust calls `token`, so the user's own function waits for a microtask. */
function checkSettings(options: Plain, tokenFailure: { cause?: unknown }): object {
  const { token } = options;
  const size = (name: string, least: number, most?: number) =>
    ifGiven(options[name], (value) => whole(value, name, least, most));
  const fetchToken = () =>
    Promise.resolve()
      .then(() => (token as () => unknown)())
      .catch((cause: unknown) => void (tokenFailure.cause = cause));
  return {
    token:
      typeof token === "function" ? fetchToken : ifGiven(token, (value) => text(value, "token, if it is no function,")),
    timeout: size("timeout", 1, DAY),
    sortMemory: size("sortMemory", 1, 2 ** 30),
    pivotCache: size("pivotCache", 0, 2 ** 24),
    leakageBudget: size("leakageBudget", 0),
    indexMemory: size("indexMemory", 0, 2 ** 30),
    indexCache: ifGiven(options.indexCache, checkCache),
  };
}
