import { batch, signal } from "@preact/signals";
import type { Client } from "../client.js";
import type { Cells, Column } from "../protocol.js";
import { Explorer } from "./explorer.js";
import { Task, type TaskOptions } from "./task.js";

export class CollectionModel {
  readonly client: Client;
  readonly name: string;
  readonly columns = signal<Column[]>([]);
  readonly rows = signal(0);
  /** One for each index, then one for reading without an index. */
  readonly explorers = signal<Explorer[]>([]);
  readonly explorer = signal<Explorer>();
  /** Counts the writes from this page. An answer from an earlier version is out of date. */
  readonly version = signal(0);
  readonly opening = new Task();
  readonly queries = new Task();
  /** Settles when the collection has last been opened, or has failed to open. */
  ready: Promise<unknown> = Promise.resolve();

  constructor(client: Client, name: string) {
    this.client = client;
    this.name = name;
  }

  /** Reads the schema, the number of rows and the leakage. None of them reveals order. */
  open(): Promise<unknown> {
    return (this.ready = this.opening.run("Opening", async (options) => {
      const { columns, rows } = await this.client.call("open", this.name, options);
      batch(() => {
        this.rows.value = rows;
        if (sameColumns(columns, this.columns.value)) return;
        this.columns.value = columns;
        const indexed = columns.filter(({ definition }) => definition.index);
        this.explorers.value = [...indexed, undefined].map((column) => new Explorer(this, column));
        this.explorer.value = this.explorers.value[0];
      });
      void this.explorer.value?.observe();
    }));
  }

  choose(explorer: Explorer): void {
    this.queries.cancel();
    this.queries.error.value = undefined;
    this.explorer.value = explorer;
    void explorer.observe();
  }

  async add(cells: Cells, options: TaskOptions): Promise<void> {
    await this.client.call("add", { collection: this.name, cells }, options);
    this.rows.value++;
    this.markChanged();
    void this.explorer.value?.observe("Row added");
  }

  async rekey(options: TaskOptions): Promise<void> {
    await this.client.call("rekey", this.name, options);
    for (const explorer of this.explorers.value) {
      // Its place in the pages is sealed under the old key.
      explorer.result.value = undefined;
      void explorer.observe("Rekeyed");
    }
    this.markChanged();
  }

  markChanged(): void {
    this.version.value++;
  }
}

function sameColumns(...both: [Column[], Column[]]): boolean {
  const [a, b] = both.map((columns) =>
    JSON.stringify(columns, (_, value: unknown) => (typeof value === "bigint" ? String(value) : value)),
  );
  return a === b;
}
