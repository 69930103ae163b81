import { type Call, callOptions, run } from "./call.js";
import { callback, ifGiven, type Plain, text, whole } from "./check.js";
import { Cursor, type Plan } from "./cursor.js";
import { RowEncoder } from "./encode.js";
import { invalid } from "./errors.js";
import { write } from "./insert.js";
import { RowIterator } from "./iterator.js";
import type { CallOptions, Fields, Order, Page, PageOptions, Patch, Row } from "./types.js";

/** A question that has not been sent yet. It never changes: `order`, `limit` and `filter` each give a new one. */
export class Query<F extends Fields = Fields> implements AsyncIterable<Row<F>> {
  readonly #plan: Plan;

  /** @internal */
  constructor(plan: Plan) {
    this.#plan = plan;
  }

  /** `"any"` is the cheapest, and lets the server learn the least. */
  order(order: Order): Query<F> {
    if (!["asc", "desc", "any"].includes(order)) throw invalid('order must be "asc", "desc" or "any"');
    if (order !== "any" && this.#plan.field === undefined) throw invalid("a scan has no order; use where(field, {})");
    return new Query({ ...this.#plan, order });
  }

  /** At most `n` rows. Of several limits, the least holds. */
  limit(n: number): Query<F> {
    return new Query({ ...this.#plan, limit: Math.min(this.#plan.limit, whole(n, "limit", 0)) });
  }

  /** Only the rows that `keep` accepts. It runs in the client, before any limit. */
  filter(keep: (row: Row<F>) => boolean): Query<F> {
    return new Query({ ...this.#plan, filters: [...this.#plan.filters, callback(keep, "a filter")] });
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<Row<F>> {
    return this.iterate();
  }

  /** `for await`, with a signal or progress reports. */
  iterate(options?: CallOptions): AsyncIterableIterator<Row<F>> {
    return new RowIterator(this.#plan, callOptions(options)) as AsyncIterableIterator<Row<F>>;
  }

  async toArray(options?: CallOptions): Promise<Row<F>[]> {
    return run(callOptions(options), async (call) => {
      const cursor = new Cursor(call, this.#plan);
      const rows: Plain[] = [];
      while (await cursor.refill()) while (cursor.step()) rows.push(cursor.row);
      return rows as Row<F>[];
    });
  }

  async first(options?: CallOptions): Promise<Row<F> | undefined> {
    return (await this.limit(1).toArray(options))[0];
  }

  /** Without a filter, this fetches next to no rows. */
  async count(options?: CallOptions): Promise<number> {
    const { source, field, bounds, limit, filters } = this.#plan;
    return run(callOptions(options), async (call) => {
      if (filters.length === 0) return Math.min(limit, await source.handle.count(call.task, field, bounds));
      const cursor = new Cursor(call, { ...this.#plan, order: "any" });
      let count = 0;
      while (await cursor.refill()) while (cursor.step()) count++;
      return count;
    });
  }

  /** The next `size` rows. Passing each page's `next` as `after` gives every row once, across ties and inserts. */
  async page(page: PageOptions, options?: CallOptions): Promise<Page<F>> {
    const checked = { ...callOptions(page, "size", "after"), ...callOptions(options) };
    const size = whole(checked.size, "size", 1);
    const after = ifGiven(checked.after, (value) => text(value, "after"));
    const { field, order, limit } = this.#plan;
    if (limit !== Infinity) throw invalid("a query with a limit cannot be paged; the page's size is its limit");
    if (order === "any" && field !== undefined) throw invalid('a range is paged in the order "asc" or "desc"');
    return run(checked, async (call) => {
      // One row more shows whether there is another page.
      const cursor = new Cursor(call, { ...this.#plan, limit: size + 1 }, { after });
      const rows: Row<F>[] = [];
      let next: string | undefined;
      while (await cursor.refill()) {
        while (cursor.step()) {
          if (next !== undefined) return { rows, next };
          if (rows.push(cursor.row as Row<F>) === size) next = call.task.token(cursor.index);
        }
      }
      return { rows };
    });
  }

  /** Resolves to the number of rows deleted. */
  async delete(options?: CallOptions): Promise<number> {
    const { handle } = this.#plan.source;
    return run(callOptions(options), (call) => {
      handle.openChanger(call.task, false);
      return write(call, async () => {
        const cursor = this.#targets(call, false);
        while (await cursor.refill()) {
          const rows: number[] = [];
          while (cursor.step()) rows.push(cursor.index);
          await handle.deleteRows(call.task, new Uint32Array(rows));
        }
      });
    });
  }

  /** Sets the fields of a patch, or of the one that a function gives for each row. Resolves to the rows changed. */
  async update(change: Patch<F> | ((row: Row<F>) => Patch<F>), options?: CallOptions): Promise<number> {
    const { source } = this.#plan;
    const { handle } = source;
    const checked = callOptions(options);
    const patchFor = typeof change === "function" ? callback(change, "a change") : undefined;
    if (patchFor === undefined) {
      const encoder = new RowEncoder(source.layout);
      encoder.patch(change);
      handle.checkPatch(encoder.take(), encoder.width);
    }
    const patch = { ...change };
    return run(checked, (call) => {
      handle.openChanger(call.task, true);
      return write(call, async () => {
        const cursor = this.#targets(call, patchFor !== undefined);
        while (await cursor.refill()) {
          // The batch may be the first sign of a field that another client's rekey has added.
          const encoder = new RowEncoder(source.layout);
          const rows: number[] = [];
          while (!encoder.full && cursor.step()) {
            encoder.patch(patchFor ? patchFor(cursor.row) : patch);
            rows.push(cursor.index);
          }
          await handle.updateRows(call.task, new Uint32Array(rows), encoder.take(), encoder.width);
        }
      });
    });
  }

  /** The rows to change. Their order matters only to a limit, and asking for one can reveal more. */
  #targets(call: Call, decode: boolean): Cursor {
    return new Cursor(call, this.#plan.limit === Infinity ? { ...this.#plan, order: "any" } : this.#plan, { decode });
  }
}
