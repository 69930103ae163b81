// Runs users' filters and patch functions over the rows that Rust offers. Everything else about a query is decided in
// pope-core/src/client/query/plan.rs.

import type { Call } from "./call.js";
import { isThenable, type Plain } from "./check.js";
import { Decoder } from "./decode.js";
import { RowEncoder } from "./encode.js";
import { invalid } from "./errors.js";
import type { Source } from "./layout.js";

/** What a query asks for. */
export interface Plan {
  readonly source: Source;
  /** The methods that were called and their arguments, as src/query.rs reads them. */
  readonly steps: Uint8Array;
  readonly filters: readonly ((row: Plain) => unknown)[];
}

/** What the caller does with the rows that pass. Without either, only filters need them decoded. */
export interface Use {
  readonly reads?: boolean;
  readonly patchFor?: ((row: Plain) => unknown) | undefined;
}

const NO_BYTES = new Uint8Array();

/** Use it as `while (await cursor.refill()) while (cursor.step()) use(cursor.row)`, so that no row costs a promise. */
export class Cursor {
  /** The row that `step` moved to, if rows are decoded. */
  row: Plain = {};
  readonly #call: Call;
  readonly #plan: Plan;
  readonly #patchFor: Use["patchFor"];
  readonly #decodes: boolean;
  #decoder: Decoder | undefined;
  /** The offer: its rows, the next to judge, and how many more may be kept. */
  #size = 0;
  #next = 0;
  #room = 0;
  /** The kept rows that Rust has not been told of, and their patches. */
  #kept: number[] = [];
  #patches: RowEncoder | undefined;

  constructor(call: Call, plan: Plan, purpose: Uint8Array, { reads = false, patchFor }: Use) {
    plan.source.handle.execute(call.task, plan.steps, purpose);
    this.#call = call;
    this.#plan = plan;
    this.#patchFor = patchFor;
    this.#decodes = reads || patchFor !== undefined || plan.filters.length > 0;
  }

  /** Moves to the next row of the result, unless that takes a wait. */
  step(): boolean {
    while (this.#room > 0 && this.#next < this.#size && !this.#patches?.full && !this.#call.ended && !this.#call.due()) {
      const index = this.#next++;
      if (this.#decoder !== undefined) {
        this.row = this.#decoder.row();
        if (!this.#passes()) continue;
        this.#patches?.patch(this.#patchFor?.call(undefined, this.row));
      }
      this.#room--;
      this.#kept.push(index);
      return true;
    }
    return false;
  }

  /** Waits for whatever stopped `step`, and says whether there may be more rows. */
  async refill(): Promise<boolean> {
    const call = this.#call;
    const { source } = this.#plan;
    if (this.#kept.length > 0) {
      const rows = new Uint32Array(this.#kept.splice(0));
      call.task.keep(rows, this.#patches?.take() ?? NO_BYTES, this.#patches?.width ?? 0);
    }
    await call.pause();
    if (this.#room > 0 && this.#next < this.#size) {
      source.handle.checkOpen();
      return true;
    }
    this.#decoder = undefined;
    const offer = await call.task.advance(this.#decodes);
    if (offer === undefined) return false;
    const [size, fields, room, rows] = offer;
    // The offer may be the first sign of a field that another client's rekey has added.
    const { layout } = source;
    this.#decoder = rows && new Decoder(layout.columns.slice(0, fields), rows);
    this.#patches = this.#patchFor && new RowEncoder(layout);
    [this.#size, this.#next, this.#room] = [size, 0, room];
    return true;
  }

  /** Runs to the end, and adds the rows that pass to `rows`. */
  async drain(rows?: Plain[]): Promise<{ count: number; next: string | undefined }> {
    while (await this.refill()) while (this.step()) rows?.push(this.row);
    const [count, next] = this.#call.task.outcome();
    return { count, next };
  }

  #passes(): boolean {
    for (const keep of this.#plan.filters) {
      const verdict = keep(this.row);
      if (!verdict) return false;
      // A promise is truthy, so an async filter would keep, or delete, every row.
      if (verdict !== true && isThenable(verdict))
        throw invalid("a filter must give its answer at once, not a promise");
    }
    return true;
  }
}
