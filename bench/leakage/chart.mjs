// The plot of docs/leakage.md. Its lines are named at their ends, since several of them coincide.

import { text, WIDTH, writeSvg } from "../lib/plot.mjs";

const HEIGHT = 300;
const AREA = { left: 42, right: WIDTH - 142, top: 36, bottom: HEIGHT - 42 };
const LINE_HEIGHT = 13;

/** The cases that are drawn, if they were run. A dashed line is a stolen folder, and a solid one a server. */
const LINES = [
  { result: "plain narrow socket", name: "Server: plain", colour: "#d55e00" },
  { result: "coarse narrow socket", name: "Server: coarse", colour: "#b87e00" },
  { result: "concealed wide socket", name: "Server: concealed, wide", colour: "#b0558a" },
  { result: "concealed narrow socket", name: "Server: concealed, narrow", colour: "#0072b2" },
  { result: "concealed counts socket", name: "Server: concealed, counts", colour: "#009e73" },
  { result: "plain narrow folder", name: "Stolen folder", colour: "#222222" },
];

/**
 * @param {string} folder
 * @param {string} title
 * @param {number[]} marks
 * @param {Record<string, number[]>} results The share recovered at each mark, by "index workload view".
 */
export function drawChart(folder, title, marks, results) {
  // The axis is logarithmic, with 0 one step before 1.
  const steps = (/** @type {number} */ queries) => (queries === 0 ? 0 : 1 + Math.log10(queries));
  const x = (/** @type {number} */ queries) =>
    Math.round(AREA.left + ((AREA.right - AREA.left) * steps(queries)) / steps(Math.max(1, ...marks)));
  const y = (/** @type {number} */ share) => Math.round(AREA.bottom - (AREA.bottom - AREA.top) * share);
  const [across, up] = [marks.filter((mark) => Number.isInteger(steps(mark))), [0, 0.25, 0.5, 0.75, 1]];

  const lines = LINES.filter(({ result }) => result in results)
    .map((line) => ({ ...line, end: y(results[line.result].at(-1) ?? 0) }))
    .sort((a, b) => a.end - b.end);
  let nameAt = 0;
  const drawn = lines.map(({ result, name, colour, end }) => {
    nameAt = Math.max(nameAt + LINE_HEIGHT, end);
    const points = results[result].map((share, at) => `${x(marks[at])} ${y(share)}`);
    const dashes = result.endsWith("folder") ? ' stroke-dasharray="4 4"' : "";
    return `<path fill="none" stroke="${colour}" stroke-width="2"${dashes} d="M${points.join("L")}"/>
<g fill="${colour}" font-size="10">${text(AREA.right + 6, nameAt + 3, name, "start")}</g>`;
  });
  const escaped = title.replace(/[<>&]/g, (mark) => `&#${mark.charCodeAt(0)};`);
  writeSvg(folder, "leakage", escaped, HEIGHT, [
    `<path stroke="#e2e2e2" d="${up.map((share) => `M${AREA.left} ${y(share)}H${AREA.right}`).join("")}"/>`,
    ...up.map((share) => text(AREA.left - 6, y(share) + 4, `${100 * share}%`, "end")),
    ...across.map((mark) => text(x(mark), AREA.bottom + 15, mark.toLocaleString("en"), "middle")),
    text((AREA.left + AREA.right) / 2, AREA.bottom + 32, "Queries", "middle"),
    ...drawn,
  ]);
}
