// The paper's picture of an index: its rows from least to greatest, cut wherever the server knows a pivot.

import type { Leakage } from "pope-wasm";
import { costOf, plural, share, whole } from "../format.js";
import type { Line } from "../model/ledger.js";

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

/** The share of pairs of rows whose order the tree gives. The running server may know more. */
export function known({ incomparableFraction, pivots }: Leakage): string {
  return share(pivots === 0 ? 0 : 1 - incomparableFraction);
}

export function Lines({ lines }: { lines: Line[] }) {
  return (
    <ol class="lines">
      {lines.map((line) => {
        const { label, leakage, cost } = line;
        const { fetchedRows, pivots } = leakage;
        return (
          <li key={line}>
            <span class="line-label" title={label}>
              {label}
            </span>
            {fetchedRows === undefined && (
              <>
                <span class="line-share">{known(leakage)} known</span>
                <Strip leakage={leakage} />
              </>
            )}
            <small>
              {fetchedRows === undefined ? plural(pivots, "pivot") : `${plural(fetchedRows, "row")} fetched so far`}
              {cost && ` · ${costOf(cost)}`}
            </small>
          </li>
        );
      })}
    </ol>
  );
}
