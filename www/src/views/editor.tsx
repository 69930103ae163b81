import { useSignal } from "@preact/signals";
import type { ComponentChildren } from "preact";
import type { TaskOptions } from "../model/task.js";
import { Confirm, PRIVATE } from "../parts/basics.js";
import type { Cells, Column } from "../protocol.js";

export const EXAMPLES: Partial<Record<Column["definition"]["type"], string>> = {
  date: "YYYY-MM-DD",
  timestamp: "YYYY-MM-DD hh:mm (UTC)",
  boolean: "true or false",
  bytes: "hexadecimal",
};

interface Props {
  columns: Column[];
  /** Absent for a new row. */
  row?: Cells;
  save: (cells: Cells, options: TaskOptions) => Promise<void>;
  onClose: () => void;
  children?: ComponentChildren;
}

export function RowEditor({ columns, row, save, onClose, children }: Props) {
  const blank = ({ definition }: Column) => (definition.nullable ? null : "");
  const cells = useSignal(row ?? columns.map(blank));
  return (
    <Confirm
      title={row ? "Edit this row" : "Add a row"}
      verb="Save"
      doing="Saving"
      action={(options) => save(cells.value, options)}
      onClose={onClose}
    >
      <div class="editor">
        {columns.map((column, at) => {
          const { type, nullable } = column.definition;
          const box = {
            ...PRIVATE,
            "aria-label": column.name,
            value: cells.value[at] ?? "",
            placeholder: EXAMPLES[type],
            required: !nullable && type !== "text" && type !== "bytes",
            onInput: ({ currentTarget }: { currentTarget: { value: string } }) =>
              (cells.value = cells.value.with(at, currentTarget.value || blank(column))),
          };
          // A one-line box would drop the line breaks that a value has.
          const long = type === "json" || /[\r\n]/.test(row?.[at] ?? "");
          return (
            <div class="field">
              <label>
                <span>
                  {column.name} <small>{type}</small>
                </span>
                {long ? <textarea rows={3} {...box} /> : <input type="text" {...box} />}
              </label>
            </div>
          );
        })}
      </div>
      <p class="muted">
        {columns.some(({ definition }) => definition.nullable) &&
          "An empty box is stored as null where the column allows it. "}
        {children}
      </p>
    </Confirm>
  );
}
