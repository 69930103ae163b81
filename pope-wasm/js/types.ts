// The types of definitions, rows, bounds and options. Nothing here exists at run time.

import type { Collection } from "./collection.js";
import type { Key } from "./key.js";
import type { SetAside } from "./member-types.js";

/** What a `json` field holds. */
export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

interface Column<Type, Index> {
  readonly type: Type;
  /** Whether a row may leave the field out or set it to null. */
  readonly nullable?: boolean | undefined;
  /** Whether the field can be queried. An index reveals order as it is used. */
  readonly index?: Index | undefined;
  /** It goes inside `index`. */
  readonly conceal?: never;
}

/** With a granularity, in the field's own unit, the index leaves the values of one granule in random order. */
type ScalarIndex<Step> = IndexWith<{ readonly granularity: Step }>;

/** With `conceal`, the client keeps the index's labels, and the server learns only which rows are fetched. */
type IndexWith<Setting> = boolean | { readonly conceal: boolean } | (Setting & { readonly conceal?: boolean | undefined });

/** One field of a schema. */
export type FieldDefinition =
  | Column<"number" | "bigint" | "date" | "timestamp", ScalarIndex<number | bigint>>
  | (Column<"decimal", ScalarIndex<number | string>> & { readonly scale: number })
  | Column<"text", IndexWith<{ readonly prefixBytes: number }>>
  | Column<"boolean" | "bytes" | "json", false>;

/** A schema: fields by name. As a type argument, it stands for a schema unknown to the compiler. */
export type Fields = Readonly<Record<string, FieldDefinition>>;

/** What `db.collection` creates, or expects to find. */
export interface Definition<F extends Fields = Fields, P extends string = Keyable<F>> {
  readonly fields: F;
  /** The field that identifies a row. It must not be nullable, and needs no index. */
  readonly primaryKey?: P | undefined;
  /** The paper's L, from 4 to 255. The default is 32. */
  readonly fanout?: number | undefined;
}

interface Returned {
  number: number;
  bigint: bigint;
  decimal: string;
  date: string;
  timestamp: Date;
  text: string;
  boolean: boolean;
  bytes: Uint8Array;
  json: Json;
}

interface Accepted extends Omit<Returned, "bigint" | "decimal" | "timestamp" | "json"> {
  bigint: bigint | number;
  decimal: string | number;
  timestamp: Date | string;
  // An interface is not assignable to `Json`, so objects are checked at run time.
  json: boolean | number | string | object;
}

interface Compared extends Record<"boolean" | "bytes" | "json", never> {
  number: number | bigint;
  bigint: bigint | number;
  decimal: string | number | bigint;
  date: string;
  timestamp: Date | string;
  text: string;
}

type IfLoose<F, Loose, Exact> = string extends keyof F ? Loose : Exact;
type NullIn<D> = "nullable" extends keyof D ? (true extends D["nullable"] ? null : never) : never;
type Flat<T> = { [K in keyof T]: T[K] } & {};

/** A field's value as it comes back, when it is not null. */
export type Value<D extends FieldDefinition = FieldDefinition> = NonNullable<Returned[D["type"]]>;

/** A row as it comes back. */
export type Row<F extends Fields = Fields> = Flat<{
  -readonly [K in keyof F]: Returned[F[K]["type"]] | NullIn<F[K]>;
}>;

type Optional<F extends Fields> = { [K in keyof F]: null extends NullIn<F[K]> ? K : never }[keyof F];
type Input<D extends FieldDefinition> = Accepted[D["type"]] | NullIn<D> | (D["type"] extends "json" ? null : never);

/** A row as it goes in. */
export type NewRow<F extends Fields = Fields> = IfLoose<
  F,
  object,
  Flat<
    { readonly [K in Exclude<keyof F, Optional<F>>]: Input<F[K]> } & {
      readonly [K in Optional<F>]?: Input<F[K]> | undefined;
    }
  >
>;

/** The fields that an update changes. */
export type Patch<F extends Fields = Fields> = IfLoose<F, object, { readonly [K in keyof F]?: Input<F[K]> }>;

/** The names of the fields that have an index. */
export type Indexed<F extends Fields> = IfLoose<
  F,
  string,
  {
    [K in keyof F]: F[K] extends { readonly index: infer I } ? (I extends false | undefined ? never : K) : never;
  }[keyof F]
> &
  keyof F &
  string;

/** The names of the fields that can be a primary key. */
export type Keyable<F extends Fields> = IfLoose<
  F,
  string,
  { [K in Exclude<keyof F, Optional<F>>]: F[K]["type"] extends "json" ? never : K }[Exclude<keyof F, Optional<F>>]
> &
  keyof F &
  string;

/** The primary key of a definition that names none. In a schema unknown to the compiler, it may be any field. */
export type UnknownKey<F extends Fields> = IfLoose<F, Keyable<F>, never>;

/** A value of the primary key `P`. */
export type KeyValue<F extends Fields = Fields, P extends keyof F = Keyable<F>> = Accepted[Exclude<F[P]["type"], "json">];

/** `T`, if there is a primary key. */
export type IfKeyed<P extends PropertyKey, T> = Record<P, T>[P];

/** One end of a range, or an edge of a histogram. */
export type Bound<D extends FieldDefinition = FieldDefinition> = Compared[D["type"]];

type Only<T> = T & Partial<Record<Exclude<"gt" | "gte" | "lt" | "lte" | "eq" | "prefix", keyof T>, never>>;
type Lower<B> = { readonly gt?: B; readonly gte?: never } | { readonly gt?: never; readonly gte?: B };
type Upper<B> = { readonly lt?: B; readonly lte?: never } | { readonly lt?: never; readonly lte?: B };

/** Which values a query selects: a range, one value, or the text that starts with a prefix. */
export type Bounds<D extends FieldDefinition = FieldDefinition> =
  | Only<Lower<Bound<D>> & Upper<Bound<D>>>
  | Only<{ readonly eq: Bound<D> | NullIn<D> }>
  | ("text" extends D["type"] ? Only<{ readonly prefix: string } & Lower<string> & Upper<string>> : never);

export type Order = "asc" | "desc" | "any";

export interface Progress {
  phase: "insert" | "split" | "fetch" | "delete" | "update" | "rekey" | "index" | "stream" | "fold";
  done: number;
  /** Undefined while it is not known, as for a stream. */
  total: number | undefined;
}

/** The last argument of every call that uses the network. */
export interface CallOptions {
  /** Cancels the call, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** If it throws, the call is cancelled and rejects with what was thrown. */
  onProgress?: ((progress: Progress) => void) | undefined;
}

/** A master key or a passphrase, never both. */
export interface Secret {
  key?: Key | undefined;
  passphrase?: string | undefined;
}

export type Status = "connected" | "reconnecting" | "closed";

export interface WasmOptions {
  /**
   * `pope-wasm/pope.wasm`, which `pope-wasm/slim` needs and `pope-wasm` has a copy of: a URL, a `Response`, bytes, a
   * `WebAssembly.Module`, or a promise of one of those. The first call that loads the module decides.
   */
  wasm?: string | object | undefined;
}

/** Somewhere to keep sealed local indexes between runs. A name is letters, digits and `-`. */
export interface IndexCache {
  /** The bytes that were last set under the name, if any. */
  get(name: string): Promise<Uint8Array | null | undefined>;
  set(name: string, bytes: Uint8Array): Promise<unknown>;
}

export interface ConnectOptions extends Secret, WasmOptions {
  /** A function is called again whenever the token is about to expire. */
  token?: string | (() => string | Promise<string>) | undefined;
  /** The milliseconds that a call waits for a server that makes no progress. */
  timeout?: number | undefined;
  /** The most bytes of rows that an ordered query sorts at once. */
  sortMemory?: number | undefined;
  /** How many pivots to remember, to save rounds. 0 turns the cache off. */
  pivotCache?: number | undefined;
  /** The most distinct pivots that this connection compares against. */
  leakageBudget?: number | undefined;
  /** The bytes that the local indexes of concealed fields may take together. */
  indexMemory?: number | undefined;
  /** Keeps local indexes and pivots between runs: `indexedDbCache()`, `folderCache(path)`, or your own. */
  indexCache?: IndexCache | undefined;
  /** How many more threads share large seals and opens, up to 16. The default is 0. */
  workers?: number | undefined;
  onStatus?: ((status: Status) => void) | undefined;
  /** Cancels connecting. It has no effect once connected. */
  signal?: AbortSignal | undefined;
}

export interface CollectionOptions extends CallOptions, Secret {
  /** Accepts a stored schema that has further nullable fields or indexes, so that an application survives an addition. */
  extraFields?: boolean | undefined;
  /** Refuses, with `INTEGRITY`, a collection whose `revision` is below this. */
  minRevision?: number | undefined;
  /** Is told of the rows of write-only members that this handle takes out of the inbox and does not store. */
  onSetAside?: ((report: SetAside) => void) | undefined;
}

export interface InsertOptions extends CallOptions {
  /** Names the insert, so that repeating it with the same rows stores only what is missing. */
  id?: string | undefined;
  /** How many rows of a stream are shuffled together: at least 65,536. */
  window?: number | undefined;
}

export interface PageOptions extends CallOptions {
  size: number;
  /** The `next` of the page before. */
  after?: string | undefined;
}

export interface Page<F extends Fields = Fields> {
  rows: Row<F>[];
  /** Absent on the last page. */
  next?: string;
}

export interface RekeyOptions extends CallOptions {
  /** The whole new schema. It may add indexes and nullable fields, and conceal indexes. */
  fields?: Fields | undefined;
  /** Gives the collection a primary key. If two rows have one value in that field, nothing changes. */
  primaryKey?: string | undefined;
  /** Leaves out the rows that fail authentication, instead of failing. */
  skipDamaged?: boolean | undefined;
  /** The key that opens the collection afterwards. It changes in one step with the data key, which revokes the old one. */
  key?: Key;
  /** As `key`, with a passphrase. */
  passphrase?: string;
}

export interface Rekeyed {
  rows: number;
  /** The positions of the rows that were left out. */
  damaged: number[];
}

/** A change from the schema `F` to the schema `G`. */
export interface Migration<F extends Fields = Fields, G extends Fields = Fields> extends CallOptions {
  /** The whole new schema. */
  fields: G;
  /** The new primary key, or null for none. By default the stored one stays. */
  primaryKey?: string | null | undefined;
  /** Makes each new row from an old one. Without it, each field takes the value of the old one of its name, or is null. */
  row?: ((old: Row<F>) => NewRow<NoInfer<G>>) | undefined;
  /** Names the migration, so that it is applied once, whatever has become of the schema since. */
  id?: string | undefined;
  /** Leaves out the rows that fail authentication, instead of failing. */
  skipDamaged?: boolean | undefined;
}

export interface Migrated<G extends Fields = Fields, P extends keyof G = Keyable<G>> extends Rekeyed {
  collection: Collection<G, P>;
  /** False if the collection had been through this migration already. */
  applied: boolean;
}

/** A connection's running totals. */
export interface Stats {
  rounds: number;
  labels: number;
  bytesSent: number;
  bytesReceived: number;
}

/** What an index's current tree shows: an upper bound on the order that stays hidden. */
export interface Leakage {
  rows: number;
  pivots: number;
  incomparablePairs: number;
  incomparableFraction: number;
  /** The rows that wait above the leaves, and so are in no bucket yet. */
  unrouted: number;
  /** The sizes of the unsorted buckets in order, with neighbours summed to at most 512 entries. */
  buckets: number[];
  /** For a concealed index, the distinct rows that this connection has fetched through it. */
  fetchedRows?: number;
}

/** A row as the server stores it. */
export interface StoredRow {
  position: number;
  /** One for each index. */
  labels: Uint8Array[];
  sealed: Uint8Array;
}
