// The greatest groups, as bars that lie beside their names.

import type { Bar } from "../protocol.js";

interface Props {
  bars: (Bar & { value?: string | null })[];
  onPick: (value: string | null) => void;
}

export function Ranking({ bars, onPick }: Props) {
  const longest = Math.max(...bars.map(({ size }) => Math.abs(size))) || 1;
  return (
    <ol class="ranking">
      {bars.map(({ label, size, text, value }) => (
        <li>
          {value === undefined || value === "" ? (
            <span title={label}>{label}</span>
          ) : (
            <button class="link" title={`Keep only the rows of ${label}`} onClick={() => onPick(value)}>
              {label}
            </button>
          )}
          <span class="track">
            <i class={size < 0 ? "negative" : undefined} style={{ width: `${(Math.abs(size) / longest) * 100}%` }} />
          </span>
          <span class="amount">{text}</span>
        </li>
      ))}
    </ol>
  );
}
