// What the query in the form tells the running server, before it runs. docs/threat-model.md has the grounds for each claim.

import { indexKind, plural } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import { trySelection } from "../model/filter.js";
import { known } from "../parts/strip.js";
import type { Column, Test } from "../protocol.js";

export function Reveal({ model }: { model: CollectionModel }) {
  const draft = model.draft.value;
  const selection = trySelection(model.name, { ...draft, private: false }, model.columns);
  const column = model.column(selection?.range?.field);
  const range = draft.private ? undefined : selection?.range;
  const rows = plural(model.description.value?.rows ?? 0, "row");
  const leakage = range && model.ledger.linesOf(range.field).at(-1)?.leakage;

  // Sorting and paging repeat the query that was last run, whatever the form holds by now.
  const running = trySelection(model.name, model.view.value.filter, model.columns)?.range?.field;

  let line = <>Nothing runs until every bound can be read.</>;
  if (range && column) {
    line = (
      <>
        <ThroughIndex column={column} range={range} />{" "}
        {leakage && leakage.pivots > 0 && (
          <button type="button" class="link" onClick={() => model.go({ tab: "server" })}>
            It knows at least {known(leakage)} of that order by now.
          </button>
        )}
      </>
    );
  } else if (selection) {
    line = (
      <>
        <strong>Reveals no order.</strong> Rows are read as they are stored, then filtered, sorted and added up in this
        browser.
      </>
    );
  }
  return (
    <div class={range ? "reveal revealing" : "reveal"}>
      <p aria-live="polite">
        {line}
        {running !== undefined &&
          running !== range?.field &&
          ` Until you run this, the result below still uses the index on ${running}.`}
      </p>
      {column && (
        <label class="check">
          <input
            type="checkbox"
            checked={draft.private}
            onChange={(event) => model.propose({ private: event.currentTarget.checked })}
          />
          <span>Run privately, by downloading all {rows}</span>
        </label>
      )}
    </div>
  );
}

function ThroughIndex({ column: { name, definition }, range: { condition } }: { column: Column; range: Test }) {
  const isPoint = "eq" in condition || (condition.gte !== undefined && condition.gte === condition.lte);
  const which = isPoint ? `which rows share this value of ${name}` : `which rows are in this range of ${name}`;
  if (indexKind(definition) === "concealed") {
    return (
      <>
        <strong>Reveals which rows are fetched.</strong> The running server can learn {which}, but is sent no value.
        Many such fetches add up to the order.
      </>
    );
  }
  return (
    <>
      <strong>Reveals order.</strong> The running server learns {which}, and roughly where every row ranks in it. It is
      sent no value, but may estimate one from a rank.
    </>
  );
}
