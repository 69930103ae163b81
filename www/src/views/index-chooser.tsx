// The type and the index of each column of a file.

import type { Column, ColumnType, Inspection, ReadOptions } from "pope-wasm/csv";
import { canIndex, plural, whole } from "../format.js";
import { Choice, Select } from "../parts/choices.js";
import type { IndexKind } from "../protocol.js";
import { fitsConcealed, INDEX_EFFECTS, TYPE_OPTIONS } from "./indexes.js";

const DATE_ORDERS = { dmy: "day first", mdy: "month first", ymd: "" };
const MOST_INDEXES = 16;

interface Props {
  inspection: Inspection;
  options: ReadOptions;
  indexes: Map<string, IndexKind>;
  onIndex: (column: Column, kind: IndexKind) => void;
  onType: (column: Column, type: ColumnType) => void;
}

export function IndexChooser({ inspection: { columns, rows }, options, indexes, onIndex, onType }: Props) {
  const fits = (column: Column) => {
    const concealed = columns.filter((other) => other === column || indexes.get(other.name) === "concealed");
    return fitsConcealed(
      rows,
      concealed.map(({ field }) => field),
    );
  };
  return (
    <section class="card flush">
      <header>
        <div>
          <h2>Columns and indexes</h2>
          <p class="muted">
            Any column can be searched and sorted without an index, by downloading every row. Tick one to fetch its
            ranges alone.
          </p>
        </div>
      </header>
      <ul class="columns">
        {columns.map((column) => {
          const { name, field } = column;
          const kind = indexes.get(name);
          return (
            <li key={name}>
              <label class="check">
                <input
                  type="checkbox"
                  aria-label={`Index ${name}`}
                  checked={kind !== undefined}
                  disabled={!canIndex(field) || (!kind && indexes.size === MOST_INDEXES)}
                  onChange={() => onIndex(column, kind ? "none" : fits(column) ? "concealed" : "tree")}
                />
                <span>{name}</span>
              </label>
              <Select
                label={`Type of ${name}`}
                options={TYPE_OPTIONS}
                value={options.columns?.[name]?.type ?? field.type}
                onChange={(type) => onType(column, type)}
              />
              <small>
                {column.fewValues && <span class="tag warning">Few values</span>}
                {column.followsOrder && <span class="tag warning">Follows row order</span>}
                {factsOf(column)}
              </small>
              {kind && (
                <div class="index-kind">
                  <Choice<IndexKind>
                    label={`Kind of index for ${name}`}
                    options={[
                      ["concealed", fits(column) ? "Concealed (recommended)" : "Concealed (slow at this size)"],
                      ["tree", "Tree"],
                    ]}
                    value={kind}
                    onChange={(to) => onIndex(column, to)}
                  />
                  <small>
                    {INDEX_EFFECTS.concealed} {INDEX_EFFECTS.tree}
                  </small>
                </div>
              )}
              {kind && <Risks column={column} />}
            </li>
          );
        })}
      </ul>
    </section>
  );
}

function Risks({ column: { fewValues, followsOrder, distinct, resembles, field } }: { column: Column }) {
  if (!fewValues && !followsOrder && !resembles) return null;
  return (
    <div class="notice warning" role="alert">
      {resembles && (
        <p>
          <strong>
            It looks like {resembles}, but is read as {field.type}.
          </strong>{" "}
          A range of {resembles} may find the wrong rows. Choose its type if that is what it holds.
        </p>
      )}
      {fewValues && (
        <p>
          <strong>
            {distinct === undefined ? "Its values repeat a lot." : `It has only ${plural(distinct, "distinct value")}.`}
          </strong>{" "}
          From the order that queries reveal, the server may work out each row's value. Leave it unindexed if it is
          sensitive.
        </p>
      )}
      {followsOrder && (
        <p>
          <strong>Its values follow the order of the rows.</strong> This import is shuffled, but the server sees when
          rows arrive. If later ones come in the same order, there is no order left to hide.
        </p>
      )}
    </div>
  );
}

function factsOf({ field, notation, nulls, distinct }: Column): string {
  const empty = nulls.reduce((sum, { count }) => sum + count, 0);
  return [
    field.type === "decimal" && plural(field.scale, "decimal place"),
    notation.dateOrder && DATE_ORDERS[notation.dateOrder],
    notation.decimalMark === "," && "decimal comma",
    `${distinct ?? "over 100"} distinct`,
    empty > 0 && `${whole(empty)} empty`,
  ]
    .filter(Boolean)
    .join(" · ");
}
