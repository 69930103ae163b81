import { signal } from "@preact/signals";
import type { Status } from "pope-wasm";
import type { Client } from "../client.js";
import type { Source } from "../protocol.js";
import { CollectionModel } from "./collection.js";
import type { TaskOptions } from "./task.js";

/** All that the page knows while it is unlocked. Locking drops this object. */
export class Session {
  readonly client: Client;
  readonly url: string;
  readonly status = signal<Status>("connected");
  readonly names = signal<string[]>([]);
  /** The import view shows when there is none. */
  readonly current = signal<CollectionModel>();
  readonly #models = new Map<string, CollectionModel>();

  constructor(client: Client, url: string, names: string[]) {
    this.client = client;
    this.url = url;
    this.names.value = names;
    client.onStatus = (status) => {
      this.status.value = status;
      if (status === "connected") this.relist();
    };
  }

  show(name: string | undefined): CollectionModel | undefined {
    this.current.value?.queries.cancel();
    let model: CollectionModel | undefined;
    if (name !== undefined) {
      model = this.#models.get(name) ?? new CollectionModel(this.client, name);
      this.#models.set(name, model);
      void model.open();
    }
    this.relist();
    return (this.current.value = model);
  }

  async load(collection: string, source: Source, options: TaskOptions): Promise<void> {
    try {
      await this.client.call("load", { collection, source }, options);
    } finally {
      // An interrupted import leaves rows too.
      this.#models.get(collection)?.markChanged();
      this.relist();
    }
  }

  async drop(name: string, options: TaskOptions): Promise<void> {
    await this.client.call("drop", name, options);
    this.#models.delete(name);
    this.show(undefined);
  }

  /** `wanted`, or the first numbered form of it that no collection has. */
  freeName(wanted: string): string {
    let name = wanted;
    for (let copy = 2; this.names.value.includes(name); copy++) name = `${wanted}-${copy}`;
    return name;
  }

  relist(): void {
    // The old list stays after a failure, which the connection's status explains.
    this.client.call("list", null).then(
      (names) => (this.names.value = names),
      () => undefined,
    );
  }
}
