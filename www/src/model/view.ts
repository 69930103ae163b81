// All that Back, Forward and a reload restore.

import { canSort, isNumeric, isTime } from "../format.js";
import type { Description, Grouping, Sort } from "../protocol.js";
import { type Filter, fitFilter, NO_FILTER, trySelection } from "./filter.js";

export type Tab = "rows" | "summary" | "columns" | "members" | "server";

export interface View {
  collection: string;
  tab: Tab;
  filter: Filter;
  /** The collection's revision when the user ran the filter, having read what it would reveal. */
  agreedAt: number;
  sort: Sort | undefined;
  grouping: Grouping;
  groupSort: Sort | undefined;
  page: number;
}

export function firstView(collection: string): View {
  const grouping = { by: undefined, step: "auto", of: undefined, measure: "count" } as const;
  return {
    collection,
    tab: "rows",
    filter: NO_FILTER,
    agreedAt: 0,
    sort: undefined,
    grouping,
    groupSort: undefined,
    page: 0,
  };
}

/** The view, as far as it suits the collection as it is now. */
export function fitView(view: View, { columns, revision }: Description): View {
  const definitionOf = (field: string | undefined) => columns.find(({ name }) => name === field)?.definition;
  const [sorted, by, of] = [view.sort?.field, view.grouping.by, view.grouping.of].map(definitionOf);
  const filter = fitFilter(view.filter, columns);
  // A rekey blanks a tree, and a migration can add one. Neither may be sorted by a query that merely runs again.
  if (view.agreedAt !== revision && trySelection(view.collection, filter, columns)?.range) filter.private = true;
  const grouping = { ...view.grouping };
  if (!by || !canSort(by)) grouping.by = undefined;
  if (grouping.step !== "value" && !(by && isTime(by))) grouping.step = "auto";
  if (!of || !isNumeric(of)) Object.assign(grouping, { of: undefined, measure: "count" });
  return { ...view, filter, grouping, sort: sorted && canSort(sorted) ? view.sort : undefined };
}

export function same(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
