// Reading a result: batches from Rust, with the filters and the limit applied here, where users' code can run.

import type { Call } from "./call.js";
import { isThenable, type Plain } from "./check.js";
import { Decoder } from "./decode.js";
import { invalid } from "./errors.js";
import type { Source } from "./layout.js";
import type { Order } from "./types.js";

/** What a query asks for. A scan has no field. */
export interface Plan {
  readonly source: Source;
  readonly field: string | undefined;
  readonly bounds: Uint8Array;
  readonly order: Order;
  readonly limit: number;
  readonly filters: readonly ((row: Plain) => unknown)[];
}

/** Use it as `while (await cursor.refill()) while (cursor.step()) use(cursor.row)`, so that no row costs a promise. */
export class Cursor {
  /** The row that `step` moved to, if rows are decoded, and its place in the batch. */
  row: Plain = {};
  index = -1;
  readonly #call: Call;
  readonly #plan: Plan;
  readonly #decodes: boolean;
  #decoder: Decoder | undefined;
  #size = 0;
  #left: number;

  constructor(call: Call, plan: Plan, { decode = true, after }: { decode?: boolean; after?: string | undefined } = {}) {
    const { source, field, bounds, order } = plan;
    source.handle.openCursor(call.task, field, bounds, order === "any" ? undefined : order === "desc", after);
    this.#call = call;
    this.#plan = plan;
    this.#decodes = decode || plan.filters.length > 0;
    this.#left = plan.limit;
  }

  /** Moves to the next row of the result, unless that takes a wait. */
  step(): boolean {
    while (this.#left > 0 && this.index + 1 < this.#size && !this.#call.ended && !this.#call.due()) {
      this.index++;
      if (this.#decoder !== undefined) {
        this.row = this.#decoder.row();
        if (!this.#passes()) continue;
      }
      this.#left--;
      return true;
    }
    return false;
  }

  /** Waits for whatever stopped `step`, and says whether there may be more rows. */
  async refill(): Promise<boolean> {
    const call = this.#call;
    const { source } = this.#plan;
    await call.pause();
    if (this.#left === 0) return false;
    if (this.index + 1 < this.#size) {
      source.handle.checkOpen();
      return true;
    }
    this.#decoder = undefined;
    const shape = await call.task.advance(this.#left === Infinity ? undefined : this.#left);
    if (shape === undefined) return false;
    const [rows, fields] = shape;
    if (this.#decodes) this.#decoder = new Decoder(source.layout.columns.slice(0, fields), call.task.rows());
    this.#size = rows;
    this.index = -1;
    return true;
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
