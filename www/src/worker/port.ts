// What every handler of the page's calls shares.

import { PopeError } from "pope-wasm";
import { ImportError } from "pope-wasm/csv";
import type { Fault, FromWorker, Input, Name, Output, Progress } from "../protocol.js";

export interface Call {
  signal: AbortSignal;
  onProgress: (progress: Progress) => void;
}

export type Handlers<Names extends Name> = { [N in Names]: (input: Input<N>, call: Call) => Promise<Output<N>> };

export function post(message: FromWorker): void {
  postMessage(message);
}

export function faultOf(error: unknown): Fault {
  const code = error instanceof PopeError ? error.code : undefined;
  if (error instanceof ImportError) return { code, message: error.problems.map(({ message }) => message).join(" ") };
  return { code, message: error instanceof Error ? error.message : String(error) };
}

/** For `catch`: gives undefined in place of an error with one of these codes. */
export function ignoring(...codes: Fault["code"][]): (error: unknown) => undefined {
  return (error) => {
    if (!(error instanceof PopeError && codes.includes(error.code))) throw error;
    return undefined;
  };
}
