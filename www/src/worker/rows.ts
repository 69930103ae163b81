// A page of a selection's rows, and their number.

import type { Query, Row } from "pope-wasm";
import type { Input, Sheet } from "../protocol.js";
import { Latest, nearestPage, PAGE_ROWS } from "./paging.js";
import type { Call, Handlers } from "./port.js";
import { select, sorted, sortOf } from "./select.js";
import { open } from "./session.js";
import { cellsOf, columnsOf } from "./values.js";

/** How many rows are kept from a query that has to read all of its selection. */
const STRETCH_ROWS = 20 * PAGE_ROWS;

interface Stretch {
  rows: Row[];
  count: number;
}

const latest = new Latest<Stretch>();

export const rows: Handlers<"rows"> = { rows: readPage };

async function readPage(input: Input<"rows">, call: Call): Promise<Sheet> {
  const { page, ...question } = input;
  const collection = await open(input.collection, call);
  const [query, sort] = [select(collection, input), sortOf(input)];
  const unfiltered = input.tests.length === 0 && input.search === "";
  const inStoredOrder = unfiltered && sort?.field === input.range?.field;

  const before = page * PAGE_ROWS;
  const size = inStoredOrder ? PAGE_ROWS : STRETCH_ROWS;
  const start = before - (before % size);
  const { rows, count } = await latest.answer([question, start], async () => {
    if (!unfiltered) return readThrough(sorted(query, sort), start, size, call);
    const ordered = inStoredOrder && sort ? query.order(sort.order) : sorted(query, sort);
    const count = await query.count(call);
    return { ...(await readThrough(ordered.limit(start + size), start, size, call)), count };
  });

  if (page !== nearestPage(page, count)) return readPage({ ...input, page: nearestPage(page, count) }, call);
  const columns = columnsOf(collection.fields);
  const shown = rows.slice(before - start, before - start + PAGE_ROWS);
  return { columns, rows: shown.map((row) => cellsOf(row, columns)), sort, page, before, count };
}

/** It reads to the end, since stopping at a full page would show the server how often rows match. */
async function readThrough(query: Query, start: number, size: number, call: Call): Promise<Stretch> {
  const stretch: Stretch = { rows: [], count: 0 };
  for await (const row of query.iterate(call)) {
    if (stretch.count++ >= start && stretch.rows.length < size) stretch.rows.push(row);
  }
  return stretch;
}
