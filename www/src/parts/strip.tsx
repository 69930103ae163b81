// The paper's picture of an index: its rows from least to greatest, cut wherever the server knows a pivot.

import type { Leakage } from "pope-wasm";
import { costOf, plural, share, whole } from "../format.js";
import type { Line } from "../model/explorer.js";

const WIDTH = 1000;

export function Strip({ leakage: { buckets, rows, pivots, unrouted } }: { leakage: Leakage }) {
  // Without a pivot, every row is in the one bucket, wherever the server keeps it.
  const waiting = pivots === 0 ? 0 : unrouted;
  let passed = 0;
  const cuts = buckets
    .slice(0, -1)
    .map((size) => `M${(((passed += size) / Math.max(1, rows)) * WIDTH).toFixed(1)} 0v1`);
  const label = `${plural(rows, "row")} cut by ${plural(pivots, "pivot")}${waiting ? `, ${whole(waiting)} in no bucket yet` : ""}`;
  return (
    <div class="strip" role="img" aria-label={label} title={label}>
      <svg viewBox={`0 0 ${WIDTH} 1`} preserveAspectRatio="none">
        <path d={cuts.join("")} />
      </svg>
      {waiting > 0 && <span class="waiting" style={{ width: `${(waiting / rows) * 100}%` }} />}
    </div>
  );
}

export function Lines({ lines, detailed }: { lines: Line[]; detailed?: boolean }) {
  return (
    <ol class={detailed ? "lines detailed" : "lines"}>
      {lines.map((line) => (
        <li key={line}>
          <span class="line-label" title={line.label}>
            {line.number !== undefined && <b>{line.number}</b>}
            {line.label}
          </span>
          {line.leakage.fetchedRows === undefined && (
            <>
              <span class="line-share">{share(line.leakage.incomparableFraction)}</span>
              <Strip leakage={line.leakage} />
            </>
          )}
          {detailed && (
            <small>
              {line.leakage.fetchedRows === undefined
                ? plural(line.leakage.pivots, "pivot")
                : `${plural(line.leakage.fetchedRows, "row")} fetched so far`}
              {line.cost && ` · ${costOf(line.cost)}`}
            </small>
          )}
        </li>
      ))}
    </ol>
  );
}

export function Hidden({ leakage }: { leakage: Leakage }) {
  if (leakage.fetchedRows !== undefined) {
    return (
      <p class="hidden-share">
        <strong>{whole(leakage.fetchedRows)}</strong>
        <b>{leakage.fetchedRows === 1 ? "row" : "rows"} fetched through this index since you unlocked</b>
        <span>The index is concealed. The server sees which rows are fetched, and many fetches can show order.</span>
      </p>
    );
  }
  return (
    <p class="hidden-share">
      <strong>{share(leakage.incomparableFraction)}</strong>
      <b>of the order is still hidden, at most</b>
      <span>The share of row pairs that are incomparable. It is an upper bound.</span>
    </p>
  );
}
