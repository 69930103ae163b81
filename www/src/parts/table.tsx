import type { ComponentChildren } from "preact";
import { isNumeric } from "../format.js";
import type { Cells, Column } from "../protocol.js";

/** A cell can hold a megabyte, which would stall the page. */
const MOST_CHARACTERS = 200;

interface Props {
  label: string;
  columns: Column[];
  rows: Cells[];
  sorted?: { name: string; order: "ascending" | "descending" } | undefined;
  actions?: (row: Cells, at: number) => ComponentChildren;
}

export function Table({ label, columns, rows, sorted, actions }: Props) {
  const all = columns.map((column, at) => ({ ...column, at }));
  // The column that was asked about comes first, where no scrolling hides it.
  const shown = all.toSorted((a, b) => Number(b.name === sorted?.name) - Number(a.name === sorted?.name));
  const classOf = ({ name, definition }: Column) =>
    `${isNumeric(definition) ? "number" : definition.type} ${name === sorted?.name ? "sorted" : ""}`;
  return (
    <div class="scroll" tabIndex={0} role="group" aria-label={label}>
      <table class="data" aria-label={label}>
        <thead>
          <tr>
            {shown.map((column) => (
              <th
                scope="col"
                class={classOf(column)}
                aria-sort={column.name === sorted?.name ? sorted.order : undefined}
              >
                {column.name}
              </th>
            ))}
            {actions && (
              <th scope="col" class="row-actions">
                <span class="unseen">Actions</span>
              </th>
            )}
          </tr>
        </thead>
        <tbody>
          {rows.map((row, at) => (
            <tr>
              {shown.map((column) => (
                <Cell text={row[column.at]} class={classOf(column)} />
              ))}
              {actions && <td class="row-actions">{actions(row, at)}</td>}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

function Cell({ text, class: look }: { text: string | null; class: string }) {
  if (text === null) return <td class={`${look} null`}>null</td>;
  const start = text.length > MOST_CHARACTERS ? `${text.slice(0, MOST_CHARACTERS)}…` : text;
  return (
    <td class={look} title={text.length > 30 ? start : undefined}>
      {start}
    </td>
  );
}
