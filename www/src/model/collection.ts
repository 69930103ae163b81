// One collection: the view of it, and the answer to that view, which is kept up to date.

import { batch, type Signal, signal } from "@preact/signals";
import { type Client, Failure } from "../client.js";
import { download } from "../device.js";
import { capital, describe, indexKind } from "../format.js";
import type * as P from "../protocol.js";
import { type Condition, type Filter, fitFilter, NO_FILTER, selectionOf, trySelection } from "./filter.js";
import { Ledger } from "./ledger.js";
import { Pacer } from "./pacer.js";
import { Task, type TaskOptions } from "./task.js";
import { firstView, fitView, same, termsOf, type View } from "./view.js";

/** With the question that it answers, which is what an export or a change then acts on. */
export type Answer<Result> = Result & { selection: P.Selection; view: View; cost: P.Cost | undefined };

/** After these, nothing that has been decrypted stays on show. */
const SHUT_OUT = ["WRONG_KEY", "NOT_FOUND", "FORBIDDEN", "UNAUTHORIZED"];
/** Following ends with these when the collection has to be opened again. */
const REOPENED = ["WRONG_KEY", "NOT_FOUND", "UNAUTHORIZED", "SCHEMA_MISMATCH", "CONFLICT"];

/** Shared, so that a collection that is made anew does not repeat the versions of its namesake. */
let lastVersion = 0;

export class CollectionModel {
  readonly client: Client;
  readonly name: string;
  readonly ledger: Ledger;
  readonly description = signal<P.Description>();
  readonly view: Signal<View>;
  /** What the form holds. Nothing in it reaches the server until `run`. */
  readonly draft = signal<Filter>(NO_FILTER);
  readonly sheet = signal<Answer<P.Sheet>>();
  readonly summary = signal<Answer<P.Summary>>();
  /** Why changes no longer arrive, if they do not. */
  readonly unfollowed = signal<P.Fault>();
  /** Whether the user has cancelled the query, which then does not start again by itself. */
  readonly stopped = signal(false);
  /** Changes whenever the rows may have. */
  readonly version = signal(++lastVersion);
  /** What the user has asked for, and what follows others' changes unasked. */
  readonly loading = new Task();
  readonly refreshing = new Task();
  readonly exporting = new Task();
  readonly #pacer = new Pacer(() => void this.#load(this.refreshing));
  readonly #onMove: (view: View) => void;
  #shown = false;

  constructor(client: Client, name: string, onMove: (view: View) => void) {
    this.client = client;
    this.name = name;
    this.ledger = new Ledger(client, name);
    this.view = signal(firstView(name));
    this.#onMove = onMove;
  }

  get columns(): P.Column[] {
    return this.description.value?.columns ?? [];
  }

  column(field: string | undefined): P.Column | undefined {
    return this.columns.find(({ name }) => name === field);
  }

  show(view: View): void {
    this.#shown = true;
    batch(() => {
      if (!same(view.filter, this.view.value.filter)) this.draft.value = view.filter;
      this.#setView(view);
    });
    void this.reload();
  }

  hide(): void {
    this.#shown = false;
    this.#pacer.cancel();
    for (const task of [this.loading, this.refreshing, this.exporting]) task.cancel();
    this.sheet.value = this.summary.value = undefined;
  }

  /** Moves to another view, at its first page unless one is given. */
  go(change: Partial<View>): void {
    const view = { ...this.view.value, page: 0, ...change };
    if (!same(view, this.view.value)) this.#onMove(view);
    this.#setView(view);
    void this.#load(this.loading);
  }

  /** Runs the draft, if its bounds can be read. This is the only way in which an index comes to be used. */
  run(): void {
    const [filter, description] = [this.draft.value, this.description.value];
    if (!description || !trySelection(this.name, filter, description.columns)) return;
    this.version.value = ++lastVersion;
    this.go({ filter, agreed: termsOf(filter, description) });
  }

  /** Changes the draft, and runs it at once unless that would reveal order. */
  propose(change: Partial<Filter>): void {
    this.draft.value = { ...this.draft.value, ...change };
    if (!trySelection(this.name, this.draft.value, this.columns)?.range) this.run();
  }

  /** Proposes these conditions in place of those on their column. */
  narrow(...conditions: Condition[]): void {
    const others = this.draft.value.conditions.filter(({ field }) => field !== conditions[0].field);
    this.propose({ conditions: [...others, ...conditions] });
  }

  reload(): Promise<void> {
    if (this.unfollowed.value?.code !== "UNSUPPORTED_VERSION") this.unfollowed.value = undefined;
    this.version.value = ++lastVersion;
    return this.#load(this.loading);
  }

  hear({ ended }: P.News): void {
    if (ended && !REOPENED.includes(ended.code ?? "")) {
      this.unfollowed.value = ended;
    } else if (this.description.value) {
      this.version.value = ++lastVersion;
      this.#pacer.request();
    }
  }

  /** Makes a call that writes, and then shows what it has done. One that failed may have done a part. */
  async write<N extends P.Name>(name: N, input: P.Input<N>, options: TaskOptions): Promise<P.Output<N>> {
    try {
      return await this.client.call(name, input, options);
    } finally {
      void this.reload();
    }
  }

  async rekey(options: TaskOptions): Promise<void> {
    await this.write("rekey", this.name, options);
    for (const { name, definition } of this.columns) {
      if (indexKind(definition) !== "none") void this.ledger.observe(name, "Rekeyed");
    }
  }

  export({ selection, view }: Answer<unknown>, format: P.ExportFormat): void {
    const grouping = view.tab === "summary" ? view.grouping : undefined;
    const input = { ...selection, ...this.#listing(view), grouping, format };
    void this.exporting.run("Exporting", async (options) => {
      const { output } = await this.#ask("export", input, options);
      download(`${this.name.replaceAll("/", "-")}${grouping ? "-summary" : ""}.${format}`, output);
    });
  }

  #setView(view: View): void {
    if (view.tab !== this.view.value.tab) this.sheet.value = this.summary.value = undefined;
    this.view.value = view;
  }

  #listing({ tab, sort, groupSort, page }: View): P.Listing {
    return { sort: tab === "summary" ? groupSort : sort, page, version: this.version.value };
  }

  async #load(task: Task): Promise<void> {
    if (!this.#shown) return;
    this.refreshing.cancel();
    this.refreshing.error.value = undefined;
    const asked = task === this.loading;
    if (asked) this.stopped.value = false;
    const done = await this.#pacer.track(() => task.run("Reading", (options) => this.#answer(options)));
    const error = task.error.value;
    if (error instanceof Failure && SHUT_OUT.includes(error.code ?? "")) this.description.value = undefined;
    // An answer to an earlier question must not pass for one to this.
    const abandoned = asked && !done && task.doing.value === undefined;
    if (abandoned) this.stopped.value = error === undefined;
    if (abandoned || !this.description.value) this.sheet.value = this.summary.value = undefined;
  }

  async #answer(options: TaskOptions): Promise<void> {
    const follow = this.unfollowed.value === undefined;
    const description = await this.client.call("describe", { collection: this.name, follow }, options);
    const view = this.#fit(description);
    if (description.rows === undefined || (view.tab !== "rows" && view.tab !== "summary")) return;
    if (this.stopped.value) return;

    const selection = selectionOf(this.name, view.filter, description.columns);
    const input = { ...selection, ...this.#listing(view) };
    if (view.tab === "rows") {
      const { output, cost } = await this.#ask("rows", input, options);
      this.sheet.value = { ...output, selection, view, cost };
    } else {
      const { output, cost } = await this.#ask("summary", { ...input, ...view.grouping }, options);
      this.summary.value = { ...output, selection, view, cost };
    }
  }

  #fit(description: P.Description): View {
    const view = fitView(this.view.value, description);
    const edited = !same(this.draft.value, this.view.value.filter);
    batch(() => {
      this.description.value = description;
      this.draft.value = edited ? fitFilter(this.draft.value, description.columns) : view.filter;
      this.view.value = view;
    });
    return view;
  }

  /** Makes a query, and notes in the ledger what it has revealed. */
  async #ask<N extends "rows" | "summary" | "export">(
    name: N,
    input: P.Input<N>,
    options: TaskOptions,
  ): Promise<{ output: P.Output<N>; cost: P.Cost | undefined }> {
    const { range } = input as P.Selection;
    const column = this.column(range?.field);
    let cost: P.Cost | undefined;
    if (range && this.ledger.linesOf(range.field).length === 0) void this.ledger.observe(range.field);
    try {
      const output = await this.client.call(name, input, { ...options, onCost: (spent) => (cost = spent) });
      return { output, cost };
    } finally {
      // A query that did not finish may have revealed order too.
      if (range && column && cost?.rounds !== 0) {
        const label = capital(describe(range.condition, column)) + (cost ? "" : " (unfinished)");
        void this.ledger.observe(range.field, label, cost);
      }
    }
  }
}
