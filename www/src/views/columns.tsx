// The columns and their indexes, and the dialogs that change them.

import { useSignal } from "@preact/signals";
import type { FieldDefinition } from "pope-wasm";
import type { ComponentChildren } from "preact";
import { canIndex, indexKind, plural } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import type { Rights } from "../model/rights.js";
import { bind, Confirm, Field, PRIVATE } from "../parts/basics.js";
import { Options, Select } from "../parts/choices.js";
import type { Alteration, Column, IndexKind } from "../protocol.js";
import { fitsConcealed, INDEX_EFFECTS, INDEX_NAMES, TYPE_OPTIONS } from "./indexes.js";

const KINDS = ["none", "concealed", "tree"] as const;

interface DialogProps {
  model: CollectionModel;
  onClose: () => void;
}

export function ColumnsView({ model, rights }: { model: CollectionModel; rights: Rights }) {
  const dialog = useSignal<{ how: "add" } | { how: "index" | "drop"; column: Column }>();
  const props = { model, onClose: () => (dialog.value = undefined) };
  const open = dialog.value;
  return (
    <section class="card flush reading">
      <header>
        <div>
          <h2>Columns</h2>
          <p class="muted">
            Any column can be searched and sorted. An index saves downloading every row, and reveals more.
          </p>
        </div>
        {rights.manage && <button onClick={() => (dialog.value = { how: "add" })}>Add a column</button>}
      </header>
      <ul class="listing" aria-label="Columns">
        {model.columns.map((column) => {
          const { name, definition } = column;
          const kind = indexKind(definition);
          return (
            <li key={name}>
              <b>
                {name} {name === model.description.value?.primaryKey && <span class="tag">Primary key</span>}
              </b>
              <span class="muted">
                {definition.type}
                {definition.type === "decimal" && `, ${plural(definition.scale, "place")}`}
                {definition.nullable && ", may be empty"}
              </span>
              <span class={kind === "none" ? "muted" : undefined}>{INDEX_NAMES[kind]}</span>
              <span class="row">
                {rights.manage && canIndex(definition) && (
                  <button
                    class="link"
                    aria-label={`Change index of ${name}`}
                    onClick={() => (dialog.value = { how: "index", column })}
                  >
                    Change index
                  </button>
                )}
                {rights.manage && model.columns.length > 1 && (
                  <button
                    class="link"
                    aria-label={`Drop ${name}`}
                    onClick={() => (dialog.value = { how: "drop", column })}
                  >
                    Drop
                  </button>
                )}
              </span>
            </li>
          );
        })}
      </ul>
      {open?.how === "add" && <AddColumn {...props} />}
      {open?.how === "index" && <ChangeIndex {...props} column={open.column} />}
      {open?.how === "drop" && (
        <Alter
          {...props}
          title={`Drop ${open.column.name}?`}
          verb="Drop for good"
          alteration={{ drop: open.column.name }}
        >
          <p>Its values are removed from every row. That cannot be undone.</p>
        </Alter>
      )}
    </section>
  );
}

function Alter(
  props: DialogProps & { title: string; verb: string; alteration: Alteration | undefined; children: ComponentChildren },
) {
  const { model, alteration, children, ...confirm } = props;
  return (
    <Confirm
      {...confirm}
      doing="Changing the columns"
      danger={alteration !== undefined && "drop" in alteration}
      action={async (options) => alteration && model.write("alter", { collection: model.name, alteration }, options)}
    >
      {children}
      <p class="muted">
        This browser may have to encrypt all {plural(model.description.value?.rows ?? 0, "row")} again. The change takes
        effect at one moment, or not at all.
      </p>
    </Confirm>
  );
}

function AddColumn(props: DialogProps) {
  const [name, scale] = [useSignal(""), useSignal("2")];
  const type = useSignal<FieldDefinition["type"]>("text");
  const definition = {
    type: type.value,
    nullable: true,
    ...(type.value === "decimal" && { scale: Number(scale.value) }),
  };
  return (
    <Alter
      {...props}
      title="Add a column"
      verb="Add"
      alteration={{ add: name.value.trim(), definition: definition as FieldDefinition }}
    >
      <div class="editor">
        <Field label="Name" hint="It starts empty in every row.">
          <input type="text" required pattern=".*\S.*" {...PRIVATE} {...bind(name)} />
        </Field>
        <Field label="Type">
          <Select label="Type" options={TYPE_OPTIONS} value={type.value} onChange={(to) => (type.value = to)} />
        </Field>
        {type.value === "decimal" && (
          <Field label="Decimal places" hint="From 0 to 18.">
            <input type="text" required inputMode="numeric" pattern="\d|1[0-8]" {...bind(scale)} />
          </Field>
        )}
      </div>
    </Alter>
  );
}

function ChangeIndex({ column: { name, definition }, ...props }: DialogProps & { column: Column }) {
  const { columns, description } = props.model;
  const now = indexKind(definition);
  const kind = useSignal<IndexKind>(now);
  const others = columns.filter((column) => column.name !== name && indexKind(column.definition) === "concealed");
  const fits = fitsConcealed(description.value?.rows ?? 0, [definition, ...others.map((column) => column.definition)]);
  const hintOf = (each: IndexKind) =>
    INDEX_EFFECTS[each] + (each === "concealed" && fits ? " Recommended over a tree." : "");
  return (
    <Alter
      {...props}
      title={`The index of ${name}`}
      verb="Save"
      alteration={kind.value === now ? undefined : { index: name, kind: kind.value }}
    >
      <Options
        label="Kind of index"
        options={KINDS.map((each) => [each, INDEX_NAMES[each], hintOf(each)] as const)}
        value={kind.value}
        onChange={(to) => (kind.value = to)}
      />
      {now !== "none" && <p class="muted">No change takes back what the running server has already learnt.</p>}
    </Alter>
  );
}
