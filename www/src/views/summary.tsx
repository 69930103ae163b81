// Counts, sums, means and medians of the rows that the filter selects, for them all and by group.

import { useSignal } from "@preact/signals";
import { canSort, capital, isNumeric, isTime } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import { equalTo } from "../model/filter.js";
import { Check, Choice, named, Select } from "../parts/choices.js";
import { Histogram } from "../parts/histogram.js";
import { Ranking } from "../parts/ranking.js";
import { Pager, Table } from "../parts/table.js";
import type { Chart, Column, Grouping, Measure, Step } from "../protocol.js";
import { Result } from "./result.js";

const MEASURES = (["count", "sum", "mean", "median"] as const).map((name): [Measure, string] => [name, capital(name)]);

export function SummaryView({ model }: { model: CollectionModel }) {
  const summary = model.summary.value;
  const groups = summary?.groups;
  return (
    <>
      <GroupingForm model={model} />
      {summary && (
        <Result model={model} answer={summary} exports={groups !== undefined}>
          {summary.figures.length > 0 && (
            <dl class="figures">
              {summary.figures.map(([label, text]) => (
                <div>
                  <dt>{label}</dt>
                  <dd>{text}</dd>
                </div>
              ))}
            </dl>
          )}
          {!groups && summary.figures.length === 0 && (
            <p class="empty">Choose a column to group by, or one to total.</p>
          )}
          {groups && (
            <div class="groups">
              <Drawing model={model} chart={groups.chart} grouping={summary.view.grouping} />
              <div>
                <Table
                  label="Groups"
                  columns={groups.sheet.columns}
                  rows={groups.sheet.rows}
                  sort={groups.sheet.sort}
                  onSort={(groupSort) => model.go({ groupSort })}
                />
                <Pager sheet={groups.sheet} noun="Groups" onTurn={(page) => model.go({ page })} />
              </div>
            </div>
          )}
        </Result>
      )}
    </>
  );
}

function GroupingForm({ model }: { model: CollectionModel }) {
  const { grouping } = model.view.value;
  const change = (to: Partial<Grouping>) => model.go({ grouping: { ...grouping, ...to }, groupSort: undefined });
  const among = (suits: typeof canSort) => named(model.columns.filter(({ definition }) => suits(definition)));
  const steps = stepsFor(model.column(grouping.by));
  return (
    <div class="row grouping">
      <label class="row">
        <span>Group by</span>
        <Select
          label="Group by"
          options={[[undefined, "Nothing"], ...among(canSort)]}
          value={grouping.by}
          onChange={(by) => change({ by, step: "auto" })}
        />
      </label>
      {steps.length > 0 && (
        <Select label="Size of a group" options={steps} value={grouping.step} onChange={(step) => change({ step })} />
      )}
      <label class="row">
        <span>Total of</span>
        <Select
          label="Total of"
          options={[[undefined, "Only count rows"], ...among(isNumeric)]}
          value={grouping.of}
          onChange={(of) =>
            change({ of, measure: of !== undefined && grouping.of === undefined ? "sum" : grouping.measure })
          }
        />
      </label>
      {grouping.of !== undefined && grouping.by !== undefined && (
        <Choice
          label="What to chart"
          options={MEASURES}
          value={grouping.measure}
          onChange={(measure) => change({ measure })}
        />
      )}
    </div>
  );
}

function stepsFor(column: Column | undefined): [Step, string][] {
  if (!column || !(isNumeric(column.definition) || isTime(column.definition))) return [];
  const units: Step[] = isTime(column.definition) ? ["year", "quarter", "month", "week", "day"] : [];
  if (column.definition.type === "timestamp") units.push("hour", "minute");
  return [
    ["auto", units.length > 0 ? "by a fitting period" : "in ranges"],
    ["zoom", "zoomed to the result"],
    ...units.map((unit): [Step, string] => [unit, `by ${unit}`]),
    ["value", "by each value"],
  ];
}

function Drawing({ model, chart, grouping }: { model: CollectionModel; chart: Chart; grouping: Grouping }) {
  const logarithmic = useSignal(false);
  const column = model.column(grouping.by);
  if (!column) return null;
  const counts = grouping.measure === "count";
  const title = `${counts ? "Rows" : `${capital(grouping.measure)} of ${grouping.of}`} by ${column.name}`;
  return (
    <figure>
      <figcaption>
        <h3>
          {title}
          {chart.kind === "ranking" && <span class="muted">, greatest first</span>}
        </h3>
        {chart.kind === "bins" && counts && <Check state={logarithmic}>Log scale</Check>}
      </figcaption>
      {chart.kind === "ranking" ? (
        <Ranking bars={chart.bars} onPick={(value) => model.narrow(equalTo(column, value))} />
      ) : (
        <Histogram
          label={title}
          bins={chart.bins}
          counts={counts}
          logarithmic={counts && logarithmic.value}
          onBrush={(from, to) =>
            model.narrow(
              { field: column.name, operator: "gte", from, to: "" },
              { field: column.name, operator: "lt", from: to, to: "" },
            )
          }
        />
      )}
    </figure>
  );
}
