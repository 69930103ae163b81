// Files and samples.

import { describeChoice, fieldsOf, ImportError, importFile, inspect, type Inspection, settle } from "pope-wasm/csv";
import type { FileSource } from "../protocol.js";
import { adoptColumns, setPrimaryKey } from "./manage.js";
import { PAYROLL_FIELDS, payroll } from "./payroll.js";
import type { Call, Handlers } from "./port.js";
import { database, keep, open } from "./session.js";
import { cellsOf } from "./values.js";

/** By path, because the package's exports hide its data. Vite copies the file into the site. */
const BIRDSTRIKES = new URL("../../../node_modules/vega-datasets/data/birdstrikes.csv", import.meta.url);
const BIRDSTRIKE_INDEXES = ["Flight Date", "Cost Total $", "Speed IAS in knots"];

const LEAST_WINDOW = 65_536;

/** The imports that have deleted the old rows. Resuming one must not delete its own. */
const cleared = new Set<string>();

export const imports: Handlers<"inspect" | "load"> = {
  async inspect({ file, options }, call) {
    const describe = ({ problems, badCells }: Inspection | ImportError) => ({
      badCells,
      questions: problems.map(({ message, choices }) => ({
        message,
        answers: choices.map((choice) => ({ label: describeChoice(choice), options: settle(options, choice) })),
      })),
    });
    try {
      const inspection = await inspect(file, { ...options, ...call });
      const columns = inspection.columns.map(({ name, field }) => ({ name, definition: field }));
      return { ...describe(inspection), inspection, sample: inspection.sample.map((row) => cellsOf(row, columns)) };
    } catch (error) {
      if (error instanceof ImportError) return { ...describe(error), inspection: undefined, sample: [] };
      throw error;
    }
  },

  /** Each kind has an id, so that loading it again after an interruption stores only what is missing. */
  async load({ collection: name, source }, call) {
    const db = database();
    if (source.kind === "file") {
      await loadFile(name, source, call);
    } else if (source.kind === "birdstrikes") {
      const response = await fetch(BIRDSTRIKES, { signal: call.signal });
      if (!response.ok) throw new Error(`this site answered ${response.status} when asked for the sample`);
      keep((await importFile(db, name, await response.blob(), { ...call, index: BIRDSTRIKE_INDEXES })).collection);
    } else {
      const total = source.rows;
      const collection = keep(await db.collection(name, { fields: PAYROLL_FIELDS }, call));
      const rows = payroll(total, (done) => call.onProgress({ phase: "generate", done, total }));
      await collection.insertMany(rows, {
        id: `payroll ${total}`,
        window: Math.max(LEAST_WINDOW, total),
        signal: call.signal,
        onProgress: (progress) => progress.done > 0 && call.onProgress({ ...progress, total }),
      });
    }
  },
};

async function loadFile(name: string, source: FileSource, call: Call): Promise<void> {
  const { file, inspection, id, index, conceal, primaryKey, replace } = source;
  // The inspection has found that every row fits, so nothing is deleted for a file that would be refused.
  if (replace && !cleared.has(id)) {
    await (await open(name, call)).scan().delete(call);
    cleared.add(id);
  }
  if (replace === "columns") {
    await adoptColumns(await open(name, call), fieldsOf(inspection, index, conceal), primaryKey, call);
  } else if (inspection.options.fields && primaryKey !== undefined) {
    await setPrimaryKey(await open(name, call), primaryKey, call);
  }
  const options = { ...call, inspection, id, index, conceal, ...(primaryKey !== undefined && { primaryKey }) };
  keep((await importFile(database(), name, file, options)).collection);
}
