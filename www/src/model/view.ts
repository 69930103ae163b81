// All that Back, Forward and a reload restore.

import { canSort, indexKind, isNumeric, isTime } from "../format.js";
import type { Description, Grouping, Sort } from "../protocol.js";
import { type Filter, fitFilter, NO_FILTER, trySelection } from "./filter.js";

export type Tab = "rows" | "summary" | "columns" | "members" | "server";

export interface View {
  collection: string;
  tab: Tab;
  filter: Filter;
  /** The `termsOf` the filter when the user ran it, having read what it would reveal. */
  agreed: string | undefined;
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
    agreed: undefined,
    sort: undefined,
    grouping,
    groupSort: undefined,
    page: 0,
  };
}

/** Which index a filter goes through, of what kind, and since which change of keys. Undefined if it uses none. */
export function termsOf(filter: Filter, { columns, revision }: Description): string | undefined {
  const field = trySelection("", filter, columns)?.range?.field;
  const column = columns.find(({ name }) => name === field);
  return column && `${revision} ${indexKind(column.definition)} ${column.name}`;
}

/** The view, as far as it suits the collection as it is now. */
export function fitView(view: View, description: Description): View {
  const { columns } = description;
  const definitionOf = (field: string | undefined) => columns.find(({ name }) => name === field)?.definition;
  const [sorted, by, of] = [view.sort?.field, view.grouping.by, view.grouping.of].map(definitionOf);
  const filter = fitFilter(view.filter, columns);
  // A rekey blanks a tree, and a migration can add one. Neither may be sorted by a query that merely runs again.
  if (![undefined, view.agreed].includes(termsOf(filter, description))) filter.private = true;
  const grouping = { ...view.grouping };
  if (!by || !canSort(by)) grouping.by = undefined;
  if (!["zoom", "value"].includes(grouping.step) && !(by && isTime(by))) grouping.step = "auto";
  if (!of || !isNumeric(of)) Object.assign(grouping, { of: undefined, measure: "count" });
  return { ...view, filter, grouping, sort: sorted && canSort(sorted) ? view.sort : undefined };
}

export function same(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}
