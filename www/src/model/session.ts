import { signal } from "@preact/signals";
import type { Status } from "pope-wasm";
import type { Client } from "../client.js";
import { viewLock } from "../device.js";
import type { Server, Source, Unlocked } from "../protocol.js";
import { CollectionModel } from "./collection.js";
import { claimsOf, type Role } from "./rights.js";
import type { TaskOptions } from "./task.js";
import { type Place, Trail } from "./trail.js";
import { firstView } from "./view.js";

/** All that the page knows while it is unlocked. Locking drops this object. */
export class Session {
  readonly client: Client;
  /** Undefined in a trial, whose server is inside the worker. */
  readonly url: string | undefined;
  readonly role: Role;
  readonly status = signal<Status>("connected");
  readonly names = signal<string[]>([]);
  /** The import view shows when there is none. */
  readonly current = signal<CollectionModel>();
  readonly #models = new Map<string, CollectionModel>();
  readonly #trail: Trail;

  /** Starts at the view in the address bar, or else at the first collection that the secret opens. */
  static async start(client: Client, server: Server | undefined, unlocked: Unlocked): Promise<Session> {
    const session = new Session(client, server, unlocked);
    let place = await session.#trail.current();
    if (place === undefined) place = unlocked.opened === undefined ? null : firstView(unlocked.opened);
    session.#trail.record(place, "replaceState");
    session.#enter(place);
    return session;
  }

  private constructor(client: Client, server: Server | undefined, { collections, viewKey }: Unlocked) {
    this.client = client;
    this.url = server?.url;
    this.role = claimsOf(server?.token ?? "").role;
    this.names.value = collections;
    this.#trail = new Trail(viewKey, (place) => this.#enter(place));
    client.onNews = (news) => this.#models.get(news.collection)?.hear(news);
    client.onStatus = (status) => {
      this.status.value = status;
      if (status !== "connected") return;
      this.relist();
      const model = this.current.value;
      if (model?.loading.error.value ?? model?.refreshing.error.value) void model?.reload();
    };
  }

  /** Shows a collection as it was left, unless `afresh`, or without a name the import view. */
  show(name: string | undefined, afresh = false): CollectionModel | undefined {
    let place: Place = null;
    if (name !== undefined) place = afresh ? firstView(name) : this.#model(name).view.value;
    this.#trail.record(place, name === this.current.value?.name ? "replaceState" : "pushState");
    this.#enter(place);
    return this.current.value;
  }

  async load(collection: string, source: Source, options: TaskOptions): Promise<void> {
    try {
      await this.client.call("load", { collection, source }, options);
    } finally {
      // An interrupted import leaves a collection too.
      this.relist();
    }
  }

  async drop(name: string, options: TaskOptions): Promise<void> {
    await this.client.call("unfollow", null, options);
    await this.client.call("drop", name, options);
    this.show(undefined);
    this.#models.delete(name);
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

  close(): void {
    this.current.value?.hide();
    this.#trail.close();
    viewLock.set(undefined);
    this.client.close();
  }

  #model(name: string): CollectionModel {
    const known = this.#models.get(name);
    const model = known ?? new CollectionModel(this.client, name, (view) => this.#trail.record(view, "pushState"));
    this.#models.set(name, model);
    return model;
  }

  #enter(place: Place): void {
    const model = place ? this.#model(place.collection) : undefined;
    if (model !== this.current.value) this.current.value?.hide();
    this.current.value = model;
    if (place) model?.show(place);
    else this.client.call("unfollow", null).catch(() => undefined);
    this.relist();
  }
}
