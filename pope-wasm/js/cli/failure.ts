import { ImportError } from "../csv/index.js";
import { reportProblems } from "./report.js";
import { say } from "./terminal.js";

export const EXIT = { failed: 1, usage: 2, file: 3, denied: 4, connection: 5, notFound: 6, interrupted: 130 } as const;

const EXIT_BY_CODE: Record<string, number> = {
  INVALID_VALUE: EXIT.usage,
  SCHEMA_MISMATCH: EXIT.file,
  TOO_LARGE: EXIT.file,
  WRONG_KEY: EXIT.denied,
  UNAUTHORIZED: EXIT.denied,
  FORBIDDEN: EXIT.denied,
  CONNECTION: EXIT.connection,
  TIMEOUT: EXIT.connection,
  CLOSED: EXIT.connection,
  RATE_LIMITED: EXIT.connection,
  NOT_FOUND: EXIT.notFound,
};

export class Failure extends Error {
  readonly exitCode: number;

  constructor(exitCode: number, message: string) {
    super(message);
    this.exitCode = exitCode;
  }
}

export function usageError(message: string): Failure {
  return new Failure(EXIT.usage, message);
}

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

const FILE_FAULTS: Record<string, string> = {
  ENOENT: "there is no such file or folder",
  EACCES: "permission is denied",
  EISDIR: "it is a folder",
  EEXIST: "it exists already",
};

export function fileFailure(exitCode: number, action: string, error: unknown): Failure {
  const code = codeOf(error);
  return new Failure(exitCode, `Cannot ${action}: ${FILE_FAULTS[code ?? ""] ?? code ?? String(error)}.`);
}

/** Tells the user what went wrong, and gives the exit code. */
export function reportFailure(error: unknown): number {
  if (error instanceof ImportError) {
    reportProblems(error);
    return EXIT.file;
  }
  const code = codeOf(error);
  say(`pope: ${error instanceof Error ? error.message : String(error)}${code === undefined ? "" : ` (${code})`}`);
  return error instanceof Failure ? error.exitCode : (EXIT_BY_CODE[code ?? ""] ?? EXIT.failed);
}
