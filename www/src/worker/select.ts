// From a selection to a query.

import type { Bounds, Collection, Query, Row } from "pope-wasm";
import { isNumeric } from "../format.js";
import { readNumber } from "../notation.js";
import type { Selection, Sort } from "../protocol.js";
import { columnsOf, conditionOf, textOf } from "./values.js";

/** In no order, which reveals the least. */
export function select(collection: Collection, { range, tests, search }: Selection): Query {
  const { fields } = collection;
  let query = range
    ? collection.where(range.field, conditionOf(range, fields) as Bounds).order("any")
    : collection.scan();
  for (const test of tests) query = query.and(test.field, conditionOf(test, fields));
  if (search === "") return query;
  // `and` has no "or", which a search of every column needs.
  const [text, number] = [search.toLowerCase(), readNumber(search)];
  // A table shows 55314 as 55,314, so either finds it.
  const columns = columnsOf(fields).map((column) => ({
    ...column,
    wanted: (isNumeric(column.definition) && number) || text,
  }));
  const has = (row: Row) =>
    columns.some(({ name, definition, wanted }) => textOf(row[name], definition)?.toLowerCase().includes(wanted));
  return query.filter(has);
}

/** Sorted in the worker, which tells the server no order. */
export function sorted(query: Query, sort: Sort | undefined): Query {
  return sort ? query.orderBy(sort.field, sort.order) : query;
}

/** Rows that come through an index are in its order, unless the user has chosen another. */
export function sortOf({ range, sort }: Selection & { sort: Sort | undefined }): Sort | undefined {
  return sort ?? (range && { field: range.field, order: "asc" });
}
