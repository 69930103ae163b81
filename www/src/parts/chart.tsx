// A histogram with a brush, for a pointer or the arrow keys. It reports a range only on release, or on Enter.

import { useSignal } from "@preact/signals";
import { BarController, BarElement, Chart, LinearScale, LogarithmicScale } from "chart.js";
import { useEffect, useLayoutEffect, useRef } from "preact/hooks";
import { describe, isNumeric, plural, readable, whole } from "../format.js";
import type { Column, Histogram, TextBounds } from "../protocol.js";

Chart.register(BarController, BarElement, LinearScale, LogarithmicScale);

const DARK = matchMedia("(prefers-color-scheme: dark)");

interface Props {
  histogram: Histogram;
  column: Column;
  logarithmic: boolean;
  /** The bounds of the result on show. */
  selected: TextBounds | undefined;
  onBrush: (bounds: { gte?: string; lt?: string }) => void;
}

type BarChart = Chart<"bar", { x: number; y: number }[]>;

export function HistogramChart({ histogram, column, logarithmic, selected, onBrush }: Props) {
  const { starts, counts } = histogram;
  const canvas = useRef<HTMLCanvasElement>(null);
  const chart = useRef<BarChart>(null);
  const dark = useSignal(DARK.matches);
  /** The bins under the pointer or the keyboard. `held` while a range is being drawn. */
  const brush = useSignal<{ anchor: number; head: number; held: boolean }>();
  const marked = brush.value && ([brush.value.anchor, brush.value.head].sort((a, b) => a - b) as [number, number]);
  const boundsOf = ([first, last]: [number, number]) => ({
    ...(first > 0 && { gte: starts[first] }),
    ...(last + 1 < starts.length && { lt: starts[last + 1] }),
  });

  useEffect(() => {
    const follow = () => (dark.value = DARK.matches);
    DARK.addEventListener("change", follow);
    return () => DARK.removeEventListener("change", follow);
  }, []);

  useLayoutEffect(() => {
    if (!canvas.current) return;
    const drawn = (chart.current = draw(canvas.current, histogram, column, logarithmic));
    brush.value = undefined;
    return () => drawn.destroy();
  }, [histogram, logarithmic, dark.value]);

  useLayoutEffect(() => {
    if (!chart.current) return;
    const [strong, faint, pointed] = ["--bar", "--bar-faint", "--bar-pointed"].map(colour);
    chart.current.data.datasets[0].backgroundColor = counts.map((_, bin) => {
      if (marked && bin >= marked[0] && bin <= marked[1]) return pointed;
      return !brush.value?.held && overlaps(histogram, bin, column, selected ?? {}) ? strong : faint;
    });
    chart.current.update();
  });

  const clamp = (bin: number) => Math.max(0, Math.min(counts.length - 1, bin));
  const binAt = ({ offsetX }: PointerEvent) =>
    clamp(Math.floor(chart.current?.scales.x.getValueForPixel(offsetX) ?? 0));
  const move = (head: number, held: boolean) => {
    const was = brush.value;
    if (was?.head !== head || was.held !== held)
      brush.value = { anchor: held ? (was?.anchor ?? head) : head, head, held };
  };
  const release = () => {
    const now = brush.value;
    brush.value = undefined;
    if (now) onBrush(boundsOf([Math.min(now.anchor, now.head), Math.max(now.anchor, now.head)]));
  };
  const clear = () => (brush.value = undefined);
  const onKeyDown = (event: KeyboardEvent) => {
    const at = brush.value?.head ?? -1;
    const next = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: counts.length }[event.key];
    if (next !== undefined) move(clamp(next), event.shiftKey);
    else if (event.key === "Enter") release();
    else if (event.key === "Escape") clear();
    else return;
    event.preventDefault();
  };

  const sum = marked && counts.slice(marked[0], marked[1] + 1).reduce((a, b) => a + b);
  return (
    <>
      <div class="chart">
        <canvas
          ref={canvas}
          tabIndex={0}
          role="application"
          aria-label={`Histogram of ${column.name}. Arrow keys move between bins, Shift extends, and Enter runs the query.`}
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
        />
      </div>
      <p class="chart-caption" aria-live="polite">
        {marked && sum !== undefined ? (
          <>
            <strong>{plural(sum, "row")}</strong> {describe(boundsOf(marked))}
          </>
        ) : (
          "Drag across the bars, or use Shift and the arrow keys. The query runs when you let go, or press Enter."
        )}
      </p>
    </>
  );
}

function colour(name: string): string {
  return getComputedStyle(document.documentElement).getPropertyValue(name);
}

/** Bin `i` lies between `i` and `i + 1` on the axis, so that ticks fall on edges whatever the field's type. */
function draw(
  canvas: HTMLCanvasElement,
  { starts, counts }: Histogram,
  column: Column,
  logarithmic: boolean,
): BarChart {
  const ticks = { color: colour("--muted"), font: { family: getComputedStyle(canvas).fontFamily, size: 11 } };
  const labels = axisLabels(starts, column);
  return new Chart(canvas, {
    type: "bar",
    data: {
      datasets: [
        {
          data: counts.map((y, bin) => ({ x: bin + 0.5, y })),
          barPercentage: 0.88,
          categoryPercentage: 1,
          borderRadius: 2,
        },
      ],
    },
    options: {
      animation: false,
      maintainAspectRatio: false,
      events: [],
      scales: {
        x: {
          type: "linear",
          min: 0,
          max: counts.length,
          offset: false,
          afterBuildTicks: (axis) => (axis.ticks = [...labels.keys()].map((value) => ({ value }))),
          grid: { offset: false, drawOnChartArea: false, color: colour("--line-strong") },
          border: { color: colour("--line-strong") },
          ticks: { ...ticks, maxRotation: 0, autoSkipPadding: 18, callback: (bin) => labels.get(Number(bin)) },
        },
        y: {
          type: logarithmic ? "logarithmic" : "linear",
          min: logarithmic ? 0.5 : 0,
          grid: { color: colour("--line"), drawTicks: false },
          border: { display: false },
          ticks: {
            ...ticks,
            padding: 8,
            ...(!logarithmic && { maxTicksLimit: 5, precision: 0 }),
            callback: (rows) => (logarithmic && !/^10*$/.test(String(rows)) ? null : whole(Number(rows))),
          },
        },
      },
    },
  });
}

/** By bin. Among many edges, only the rounder ones are marked: every fifth number, or the start of each year. */
function axisLabels(starts: string[], { definition }: Column): Map<number, string> {
  const all = starts.map((start, bin) => [bin, readable(start, definition).slice(-24)] as const);
  if (isNumeric(definition) && starts.length > 15) {
    const step = Number(starts[2]) - Number(starts[1]);
    return new Map(all.filter(([bin]) => Math.round(Number(starts[bin]) / step) % 5 === 0));
  }
  const years = all.filter(([, text]) => definition.type !== "text" && /^\d{4}-01-01$/.test(text));
  return new Map(years.length > 2 ? years.map(([bin, text]) => [bin, text.slice(0, 4)]) : all);
}

/** For colour only, so it need not be exact for huge integers or rare characters. */
function overlaps({ starts }: Histogram, bin: number, { definition }: Column, bounds: TextBounds): boolean {
  if (bounds.eq === null) return false;
  const key = (text: string) => {
    if (isNumeric(definition)) return Number(text);
    return definition.type === "text" ? text : Date.parse(text);
  };
  const from = bounds.gte ?? bounds.gt ?? bounds.eq ?? bounds.prefix;
  const to = bounds.lte ?? bounds.eq ?? (bounds.prefix === undefined ? undefined : `${bounds.prefix}\uffff`);
  if (from !== undefined && bin + 1 < starts.length && key(starts[bin + 1]) <= key(from)) return false;
  if (bin === 0) return true;
  const start = key(starts[bin]);
  return (to === undefined || start <= key(to)) && (bounds.lt === undefined || start < key(bounds.lt));
}
