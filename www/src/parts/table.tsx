import type { ComponentChildren } from "preact";
import { canSort, clipped, isNumeric, readable, whole } from "../format.js";
import type { Cells, Column, Sheet, Sort } from "../protocol.js";

interface Props {
  label: string;
  columns: Column[];
  rows: Cells[];
  sort?: Sort | undefined;
  /** With it, each header is a button. */
  onSort?: (sort: Sort) => void;
  actions?: ((row: Cells, at: number) => ComponentChildren) | undefined;
}

const DIRECTIONS = { asc: "ascending", desc: "descending" } as const;

export function Table({ label, columns, rows, sort, onSort, actions }: Props) {
  const orderOf = ({ name }: Column) => (name === sort?.field ? sort.order : undefined);
  return (
    <div class="scroll" tabIndex={0} role="group" aria-label={label}>
      <table class="data" aria-label={label}>
        <thead>
          <tr>
            {columns.map((column) => {
              const order = orderOf(column);
              const turn = () => onSort?.({ field: column.name, order: order === "asc" ? "desc" : "asc" });
              return (
                <th scope="col" class={classOf(column)} aria-sort={order && DIRECTIONS[order]}>
                  {onSort && canSort(column.definition) ? <button onClick={turn}>{column.name}</button> : column.name}
                </th>
              );
            })}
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
              {columns.map((column, place) => (
                <Cell text={row[place]} column={column} />
              ))}
              {actions && <td class="row-actions">{actions(row, at)}</td>}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

function classOf({ definition }: Column): string {
  return isNumeric(definition) ? "number" : definition.type;
}

function Cell({ text, column }: { text: string | null; column: Column }) {
  if (text === null) return <td class={`${classOf(column)} null`}>empty</td>;
  const shown = readable(clipped(text), column);
  return (
    <td class={classOf(column)} title={text.length > 30 ? shown : undefined}>
      {shown}
    </td>
  );
}

export function Pager({ sheet, noun, onTurn }: { sheet: Sheet; noun: string; onTurn: (page: number) => void }) {
  const { page, before, rows, count } = sheet;
  // Not `disabled`, which would throw the keyboard's focus away on the last page.
  const turner = (to: number, possible: boolean) => ({
    "aria-disabled": !possible,
    onClick: () => possible && onTurn(to),
  });
  return (
    <footer>
      <span class="muted">
        {noun} {whole(before + 1)} to {whole(before + rows.length)} of {whole(count)}
      </span>
      <div class="row">
        <button {...turner(page - 1, page > 0)}>Previous</button>
        <button {...turner(page + 1, before + rows.length < count)}>Next</button>
      </div>
    </footer>
  );
}
