// Everything that passes between the page and its worker. Values cross as text, so the page needs no client code.

import type * as Pope from "pope-wasm";
import type { BadCell, Inspection, ReadOptions, ReadProgress } from "pope-wasm/csv";

export type Secret = { key: string } | { passphrase: string };

export interface Server {
  url: string;
  token: string;
}

export interface Unlocking extends Server {
  secret: Secret;
  /** Whether to look for a collection that the secret opens. */
  check: boolean;
  /** Stands in for the list of collections, where the token may not ask for one. */
  only: string | undefined;
  /** The `viewLock` of an earlier unlocking in this tab. */
  viewLock: string | undefined;
}

export interface Unlocked {
  collections: string[];
  /** The first collection that the secret opens. */
  opened: string | undefined;
  /** Seals the views in the address bar. Without WebCrypto there is none. */
  viewKey: CryptoKey | undefined;
  /** With the same passphrase, it gives the same `viewKey` again. */
  viewLock: string | undefined;
}

export interface Column {
  name: string;
  definition: Pope.FieldDefinition;
}

export interface Description {
  columns: Column[];
  primaryKey: string | undefined;
  /** Undefined if the token or the key may not read. */
  rows: number | undefined;
  access: Pope.Collection["access"];
  revision: number;
}

/** A row's values as text, in the order of its columns. */
export type Cells = (string | null)[];

/** Values by their columns' names, which stay right if a colleague changes the columns meanwhile. */
export type Entries = [name: string, text: string | null][];

export type TextCondition = Partial<
  Record<"gt" | "gte" | "lt" | "lte" | "prefix" | "contains", string> & Record<"eq" | "ne", string | null>
>;

export interface Test {
  field: string;
  condition: TextCondition;
}

export interface Selection {
  collection: string;
  /** The test that goes through an index. It is the only part of a selection that can reveal order. */
  range: Test | undefined;
  /** These run in the worker. */
  tests: Test[];
  /** Text that some cell must contain, in any case. */
  search: string;
}

export interface Sort {
  field: string;
  order: "asc" | "desc";
}

export interface Listing {
  sort: Sort | undefined;
  /** From 0. */
  page: number;
  /** The worker reuses what it has read for as long as this stays the same. */
  version: number;
}

/** One page of a table. It is the last one if the page that was asked for is past the end. */
export interface Sheet {
  columns: Column[];
  rows: Cells[];
  sort: Sort | undefined;
  page: number;
  /** The rows on earlier pages, and on all of them. */
  before: number;
  count: number;
}

export type Measure = "count" | "sum" | "mean" | "median";

/**
 * Which values make a group. `auto` chooses round ranges for numbers, and a period for times, that suit the column without
 * its own conditions. `zoom` chooses those that suit the result.
 */
export type Step = "auto" | "zoom" | "value" | Exclude<Pope.Unit, "second">;

export interface Grouping {
  by: string | undefined;
  step: Step;
  /** The column to add up. Without one, rows are only counted. */
  of: string | undefined;
  /** What the chart draws. */
  measure: Measure;
}

export interface Bar {
  label: string;
  /** The measure, to draw and to read. */
  size: number;
  text: string;
}

export interface Bin extends Bar {
  /** A short name for its start, and whether that is round enough for the axis to show it. */
  tick: string;
  round: boolean;
  /** It runs from one up to the other, which it leaves out. */
  from: string;
  to: string;
  count: number;
  /** Its rows without the conditions on the grouped column. */
  unfiltered: number;
}

export type Chart =
  | { kind: "bins"; bins: Bin[] }
  /** The greatest groups. One that is a single value has its `value`. */
  | { kind: "ranking"; bars: (Bar & { value?: string | null })[] };

export interface Summary {
  count: number;
  /** Of all the selected rows together. */
  figures: [label: string, text: string][];
  groups: { sheet: Sheet; chart: Chart } | undefined;
}

export type ExportFormat = "csv" | "xlsx";

export type IndexKind = "none" | "concealed" | "tree";

export type Alteration =
  { add: string; definition: Pope.FieldDefinition } | { drop: string } | { index: string; kind: IndexKind };

export interface Preview {
  inspection: Inspection | undefined;
  sample: Cells[];
  badCells: BadCell[];
  /** What stops the import. An answer has all the options to inspect the file again with. */
  questions: { message: string; answers: { label: string; options: ReadOptions }[] }[];
}

export interface FileSource {
  kind: "file";
  file: File;
  inspection: Inspection;
  /** Names this import, so that resuming it repeats nothing. */
  id: string;
  index: string[];
  conceal: string[];
  /** A row of the file replaces the stored one that has its value in this column. */
  primaryKey: string | undefined;
  /** What the file takes the place of: the stored rows, or the stored columns too. */
  replace: "rows" | "columns" | undefined;
}

export type Source = FileSource | { kind: "birdstrikes" } | { kind: "payroll"; rows: number };

/** Only a call that takes a `Selection` can reveal order. */
export interface Calls {
  makeKey(input: null): string;
  unlock(input: Unlocking): Unlocked;
  /** Starts a server inside the worker, under a key that nobody sees. */
  startTrial(input: null): Unlocked;
  list(input: null): string[];
  /** With `follow`, the page hears of this collection's changes from now on, and of no other's. */
  describe(input: { collection: string; follow: boolean }): Description;
  unfollow(input: null): void;
  leakage(input: { collection: string; field: string }): Pope.Leakage;
  peek(collection: string): Pope.StoredRow[];

  inspect(input: { file: File; options: ReadOptions }): Preview;
  load(input: { collection: string; source: Source }): void;

  rows(input: Selection & Listing): Sheet;
  summary(input: Selection & Listing & Grouping): Summary;
  /** With a grouping, it exports the groups. */
  export(input: Selection & Listing & { grouping: Grouping | undefined; format: ExportFormat }): Blob;

  add(input: { collection: string; row: Entries }): void;
  /** Changes the rows of the selection, or `only` one of them. Without a patch, it deletes them. */
  change(input: Selection & { only: Entries | undefined; patch: Entries | undefined }): void;

  alter(input: { collection: string; alteration: Alteration }): void;
  rekey(collection: string): void;
  drop(collection: string): void;
  members(collection: string): Pope.Member[];
  /** Gives the member's key. */
  addMember(input: { collection: string } & Pope.Member): string;
  removeMember(input: { collection: string; name: string }): void;
}

export type Name = keyof Calls;
export type Input<N extends Name> = Parameters<Calls[N]>[0];
export type Output<N extends Name> = ReturnType<Calls[N]>;

export interface Progress {
  phase: Pope.Progress["phase"] | ReadProgress["phase"] | "generate" | "unlock";
  done: number;
  total: number | undefined;
}

export interface Cost {
  rounds: number;
  bytes: number;
  milliseconds: number;
}

export interface Fault {
  message: string;
  code: Pope.ErrorCode | undefined;
}

/** The followed collection has changed, or with `ended` can be followed no longer. */
export interface News {
  collection: string;
  ended?: Fault;
}

export type ToWorker = { id: number; name: Name; input: unknown } | { id: number; cancel: true };

export type FromWorker =
  | { status: Pope.Status }
  | { news: News }
  | { id: number; progress: Progress }
  | { id: number; output: unknown; cost: Cost }
  | { id: number; failure: Fault };
