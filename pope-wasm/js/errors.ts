/** The stable class of a failure. */
export type ErrorCode =
  | "WRONG_KEY"
  | "UNAUTHORIZED"
  | "FORBIDDEN"
  | "NOT_FOUND"
  | "SCHEMA_MISMATCH"
  | "INVALID_VALUE"
  | "TOO_LARGE"
  | "RATE_LIMITED"
  | "CONFLICT"
  | "INTEGRITY"
  | "LEAKAGE_BUDGET"
  | "CONNECTION"
  | "TIMEOUT"
  | "CLOSED"
  | "STORAGE"
  | "UNSUPPORTED_VERSION"
  | "CRASHED";

/** A failure, with a message that names its cause and never a value or a secret. */
export class PopeError extends Error {
  override readonly name = "PopeError";
  readonly code: ErrorCode;
  /** For a write, how many rows were acknowledged before it failed. They are no prefix of the input. */
  declare stored?: number;

  constructor(code: ErrorCode, message: string, options: { stored?: number | undefined; cause?: unknown } = {}) {
    super(message, "cause" in options ? { cause: options.cause } : undefined);
    this.code = code;
    if (options.stored !== undefined) this.stored = options.stored;
  }
}

export function invalid(message: string): PopeError {
  return new PopeError("INVALID_VALUE", message);
}

/** A name can come from a file and end up in a log, so it is kept to one short line. */
export function quoted(name: string | symbol): string {
  return `"${String(name)
    .slice(0, 100)
    .replace(/\p{Cc}/gu, "?")}"`;
}
