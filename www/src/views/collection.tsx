import { useSignal } from "@preact/signals";
import { Failure } from "../client.js";
import { plural } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import { type Rights, rightsOf } from "../model/rights.js";
import type { Session } from "../model/session.js";
import type { Tab } from "../model/view.js";
import { Confirm, Failed, Notice, Title, Working } from "../parts/basics.js";
import { Choice } from "../parts/choices.js";
import { ColumnsView } from "./columns.js";
import { AddRow } from "./editor.js";
import { FilterForm } from "./filter.js";
import { MembersView } from "./members.js";
import { RowsView } from "./rows.js";
import { ServerView } from "./server.js";
import { SummaryView } from "./summary.js";

const TABS: [Tab, string][] = [
  ["rows", "Rows"],
  ["summary", "Summary"],
  ["columns", "Columns"],
  ["members", "Members"],
  ["server", "What the server knows"],
];

interface Props {
  session: Session;
  model: CollectionModel;
}

export function CollectionView({ session, model }: Props) {
  const dialog = useSignal<"add" | "drop">();
  const close = () => (dialog.value = undefined);
  const description = model.description.value;
  const rights = description && rightsOf(session.role, description);
  const rows = description?.rows === undefined ? undefined : plural(description.rows, "row");
  return (
    <>
      <div class="heading">
        <div class="titled">
          <Title>{model.name}</Title>
          {description && (
            <p class="muted">
              {rows && `${rows} · `}
              {plural(description.columns.length, "column")}
            </p>
          )}
        </div>
        <div class="row">
          {rights?.insert && <button onClick={() => (dialog.value = "add")}>Add a row</button>}
          {rights?.drop && <button onClick={() => (dialog.value = "drop")}>Delete collection</button>}
        </div>
      </div>

      {rights?.read ? <Tabs session={session} model={model} rights={rights} /> : <Trouble model={model} />}
      {rights?.read === false && (
        <p class="card empty">
          Your {description?.access === "write-only" ? "key" : "token"} does not let you read these rows.
        </p>
      )}
      <div class="floating">
        <Working task={model.exporting.doing.value ? model.exporting : model.loading} />
      </div>

      {dialog.value === "add" && <AddRow model={model} onClose={close} />}
      {dialog.value === "drop" && (
        <Confirm
          title={`Delete ${model.name}?`}
          verb="Delete for good"
          doing="Deleting"
          danger
          action={(options) => session.drop(model.name, options)}
          onClose={close}
        >
          <p>This removes the collection and its {rows ?? "rows"} from the server. It cannot be undone.</p>
        </Confirm>
      )}
    </>
  );
}

function Tabs({ session, model, rights }: Props & { rights: Rights }) {
  // Nobody else can reach the server of a trial.
  const tabs = TABS.filter(([tab]) => tab !== "members" || (rights.manage && session.url !== undefined));
  const [tab] = tabs.find(([name]) => name === model.view.value.tab) ?? ["columns"];
  return (
    <>
      <div class="toolbar">
        <Choice label="View" look="tabs" options={tabs} value={tab} onChange={(to) => model.go({ tab: to })} />
      </div>
      {(tab === "rows" || tab === "summary") && <FilterForm model={model} />}
      <Trouble model={model} />
      {tab === "rows" && <RowsView model={model} rights={rights} />}
      {tab === "summary" && <SummaryView model={model} />}
      {tab === "columns" && <ColumnsView model={model} rights={rights} />}
      {tab === "members" && <MembersView model={model} url={session.url ?? ""} />}
      {tab === "server" && <ServerView model={model} rights={rights} trial={session.url === undefined} />}
    </>
  );
}

/** Why there is no answer, or why the one on show may be out of date. */
function Trouble({ model }: { model: CollectionModel }) {
  const error = model.loading.error.value ?? model.refreshing.error.value;
  const unfollowed = model.description.value?.rows === undefined ? undefined : model.unfollowed.value;
  const again = (
    <button class="link" onClick={() => void model.reload()}>
      Try again
    </button>
  );
  if (error instanceof Failure && error.code === "WRONG_KEY") {
    return (
      <Notice tone="error">
        Another key or passphrase protects this collection, or your access has been removed. {again}
      </Notice>
    );
  }
  if (error !== undefined) return <Failed error={error}>{again}</Failed>;
  if (model.stopped.value) return <Notice tone="plain">Cancelled. {again}</Notice>;
  if (unfollowed)
    return (
      <Notice tone="warning">
        Others' changes no longer arrive, because {unfollowed.message}. {again}
      </Notice>
    );
  return <Failed error={model.exporting.error.value} />;
}
