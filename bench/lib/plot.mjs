// Small SVG plots. They have a background of their own, so they read on a dark page too.

import fs from "node:fs";
import path from "node:path";
import { report, rounded } from "./report.mjs";

/**
 * @typedef {{ title: string, log?: boolean }} Axis One that is not logarithmic starts at zero.
 * @typedef {Record<string, [x: number, y: number][]>} Lines
 */

export const WIDTH = 420;
const HEIGHT = 300;
const AREA = { left: 48, right: WIDTH - 20, top: 32, bottom: HEIGHT - 76 };
/** Okabe and Ito's colours, which the colour-blind can tell apart. */
const COLOURS = ["#0072b2", "#009e73", "#cc79a7", "#d55e00", "#555555", "#e69f00"];

/**
 * Prints the points of some lines, and draws them.
 * @param {string} folder
 * @param {string} name
 * @param {Axis} x
 * @param {Axis} y
 * @param {Lines} lines
 */
export function plot(folder, name, x, y, lines) {
  console.log(`${y.title}, by ${x.title.toLowerCase()}`);
  for (const [line, points] of Object.entries(lines)) {
    for (const [at, figure] of points) report(`  ${line}, ${rounded(at)}`, figure);
  }
  const all = Object.values(lines).flat();
  const [xs, ys] = [0, 1].map((side) => all.map((point) => point[side]));
  const [across, up] = [scale(x, xs, AREA.left, AREA.right), scale(y, ys, AREA.bottom, AREA.top)];
  const grid = [
    ...across.ticks.map((tick) => `M${across.place(tick)} ${AREA.top}V${AREA.bottom}`),
    ...up.ticks.map((tick) => `M${AREA.left} ${up.place(tick)}H${AREA.right}`),
  ];
  const drawn = Object.entries(lines).map(([line, points], number) => {
    const places = points.map(([x, y]) => `${across.place(x)} ${up.place(y)}`);
    const [keyX, keyY] = [AREA.left + 122 * (number % 3), HEIGHT - 26 + 15 * Math.floor(number / 3)];
    return `<g stroke="${COLOURS[number]}" stroke-linecap="round" fill="none">
<path stroke-width="1.5" d="M${places.join("L")}M${keyX} ${keyY - 4}h12"/>
<path stroke-width="5" d="M${places.join("h0M")}h0"/></g>${text(keyX + 17, keyY, line, "start")}`;
  });
  writeSvg(folder, name, y.title, HEIGHT, [
    `<path stroke="#e2e2e2" d="${grid.join("")}"/>`,
    ...across.ticks.map((tick) => text(across.place(tick), AREA.bottom + 15, short(tick), "middle")),
    ...up.ticks.map((tick) => text(AREA.left - 6, up.place(tick) + 4, short(tick), "end")),
    text((AREA.left + AREA.right) / 2, AREA.bottom + 31, x.title, "middle"),
    ...drawn,
  ]);
}

/**
 * @param {string} folder
 * @param {string} name
 * @param {string} title
 * @param {number} height
 * @param {string[]} elements
 */
export function writeSvg(folder, name, title, height, elements) {
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}"
font-family="sans-serif" font-size="11" fill="#222">
<rect width="${WIDTH}" height="${height}" fill="#fff"/>
<text x="10" y="19" font-size="12" font-weight="bold">${title}</text>
${elements.join("\n")}
</svg>
`;
  fs.mkdirSync(folder, { recursive: true });
  fs.writeFileSync(path.join(folder, `${name}.svg`), svg);
}

/**
 * @param {number} x
 * @param {number} y
 * @param {string} words With no markup.
 * @param {"start" | "middle" | "end"} anchor
 */
export function text(x, y, words, anchor) {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}">${words}</text>`;
}

/**
 * Round ticks that span the values, and where a value goes between two coordinates.
 * @param {Axis} axis
 * @param {number[]} values
 * @param {number} from
 * @param {number} to
 */
function scale({ log }, values, from, to) {
  const measure = log ? Math.log10 : Number;
  const [least, most] = [log ? Math.floor(measure(Math.min(...values))) : 0, measure(Math.max(...values))];
  const unit = 10 ** Math.floor(Math.log10(most / 6));
  const step = log ? 1 : unit * ([1, 2, 5].find((times) => most <= 6 * times * unit) ?? 10);
  const steps = Math.max(1, Math.ceil((most - least) / step));
  return {
    ticks: Array.from({ length: steps + 1 }, (_, tick) => (log ? 10 ** (least + tick) : tick * step)),
    place: (/** @type {number} */ value) =>
      Number((from + ((to - from) * (measure(value) - least)) / (steps * step)).toFixed(1)),
  };
}

/** @param {number} tick */
function short(tick) {
  return tick.toLocaleString("en", { notation: "compact" });
}
