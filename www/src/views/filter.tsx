// The search and the conditions, with how each bound was read.

import type { FieldDefinition } from "pope-wasm";
import { useRef } from "preact/hooks";
import { describe, isNumeric, isTime, sentence } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import {
  type Condition,
  type Filter,
  interpret,
  newCondition,
  OPERATORS,
  operatorsFor,
  takesValue,
} from "../model/filter.js";
import { same } from "../model/view.js";
import { read } from "../notation.js";
import { PRIVATE, submit } from "../parts/basics.js";
import { named, Select } from "../parts/choices.js";
import type { Column } from "../protocol.js";
import { Reveal } from "./reveal.js";

export function FilterForm({ model }: { model: CollectionModel }) {
  const list = useRef<HTMLUListElement>(null);
  const adder = useRef<HTMLButtonElement>(null);
  const draft = model.draft.value;
  const edit = (change: Partial<Filter>) => (model.draft.value = { ...model.draft.value, ...change });
  const columns = model.columns.filter(({ definition }) => operatorsFor(definition).length > 0);
  const texts = columns.filter(({ definition }) => definition.type === "text");
  const add = () => {
    const unused = columns.filter(({ name }) => !draft.conditions.some(({ field }) => field === name));
    const column = unused.find(({ definition }) => definition.index) ?? unused.at(0) ?? columns[0];
    edit({ conditions: [...draft.conditions, newCondition(column)] });
    requestAnimationFrame(
      () =>
        document.activeElement === adder.current && list.current?.lastElementChild?.querySelector("select")?.focus(),
    );
  };
  return (
    <form class="filter" role="search" onSubmit={submit(() => model.run())}>
      <div class="row">
        <div class="search">
          <input
            type="text"
            aria-label="Search"
            placeholder="Search"
            {...PRIVATE}
            value={draft.search}
            onInput={(event) => edit({ search: event.currentTarget.value })}
          />
          <Select
            label="Column to search"
            options={[[undefined, "in all columns"], ...texts.map(({ name }) => [name, `in ${name}`] as const)]}
            value={draft.within}
            onChange={(within) => edit({ within })}
          />
        </div>
        {columns.length > 0 && (
          <button type="button" ref={adder} onClick={add}>
            Add a condition
          </button>
        )}
        <button class={same(draft, model.view.value.filter) ? undefined : "primary"}>Run</button>
        {(draft.search !== "" || draft.conditions.length > 0) && (
          <button type="button" class="link" onClick={() => model.propose({ search: "", conditions: [] })}>
            Clear
          </button>
        )}
      </div>
      <ul class="conditions" ref={list} hidden={draft.conditions.length === 0}>
        {draft.conditions.map((condition, at) => (
          <ConditionRow
            condition={condition}
            columns={columns}
            onChange={(to) => edit({ conditions: model.draft.value.conditions.with(at, to) })}
            onRemove={() => {
              model.propose({ conditions: draft.conditions.toSpliced(at, 1) });
              adder.current?.focus();
            }}
          />
        ))}
      </ul>
      <Reveal model={model} />
    </form>
  );
}

interface RowProps {
  condition: Condition;
  columns: Column[];
  onChange: (condition: Condition) => void;
  onRemove: () => void;
}

function ConditionRow({ condition, columns, onChange, onRemove }: RowProps) {
  const column = columns.find(({ name }) => name === condition.field);
  if (!column) return null;
  const { operator } = condition;
  const box = (part: "from" | "to", label: string) => (
    <input
      type="text"
      aria-label={label}
      placeholder={placeholderOf(column.definition, label)}
      {...PRIVATE}
      value={condition[part]}
      onInput={(event) => onChange({ ...condition, [part]: event.currentTarget.value })}
    />
  );
  return (
    <li>
      <div class="row" role="group" aria-label={`Condition on ${column.name}`}>
        <Select
          label="Column"
          options={named(columns)}
          value={column.name}
          onChange={(field) => onChange(newCondition(columns.find(({ name }) => name === field) ?? column))}
        />
        <Select
          label="Comparison"
          options={operatorsFor(column.definition).map((name) => [name, OPERATORS[name]] as const)}
          value={operator}
          onChange={(to) => onChange({ ...condition, operator: to })}
        />
        {takesValue(operator) && (
          <span class="bounds">
            {box("from", operator === "between" ? "From" : "Value")}
            {operator === "between" && <span>and</span>}
            {operator === "between" && box("to", "To")}
          </span>
        )}
        <button type="button" class="remove" aria-label={`Remove the condition on ${column.name}`} onClick={onRemove} />
        <Reading condition={condition} column={column} />
      </div>
    </li>
  );
}

function placeholderOf(definition: FieldDefinition, label: string): string {
  if (isTime(definition) && label !== "To") return "2010 or 2010-01-31";
  return label === "Value" ? "" : "no limit";
}

function Reading({ condition, column }: { condition: Condition; column: Column }) {
  const { definition } = column;
  let [text, tone] = ["", ""];
  try {
    if (takesValue(condition.operator) && (isNumeric(definition) || isTime(definition))) {
      const meaning = describe(interpret(condition, definition), column);
      const typed = [condition.from, condition.operator === "between" ? condition.to : ""].filter((part) =>
        part.trim(),
      );
      const doubt = typed.map((part) => read(part, definition).doubt).find(Boolean);
      text = meaning && `Read as ${meaning}${definition.type === "timestamp" ? ", in UTC" : ""}`;
      if (doubt) [text, tone] = [`${text}. ${doubt}`, "doubtful"];
    }
  } catch (error) {
    [text, tone] = [sentence(error), "refused"];
  }
  return (
    <output class={`read-as ${tone}`} aria-label="How it was read">
      {text}
    </output>
  );
}
