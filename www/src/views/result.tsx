// The frame around an answer: how many rows it is of, what it cost, and its export.

import type { ComponentChildren } from "preact";
import { costOf, plural } from "../format.js";
import type { Answer, CollectionModel } from "../model/collection.js";
import { Menu } from "../parts/menu.js";

interface Props {
  model: CollectionModel;
  answer: Answer<{ count: number }>;
  exports: boolean;
  actions?: ComponentChildren;
  children: ComponentChildren;
}

export function Result({ model, answer, exports, actions, children }: Props) {
  const { count, cost, selection } = answer;
  const filtered = selection.range !== undefined || selection.tests.length > 0 || selection.search !== "";
  return (
    <section class="card flush result" aria-label="Result" aria-busy={model.loading.doing.value !== undefined}>
      <header>
        <div class="titled">
          <h2 aria-live="polite">{plural(count, filtered ? "matching row" : "row")}</h2>
          {cost && cost.rounds > 0 && <span class="cost">{costOf(cost)}</span>}
        </div>
        <div class="row">
          {actions}
          {exports && count > 0 && (
            <Menu
              label="Export"
              items={[
                ["Export CSV", () => model.export(answer, "csv")],
                ["Export Excel", () => model.export(answer, "xlsx")],
              ]}
            />
          )}
        </div>
      </header>
      {count === 0 ? <p class="empty">{filtered ? "No row matches." : "The collection has no rows."}</p> : children}
    </section>
  );
}
