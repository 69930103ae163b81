import { useSignal } from "@preact/signals";
import { costOf, isConcealed } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import { type Draft, type Explorer, isRange } from "../model/explorer.js";
import { Check, Failed, PRIVATE, submit } from "../parts/basics.js";
import { HistogramChart } from "../parts/chart.js";
import { Hidden, Lines } from "../parts/strip.js";
import type { Column } from "../protocol.js";
import { EXAMPLES } from "./editor.js";
import { Results } from "./results.js";

const RECENT_LINES = 4;

interface Props {
  model: CollectionModel;
  explorer: Explorer;
}

export function Explore({ model, explorer, onServer }: Props & { onServer: () => void }) {
  const { column } = explorer;
  const lines = explorer.lines.value;
  const now = lines.at(-1);
  return (
    <div class="explore">
      {column ? (
        <>
          <section class="card stack asking">
            <Distribution model={model} explorer={explorer} column={column} />
            <Bounds explorer={explorer} column={column} />
            <Failed error={model.queries.error.value} />
          </section>
          <section class="card stack server">
            <h2>What the server knows</h2>
            <Failed error={explorer.observeError.value} />
            {now ? <Hidden leakage={now.leakage} /> : <p class="muted">Asking the server…</p>}
            <Lines lines={lines.slice(-RECENT_LINES)} />
            <button class="link" onClick={onServer}>
              See every query, and the stored rows
            </button>
          </section>
        </>
      ) : (
        <section class="card stack">
          <h2>All rows</h2>
          <p class="muted">Reading rows as they are stored uses no index, and reveals no order.</p>
          <div class="row">
            <button class="primary" onClick={() => void explorer.run()}>
              Read rows
            </button>
          </div>
          <Failed error={model.queries.error.value} />
        </section>
      )}
      <Results model={model} explorer={explorer} />
    </div>
  );
}

function Distribution({ model, explorer, column }: Props & { column: Column }) {
  const logarithmic = useSignal(false);
  const [histogram, result] = [explorer.histogram.value, explorer.result.value];
  const draw = () => void explorer.drawHistogram();
  return (
    <div class="distribution">
      <header>
        <h2>
          {column.name} <span class="tag">{column.definition.type}</span>
        </h2>
        {histogram && (
          <div class="row">
            {histogram.version === model.version.value ? (
              <span class="cost">{histogram.cost && costOf(histogram.cost)}</span>
            ) : (
              <button class="link" onClick={draw}>
                Out of date: redraw
              </button>
            )}
            <Check state={logarithmic}>Log scale</Check>
          </div>
        )}
      </header>
      {!histogram && (
        <div class="blank">
          <p>
            A histogram is a query too. It finds the least and greatest values and the edge of each bar
            {isConcealed(column.definition)
              ? ". This browser does that from the index's labels, and fetches rows only where those leave it open."
              : ", and the server learns where those fall."}
          </p>
          <button onClick={draw}>Draw histogram</button>
        </div>
      )}
      {histogram?.counts.length === 0 && <p class="blank">No row has a value here.</p>}
      {histogram && histogram.counts.length > 0 && (
        <HistogramChart
          histogram={histogram}
          column={column}
          logarithmic={logarithmic.value}
          selected={result?.count === 0 ? { eq: null } : result?.bounds}
          onBrush={({ gte = "", lt = "" }) => {
            explorer.draft.value = { lower: "gte", from: gte, upper: "lt", to: lt };
            void explorer.run();
          }}
        />
      )}
    </div>
  );
}

function Bounds({ explorer, column: { definition } }: { explorer: Explorer; column: Column }) {
  const draft = explorer.draft.value;
  const control = (part: keyof Draft) => ({
    value: draft[part],
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) =>
      (explorer.draft.value = { ...explorer.draft.value, [part]: currentTarget.value }),
  });
  const placeholder = EXAMPLES[definition.type] ?? (isRange(draft) ? "no limit" : "");
  return (
    <form class="bounds" onSubmit={submit(() => explorer.run())}>
      <div class="bound">
        <select aria-label="Condition" {...control("lower")}>
          <option value="gte">At least</option>
          <option value="gt">Above</option>
          <option value="eq">Equal to</option>
          {definition.type === "text" && <option value="prefix">Starts with</option>}
          {definition.nullable && <option value="null">Is null</option>}
        </select>
        {draft.lower !== "null" && (
          <input
            type="text"
            aria-label={isRange(draft) ? "From" : "Value"}
            placeholder={placeholder}
            {...PRIVATE}
            {...control("from")}
          />
        )}
      </div>
      {isRange(draft) && (
        <div class="bound">
          <select aria-label="Upper condition" {...control("upper")}>
            <option value="lte">At most</option>
            <option value="lt">Below</option>
          </select>
          <input type="text" aria-label="To" placeholder={placeholder} {...PRIVATE} {...control("to")} />
        </div>
      )}
      <button class="primary">Run query</button>
    </form>
  );
}
