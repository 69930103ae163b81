// Rows or groups as a file.

import type { Collection, Fields, Row } from "pope-wasm";
import { toCsv, toXlsx } from "pope-wasm/csv";
import type { Input } from "../protocol.js";
import type { Call, Handlers } from "./port.js";
import { select, sorted, sortOf } from "./select.js";
import { open } from "./session.js";
import { groupColumns, groupSort, inOrder } from "./summary.js";
import { totalsOf } from "./totals.js";

const MEDIA_TYPES = { csv: "text/csv", xlsx: "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet" };

export const exporting: Handlers<"export"> = {
  async export(input, call) {
    const [rows, fields] = await tableOf(await open(input.collection, call), input, call);
    // The browser can move a Blob to disk, which it cannot do with a string.
    const parts: Blob[] = [];
    const pieces = input.format === "csv" ? toCsv(rows, fields, { bom: true }) : toXlsx(rows, fields);
    for await (const piece of pieces) parts.push(new Blob([piece]));
    return new Blob(parts, { type: MEDIA_TYPES[input.format] });
  },
};

async function tableOf(
  collection: Collection,
  { grouping, ...input }: Input<"export">,
  call: Call,
): Promise<[Row[] | AsyncIterable<Row>, Fields]> {
  const groups = grouping && (await totalsOf(collection, { ...input, ...grouping }, call)).groups;
  if (!groups) return [sorted(select(collection, input), sortOf(input)).iterate(call), collection.fields];
  // The page says beside the table what has been added up. A file has only its headers.
  const columns = groupColumns(groups).map((column, at) => ({
    ...column,
    header: at < 2 ? column.name : `${column.name} of ${grouping.of}`,
  }));
  const rows = inOrder(groups, groupSort(groups, { ...input, ...grouping }));
  return [
    rows.map((row) => Object.fromEntries(columns.map(({ name, header }) => [header, row[name]]))),
    Object.fromEntries(columns.map(({ header, definition }) => [header, definition])),
  ];
}
