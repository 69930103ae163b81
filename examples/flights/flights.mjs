// Three million US flights of 2001, from the Bureau of Transportation Statistics by way of vega-datasets.

import { fileURLToPath } from "node:url";
import { asyncBufferFromFile, parquetMetadataAsync, parquetRead } from "hyparquet";
import { compressors } from "hyparquet-compressors";

// The package's `exports` hide its data.
const FILE = fileURLToPath(new URL("../../node_modules/vega-datasets/data/flights-3m.parquet", import.meta.url));

export const FIELDS = /** @type {const} */ ({
  date: { type: "timestamp" },
  delay: { type: "number", index: true },
  distance: { type: "number" },
  origin: { type: "text" },
  destination: { type: "text" },
});

/** @typedef {import("pope-wasm").Row<typeof FIELDS>} Flight */

/**
 * Reads the file one row group at a time.
 * @returns {AsyncGenerator<Flight>}
 */
export async function* readFlights() {
  const file = await asyncBufferFromFile(FILE);
  const metadata = await parquetMetadataAsync(file);
  let rowStart = 0;
  for (const group of metadata.row_groups) {
    const rowEnd = rowStart + Number(group.num_rows);
    /** @type {unknown[][]} */
    let rows = [];
    await parquetRead({ file, metadata, compressors, rowStart, rowEnd, onComplete: (read) => (rows = read) });
    for (const row of rows) {
      const [date, delay, distance, origin, destination] = /** @type {[Date, bigint, bigint, string, string]} */ (row);
      yield { date, delay: Number(delay), distance: Number(distance), origin, destination };
    }
    rowStart = rowEnd;
  }
}
