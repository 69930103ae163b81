import { useSignal } from "@preact/signals";
import { useEffect } from "preact/hooks";
import { whole } from "../format.js";
import { type Condition, NO_FILTER } from "../model/filter.js";
import type { Session } from "../model/session.js";
import { Dialog, Failed, Notice, Title, useTask, Working } from "../parts/basics.js";
import type { Source } from "../protocol.js";
import { FilePreview } from "./preview.js";

const PAYROLL_SIZES = [10_000, 100_000, 1_000_000];

/** A first question for each sample. It is only typed into the form. */
const SUGGESTIONS: Record<Source["kind"], Condition[]> = {
  birdstrikes: [{ field: "Flight Date", operator: "between", from: "1995-01-01", to: "1995-12-31" }],
  payroll: [{ field: "salary", operator: "between", from: "90,000", to: "100,000" }],
  file: [],
};

interface Job {
  collection: string;
  source: Source;
}

export function ImportView({ session }: { session: Session }) {
  const file = useSignal<File>();
  const job = useSignal<Job>();
  const start = (collection: string, source: Source) => (job.value = { collection, source });
  return (
    <>
      {file.value ? (
        <FilePreview session={session} file={file.value} onBack={() => (file.value = undefined)} onImport={start} />
      ) : (
        <Sources
          onFile={(chosen) => (file.value = chosen)}
          onSample={(name, source) => start(session.freeName(name), source)}
        />
      )}
      {job.value && <Loading session={session} job={job.value} onClose={() => (job.value = undefined)} />}
    </>
  );
}

function Sources(props: {
  onFile: (file: File | undefined) => void;
  onSample: (name: string, source: Source) => void;
}) {
  const over = useSignal(false);
  const rows = useSignal(100_000);
  return (
    <div class="stack reading">
      <div>
        <Title>Import data</Title>
        <p class="muted">
          Rows are shuffled and encrypted in this browser. The server never sees a value or a column's name.
        </p>
      </div>
      <label
        class={over.value ? "drop over" : "drop"}
        onDragOver={(event) => {
          event.preventDefault();
          over.value = true;
        }}
        onDragLeave={() => (over.value = false)}
        onDrop={(event) => {
          event.preventDefault();
          over.value = false;
          props.onFile(event.dataTransfer?.files[0]);
        }}
      >
        <input class="unseen" type="file" onChange={(event) => props.onFile(event.currentTarget.files?.[0])} />
        <strong>
          Drop a file here, or <u>choose one</u>
        </strong>
        <span class="muted">
          CSV, Excel, JSON or Parquet, also in gzip or zip. You will see a preview before anything is stored.
        </span>
      </label>
      <h2>Or start with a sample</h2>
      <div class="samples">
        <section class="card stack">
          <h3>
            Bird strikes <span class="tag">Real data</span>
          </h3>
          <p class="muted">
            10,000 reports of aircraft hitting wildlife, with the paper's tree on date, cost and speed. From the US
            Federal Aviation Administration's Wildlife Strike Database.
          </p>
          <div class="row">
            <button class="primary" onClick={() => props.onSample("faa-birdstrikes", { kind: "birdstrikes" })}>
              Load bird strikes
            </button>
          </div>
        </section>
        <section class="card stack">
          <h3>
            Payroll <span class="tag">Synthetic</span>
          </h3>
          <p class="muted">
            Made-up employees, generated in this browser, with concealed indexes on salary and hiring date. Use it to
            try a large collection.
          </p>
          <div class="row">
            <button onClick={() => props.onSample("synthetic-payroll", { kind: "payroll", rows: rows.value })}>
              Generate payroll
            </button>
            <select
              aria-label="Rows to generate"
              value={rows.value}
              onChange={(event) => (rows.value = Number(event.currentTarget.value))}
            >
              {PAYROLL_SIZES.map((amount) => (
                <option value={amount}>{whole(amount)} rows</option>
              ))}
            </select>
          </div>
        </section>
      </div>
    </div>
  );
}

function Loading({
  session,
  job: { collection, source },
  onClose,
}: {
  session: Session;
  job: Job;
  onClose: () => void;
}) {
  const task = useTask();
  const stopped = useSignal(false);
  const load = async () => {
    stopped.value = false;
    stopped.value = !(await task.run("Importing", (options) => session.load(collection, source, options)));
    if (stopped.value) return;
    const model = session.show(collection, true);
    if (model) model.draft.value = { ...NO_FILTER, conditions: SUGGESTIONS[source.kind] };
  };
  useEffect(() => void load(), []);
  return (
    <Dialog title={`Import into ${collection}`} onClose={() => (task.doing.value ? task.cancel() : onClose())}>
      <Working task={task} />
      {stopped.value && (
        <>
          <Failed error={task.error.value} />
          <Notice tone="warning">
            <strong>The import stopped.</strong> Rows that were already stored stay in the collection. Resuming stores
            only those that are missing.
          </Notice>
          <div class="actions">
            <button onClick={onClose}>Close</button>
            <button class="primary" onClick={() => void load()}>
              Resume
            </button>
          </div>
        </>
      )}
    </Dialog>
  );
}
