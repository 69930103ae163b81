// A synthetic payroll. It describes nobody, and is the same every time.

import type { Fields } from "pope-wasm";

export const PAYROLL_FIELDS: Fields = {
  employee: { type: "text" },
  department: { type: "text" },
  salary: { type: "decimal", scale: 2, index: { conceal: true } },
  hired: { type: "date", index: { conceal: true } },
};

/** With each one's median starting salary. */
const DEPARTMENTS = Object.entries({
  Engineering: 78_000,
  Finance: 66_000,
  Legal: 84_000,
  Logistics: 44_000,
  Operations: 50_000,
  Sales: 56_000,
  Support: 40_000,
});

const DAY = 86_400_000;
const LAST_HIRE = Date.UTC(2024, 11, 31);

export function* payroll(rows: number, onProgress: (done: number) => void): Generator<object> {
  // The "minimal standard" generator of Park and Miller.
  let state = 20_160_000;
  const uniform = () => (state = (state * 48_271) % 0x7fffffff) / 0x7fffffff;
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  for (let row = 0; row < rows; row++) {
    if (row % 10_000 === 0) onProgress(row);
    const [department, median] = DEPARTMENTS[Math.floor(uniform() * DEPARTMENTS.length)];
    const years = 35 * (1 - Math.sqrt(uniform()));
    yield {
      employee: `E${String(row + 1).padStart(7, "0")}`,
      department,
      salary: (median * Math.exp(0.012 * years + 0.18 * normal())).toFixed(2),
      hired: new Date(LAST_HIRE - Math.floor(years * 365.25) * DAY).toISOString().slice(0, 10),
    };
  }
}
