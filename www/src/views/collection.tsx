import { useSignal } from "@preact/signals";
import { Failure } from "../client.js";
import { plural } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import type { Session } from "../model/session.js";
import { Choice, Confirm, Failed, Notice, Title, Working } from "../parts/basics.js";
import { RowEditor } from "./editor.js";
import { Explore } from "./explore.js";
import { ServerView } from "./server.js";

const TABS = [
  ["explore", "Explore"],
  ["server", "What the server knows"],
] as const;

export function CollectionView({ session, model }: { session: Session; model: CollectionModel }) {
  const tab = useSignal<(typeof TABS)[number][0]>("explore");
  const dialog = useSignal<"add" | "drop">();
  const close = () => (dialog.value = undefined);
  const error = model.opening.error.value;
  const explorer = error === undefined ? model.explorer.value : undefined;
  const explorers = model.explorers.value;
  const showTab = (chosen: typeof tab.value) => {
    tab.value = chosen;
    void explorer?.observe();
  };
  return (
    <>
      <div class="heading">
        <div>
          <Title>{model.name}</Title>
          {explorer && (
            <p class="muted">
              {plural(model.rows.value, "row")} · {plural(model.columns.value.length, "column")} ·{" "}
              {explorers.length - 1} indexed
            </p>
          )}
        </div>
        {explorer && (
          <div class="row">
            <button onClick={() => (dialog.value = "add")}>Add a row</button>
            <button onClick={() => (dialog.value = "drop")}>Delete collection</button>
          </div>
        )}
      </div>

      {error instanceof Failure && error.code === "WRONG_KEY" ? (
        <Notice tone="error">
          Another key or passphrase protects this collection. Lock, then unlock with that one.
        </Notice>
      ) : (
        <Failed error={error} />
      )}
      {!explorer && <Working task={model.opening} />}
      {!explorer && !model.opening.doing.value && (
        <div class="row">
          <button onClick={() => void model.open()}>Try again</button>
        </div>
      )}

      {explorer && (
        <>
          <div class="toolbar">
            <Choice label="View" look="tabs" options={TABS} value={tab.value} onChange={showTab} />
            <label class="row">
              <span class="muted">Index</span>
              <select
                aria-label="Index"
                value={explorers.indexOf(explorer)}
                onChange={(event) => model.choose(explorers[Number(event.currentTarget.value)])}
              >
                {explorers.map(({ column }, at) => (
                  <option value={at}>{column ? column.name : "None: all rows, unordered"}</option>
                ))}
              </select>
            </label>
          </div>
          {tab.value === "explore" ? (
            <Explore key={explorer} model={model} explorer={explorer} onServer={() => showTab("server")} />
          ) : (
            <ServerView model={model} explorer={explorer} />
          )}
          <div class="floating">
            <Working task={model.queries} />
          </div>
        </>
      )}

      {dialog.value === "add" && (
        <RowEditor columns={model.columns.value} save={(cells, options) => model.add(cells, options)} onClose={close} />
      )}
      {dialog.value === "drop" && (
        <Confirm
          title={`Delete ${model.name}?`}
          verb="Delete for good"
          doing="Deleting"
          danger
          action={(options) => session.drop(model.name, options)}
          onClose={close}
        >
          <p>
            This removes the collection and its {plural(model.rows.value, "row")} from the server. It cannot be undone.
          </p>
        </Confirm>
      )}
    </>
  );
}
