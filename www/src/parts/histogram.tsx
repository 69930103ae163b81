// Consecutive bins with a brush, for a pointer or the arrow keys. It reports a range only on release, or on Enter.

import { useSignal } from "@preact/signals";
import type { TargetedPointerEvent } from "preact";
import { plural } from "../format.js";
import type { Bin } from "../protocol.js";
import { roundStep } from "../scale.js";

const GRID_LINES = 4;
const COMPACT = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });

interface Props {
  label: string;
  bins: Bin[];
  /** Whether the bars are counts, which are drawn in front of the counts without the column's own conditions. */
  counts: boolean;
  logarithmic: boolean;
  onBrush: (from: string, to: string) => void;
}

export function Histogram({ label, bins, counts, logarithmic, onBrush }: Props) {
  /** The bins under the pointer or the keyboard. `held` while a range is being drawn. */
  const brush = useSignal<{ anchor: number; head: number; held: boolean }>();
  const marked = () => {
    const { anchor = 0, head = -1 } = brush.value ?? {};
    return head < 0 ? [] : bins.slice(Math.min(anchor, head), Math.max(anchor, head) + 1);
  };
  const clamp = (bin: number) => Math.max(0, Math.min(bins.length - 1, bin));
  const binAt = ({ clientX, currentTarget }: TargetedPointerEvent<HTMLElement>) => {
    const { left, width } = currentTarget.getBoundingClientRect();
    return clamp(Math.floor(((clientX - left) / width) * bins.length));
  };
  const move = (head: number, held: boolean) => {
    const was = brush.value;
    if (was?.head !== head || was.held !== held)
      brush.value = { anchor: held ? (was?.anchor ?? head) : head, head, held };
  };
  const clear = () => (brush.value = undefined);
  const release = () => {
    const chosen = marked();
    clear();
    if (chosen.length > 0) onBrush(chosen[0].from, chosen[chosen.length - 1].to);
  };
  const onKeyDown = (event: KeyboardEvent) => {
    const at = brush.value?.head ?? -1;
    const next = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: bins.length }[event.key];
    if (next !== undefined) move(clamp(next), event.shiftKey);
    else if (event.key === "Enter") release();
    else if (event.key === "Escape") clear();
    else return;
    event.preventDefault();
  };

  const { lines, share } = axisOf(
    bins.map((bin) => (counts ? bin.unfiltered : bin.size)),
    counts,
    logarithmic,
  );
  const barOf = (size: number) => ({
    bottom: `${share(Math.min(0, size)) * 100}%`,
    height: `${Math.abs(share(size) - share(0)) * 100}%`,
  });

  const pointed = marked();
  return (
    <>
      <div class="histogram">
        {lines.map((line) => (
          <span class="grid-line" style={{ bottom: `${share(line) * 100}%` }} aria-hidden="true">
            <span>{Math.abs(line) < 1e15 ? COMPACT.format(line) : line.toExponential(0)}</span>
          </span>
        ))}
        <div
          class="bins"
          tabIndex={0}
          role="application"
          aria-label={`${label}. Arrow keys move between bars, Shift extends, and Enter makes a condition.`}
          onPointerDown={(event) => {
            if (event.button !== 0) return;
            event.currentTarget.setPointerCapture(event.pointerId);
            brush.value = { anchor: binAt(event), head: binAt(event), held: true };
          }}
          onPointerMove={(event) => move(binAt(event), event.buttons === 1 && brush.value?.held === true)}
          onPointerUp={() => brush.value?.held && release()}
          onPointerLeave={clear}
          onPointerCancel={clear}
          onBlur={clear}
          onKeyDown={onKeyDown}
        >
          {bins.map((bin) => (
            <div class={pointed.includes(bin) ? "pointed" : undefined}>
              {counts && bin.unfiltered > bin.count && <i class="faint" style={barOf(bin.unfiltered)} />}
              {bin.size !== 0 && <i class="lit" style={barOf(bin.size)} />}
              {bin.round && <span aria-hidden="true">{bin.tick}</span>}
            </div>
          ))}
        </div>
      </div>
      <p class="chart-caption" aria-live="polite">
        <Caption bins={pointed} counts={counts} />
      </p>
    </>
  );
}

function Caption({ bins, counts }: { bins: Bin[]; counts: boolean }) {
  if (bins.length === 0) return <>Drag across the bars to make a condition, or use Shift and the arrow keys.</>;
  const [matching, all] = (["count", "unfiltered"] as const).map((key) => bins.reduce((sum, bin) => sum + bin[key], 0));
  return (
    <>
      <strong>{counts || bins.length > 1 ? plural(all, "row") : bins[0].text}</strong>
      {bins.length === 1 ? bins[0].label : `${bins.length} bars from ${bins[0].tick}`}
      {matching < all && `, with ${plural(matching, "row")} in the result`}
    </>
  );
}

/** Round grid lines around the sizes and zero, and where a size lies between the outer ones. */
function axisOf(sizes: number[], whole: boolean, logarithmic: boolean) {
  const [least, most] = [Math.min(0, ...sizes), Math.max(0, ...sizes)];
  if (logarithmic) {
    const powers = Math.max(1, Math.ceil(Math.log10(most)));
    const lines = [0, ...Array.from({ length: powers + 1 }, (_, power) => 10 ** power)];
    return { lines, share: (size: number) => (size < 1 ? 0 : (Math.log10(size) + 0.5) / (powers + 0.5)) };
  }
  const step = roundStep(Math.max(most / GRID_LINES - least / GRID_LINES, whole || most === least ? 1 : 1e-300));
  const low = Math.floor(least / step);
  const steps = Math.max(1, Math.ceil(most / step) - low);
  const lines = Array.from({ length: steps + 1 }, (_, at) => (low + at) * step).filter(Number.isFinite);
  return { lines, share: (size: number) => (size / step - low) / steps };
}
