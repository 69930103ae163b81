// The dialogs that add, edit and delete rows.

import { useSignal } from "@preact/signals";
import { describe, isNumeric, plural, readable } from "../format.js";
import type { Answer, CollectionModel } from "../model/collection.js";
import { read } from "../notation.js";
import { Confirm, Field, PRIVATE } from "../parts/basics.js";
import { named, Select } from "../parts/choices.js";
import { Table } from "../parts/table.js";
import type { Cells, Column, Entries, Sheet } from "../protocol.js";

const EXAMPLES: Partial<Record<Column["definition"]["type"], string>> = {
  date: "YYYY-MM-DD",
  timestamp: "YYYY-MM-DD hh:mm (UTC)",
  boolean: "true or false",
  bytes: "hexadecimal",
};

const ONE_ROW = "Only this row changes, even if others equal it. The server sees which it is.";

export interface ChangeProps {
  model: CollectionModel;
  sheet: Answer<Sheet>;
  /** Without one, the change is to every row of the result. */
  row: Cells | undefined;
  onClose: () => void;
}

export function AddRow({ model, onClose }: Pick<ChangeProps, "model" | "onClose">) {
  const columns = useSignal(model.columns).value;
  const cells = useSignal(columns.map(blank));
  return (
    <Confirm
      title="Add a row"
      verb="Save"
      doing="Saving"
      action={(options) =>
        model.write("add", { collection: model.name, row: entriesOf(columns, cells.value) }, options)
      }
      onClose={onClose}
    >
      <Boxes columns={columns} cells={cells.value} onChange={(to) => (cells.value = to)} />
    </Confirm>
  );
}

export function EditRow({ model, sheet: { columns, selection }, row = [], onClose }: ChangeProps) {
  const cells = useSignal(row);
  const patch = entriesOf(columns, cells.value).filter(([, text], at) => text !== row[at]);
  return (
    <Confirm
      title="Edit this row"
      verb="Save"
      doing="Saving"
      action={async (options) =>
        patch.length > 0 && model.write("change", { ...selection, only: entriesOf(columns, row), patch }, options)
      }
      onClose={onClose}
    >
      <Boxes columns={columns} cells={cells.value} onChange={(to) => (cells.value = to)} />
      <p class="muted">{ONE_ROW}</p>
    </Confirm>
  );
}

export function EditRows({ model, sheet, onClose }: ChangeProps) {
  const columns = sheet.columns.filter(({ name }) => name !== model.description.value?.primaryKey);
  const chosen = useSignal<Column>();
  const cells = useSignal<Cells>([]);
  const column = chosen.value;
  const rows = plural(sheet.count, "row");
  return (
    <Confirm
      title={`Edit ${rows}?`}
      verb={`Edit ${rows}`}
      doing="Editing"
      action={async (options) => {
        if (!column) throw new Error("choose the column to set");
        const patch = entriesOf([column], cells.value);
        await model.write("change", { ...sheet.selection, only: undefined, patch }, options);
      }}
      onClose={onClose}
    >
      <Scope sheet={sheet} />
      <Field label="Column to set">
        <Select
          label="Column to set"
          options={[[undefined, "Choose one"], ...named(columns)]}
          value={column?.name}
          onChange={(field) => {
            chosen.value = columns.find(({ name }) => name === field);
            cells.value = chosen.value ? [blank(chosen.value)] : [];
          }}
        />
      </Field>
      {column && <Boxes columns={[column]} cells={cells.value} onChange={(to) => (cells.value = to)} />}
    </Confirm>
  );
}

export function DeleteRows({ model, sheet, row, onClose }: ChangeProps) {
  const only = row && entriesOf(sheet.columns, row);
  const rows = plural(sheet.count, "row");
  return (
    <Confirm
      title={row ? "Delete this row?" : `Delete ${rows}?`}
      verb={row ? "Delete" : `Delete ${rows}`}
      doing="Deleting"
      danger
      action={(options) => model.write("change", { ...sheet.selection, only, patch: undefined }, options)}
      onClose={onClose}
    >
      {row && <Table label="The row to delete" columns={sheet.columns} rows={[row]} />}
      {row ? <p class="muted">{ONE_ROW}</p> : <Scope sheet={sheet} />}
    </Confirm>
  );
}

/** Which rows a change to a whole result is of. The form may hold other conditions, which have not been run. */
function Scope({ sheet: { selection, columns } }: Pick<ChangeProps, "sheet">) {
  const { range, tests, search } = selection;
  const parts = [...(range ? [range] : []), ...tests].flatMap(({ field, condition }) =>
    columns.filter(({ name }) => name === field).map((column) => `${field} ${describe(condition, column)}`),
  );
  if (search !== "") parts.push(`some column contains ${search}`);
  return (
    <p>
      This is{" "}
      <strong>{parts.length > 0 ? `every row where ${parts.join(", and ")}` : "every row of the collection"}</strong>,
      on all pages. It cannot be undone. The server sees which rows change, even after a private query, and its disk
      keeps that.
    </p>
  );
}

function Boxes({ columns, cells, onChange }: { columns: Column[]; cells: Cells; onChange: (cells: Cells) => void }) {
  const first = useSignal(cells).value;
  return (
    <div class="editor">
      {columns.map((column, at) => {
        const { type, nullable } = column.definition;
        const box = {
          ...PRIVATE,
          "aria-label": column.name,
          value: cells[at] ?? "",
          placeholder: EXAMPLES[type] ?? (nullable ? "empty" : undefined),
          required: !nullable && type !== "text" && type !== "bytes",
          onInput: ({ currentTarget }: { currentTarget: { value: string } }) =>
            onChange(cells.with(at, currentTarget.value || blank(column))),
        };
        // A one-line box would drop the line breaks that a value has.
        const long = type === "json" || /[\r\n]/.test(first[at] ?? "");
        return (
          <div class="field">
            <label>
              <span>
                {column.name} <small>{type}</small>
              </span>
              {long ? <textarea rows={3} {...box} /> : <input type="text" {...box} />}
            </label>
            {cells[at] !== first[at] && <Doubt text={cells[at]} column={column} />}
          </div>
        );
      })}
    </div>
  );
}

function Doubt({ text, column }: { text: string | null; column: Column }) {
  try {
    const { first, doubt } = read(isNumeric(column.definition) ? (text ?? "") : "", column.definition);
    return doubt ? <output class="read-as doubtful">{`Read as ${readable(first, column)}. ${doubt}`}</output> : null;
  } catch {
    // Saving says what is wrong with it.
    return null;
  }
}

function blank({ definition }: Column): string | null {
  return definition.nullable ? null : "";
}

function entriesOf(columns: Column[], cells: Cells): Entries {
  return columns.map(({ name }, at) => [name, cells[at]]);
}
