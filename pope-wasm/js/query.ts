import { callOptions, run } from "./call.js";
import { callback, ifGiven, type Plain, text, whole } from "./check.js";
import { Cursor, type Plan, type Use } from "./cursor.js";
import { encodeWords, RowEncoder } from "./encode.js";
import { invalid } from "./errors.js";
import { countingStored } from "./insert.js";
import { RowIterator } from "./iterator.js";
import type { CallOptions, Fields, Order, Page, PageOptions, Patch, Row } from "./types.js";

/** A question that has not been sent yet. It never changes: `order`, `limit` and `filter` each give a new one. */
export class Query<F extends Fields = Fields> implements AsyncIterable<Row<F>> {
  readonly #plan: Plan;

  /** @internal */
  constructor(plan: Plan) {
    plan.source.handle.checkPlan(plan.steps);
    this.#plan = plan;
  }

  /** `"any"` is the cheapest, and lets the server learn the least. */
  order(order: Order): Query<F> {
    if (!["asc", "desc", "any"].includes(order)) throw invalid('order must be "asc", "desc" or "any"');
    return this.#with(["order", order]);
  }

  /** At most `n` rows. Of several limits, the least holds. */
  limit(n: number): Query<F> {
    return this.#with(["limit", whole(n, "limit", 0)]);
  }

  /** Only the rows that `keep` accepts. It runs in the client, before any limit. */
  filter(keep: (row: Row<F>) => boolean): Query<F> {
    return this.#with(["filter"], [...this.#plan.filters, callback(keep, "a filter")]);
  }

  [Symbol.asyncIterator](): AsyncIterableIterator<Row<F>> {
    return this.iterate();
  }

  /** `for await`, with a signal or progress reports. */
  iterate(options?: CallOptions): AsyncIterableIterator<Row<F>> {
    return new RowIterator(this.#plan, callOptions(options)) as AsyncIterableIterator<Row<F>>;
  }

  async toArray(options?: CallOptions): Promise<Row<F>[]> {
    const rows: Plain[] = [];
    await this.#read(callOptions(options), encodeWords("rows"), rows);
    return rows as Row<F>[];
  }

  async first(options?: CallOptions): Promise<Row<F> | undefined> {
    return (await this.limit(1).toArray(options))[0];
  }

  /** Without a filter, this fetches next to no rows. */
  async count(options?: CallOptions): Promise<number> {
    return (await this.#read(callOptions(options), encodeWords("count"))).count;
  }

  /** The next `size` rows. Passing each page's `next` as `after` gives every row once, across ties and inserts. */
  async page(page: PageOptions, options?: CallOptions): Promise<Page<F>> {
    const checked = { ...callOptions(page, "size", "after"), ...callOptions(options) };
    const size = whole(checked.size, "size", 1);
    const after = ifGiven(checked.after, (value) => text(value, "after"));
    const kept: Plain[] = [];
    const { count, next } = await this.#read(checked, encodeWords("page", size, after), kept);
    const rows = kept.slice(0, count) as Row<F>[];
    return next === undefined ? { rows } : { rows, next };
  }

  /** Resolves to the number of rows deleted. */
  async delete(options?: CallOptions): Promise<number> {
    return this.#change(callOptions(options), encodeWords("delete"), {});
  }

  /**
   * Sets the fields of a patch, or of the one that a function gives for each row. Resolves to the rows changed. If
   * another call replaces a row first, the filters and the function run again on its new version.
   */
  async update(change: Patch<F> | ((row: Row<F>) => Patch<F>), options?: CallOptions): Promise<number> {
    const checked = callOptions(options);
    const purpose = new RowEncoder(this.#plan.source.layout);
    purpose.value("update", "");
    const patchFor = typeof change === "function" ? callback(change, "a change") : undefined;
    if (patchFor === undefined) purpose.patch(change);
    return this.#change(checked, purpose.take(), { patchFor });
  }

  #with(step: unknown[], filters = this.#plan.filters): Query<F> {
    const { source, steps } = this.#plan;
    const added = encodeWords(...step);
    const longer = new Uint8Array(steps.length + added.length);
    longer.set(steps);
    longer.set(added, steps.length);
    return new Query({ source, steps: longer, filters });
  }

  #read(options: Plain, purpose: Uint8Array, rows?: Plain[]): ReturnType<Cursor["drain"]> {
    return run(options, (call) => new Cursor(call, this.#plan, purpose, { reads: rows !== undefined }).drain(rows));
  }

  #change(options: Plain, purpose: Uint8Array, use: Use): Promise<number> {
    return run(options, async (call) => {
      const cursor = new Cursor(call, this.#plan, purpose, use);
      return (await countingStored(call, () => cursor.drain())).count;
    });
  }
}
