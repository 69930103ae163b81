import { useSignal } from "@preact/signals";
import type { CollectionModel } from "../model/collection.js";
import type { Rights } from "../model/rights.js";
import { same } from "../model/view.js";
import { Menu } from "../parts/menu.js";
import { Pager, Table } from "../parts/table.js";
import type { Cells } from "../protocol.js";
import { type ChangeProps, DeleteRows, EditRow, EditRows } from "./editor.js";
import { Result } from "./result.js";

export function RowsView({ model, rights }: { model: CollectionModel; rights: Rights }) {
  const changing = useSignal<Pick<ChangeProps, "sheet" | "row"> & { how: "edit" | "delete" }>();
  const [sheet, change] = [model.sheet.value, changing.value];
  const start = (how: "edit" | "delete", row?: Cells) => () => (changing.value = sheet && { how, row, sheet });
  const rowActions = (row: Cells, at: number) => {
    const number = (sheet?.before ?? 0) + at + 1;
    return (
      <>
        <button class="link" aria-label={`Edit row ${number}`} onClick={start("edit", row)}>
          Edit
        </button>
        <button class="link" aria-label={`Delete row ${number}`} onClick={start("delete", row)}>
          Delete
        </button>
      </>
    );
  };
  const changeAll = (
    <Menu
      label="Change all"
      items={[
        ["Edit all these rows…", start("edit")],
        ["Delete all these rows…", start("delete")],
      ]}
    />
  );

  const Change = change?.how === "delete" ? DeleteRows : change?.row ? EditRow : EditRows;
  // A confirmation for a whole result keeps its count up to date. One for a row keeps the row as it was shown.
  const shown = change && !change.row && same(sheet?.selection, change.sheet.selection) ? sheet : change?.sheet;
  return (
    <>
      {sheet && (
        <Result model={model} answer={sheet} exports actions={rights.change && sheet.count > 0 && changeAll}>
          <Table
            label="Rows"
            columns={sheet.columns}
            rows={sheet.rows}
            sort={sheet.sort}
            onSort={(sort) => model.go({ sort })}
            actions={rights.change ? rowActions : undefined}
          />
          <Pager sheet={sheet} noun="Rows" onTurn={(page) => model.go({ page })} />
        </Result>
      )}
      {shown && <Change model={model} sheet={shown} row={change?.row} onClose={() => (changing.value = undefined)} />}
    </>
  );
}
