// A file before its import: what was detected, and what is in doubt.

import { useSignal } from "@preact/signals";
import type { Column, ColumnType, Layout, ReadOptions } from "pope-wasm/csv";
import { useEffect } from "preact/hooks";
import { canIndex, capital, indexKind, plural, size, whole } from "../format.js";
import type { Session } from "../model/session.js";
import { Failed, Notice, Title, useTask, Working } from "../parts/basics.js";
import { Table } from "../parts/table.js";
import type { Description, IndexKind, Preview, Source } from "../protocol.js";
import { randomId } from "../random.js";
import { Destination, isExisting, useTarget, type Way } from "./destination.js";
import { IndexChooser } from "./index-chooser.js";

const CODE_PAGES = [
  ...Array.from({ length: 8 }, (_, at) => `windows-${1250 + at}`),
  ...[
    "windows-874",
    "iso-8859-2",
    "macintosh",
    "ibm850",
    "ibm866",
    "koi8-r",
    "shift_jis",
    "euc-jp",
    "gb18030",
    "big5",
    "euc-kr",
  ],
];
const SHOWN_ROWS = 8;

interface Props {
  session: Session;
  file: File;
  onBack: () => void;
  onImport: (collection: string, source: Source) => void;
}

export function FilePreview({ session, file, onBack, onImport }: Props) {
  const task = useTask();
  const preview = useSignal<Preview>();
  const options = useSignal<ReadOptions>({});
  const inspected = useSignal<ReadOptions>({});
  const wanted = useSignal(new Map<string, IndexKind>());
  const name = useSignal(nameFor(file));
  const target = useTarget(session, name.value);
  const way = useSignal<Way>();
  const namesake = isExisting(target.value) ? target.value : undefined;
  /** The collection whose columns the file must fit. */
  const existing = way.value === "columns" ? undefined : namesake;
  useEffect(() => {
    way.value = undefined;
    // So that replacing its columns does not turn a concealed index into a tree, or lose one.
    const indexed = namesake?.columns.filter(({ definition }) => definition.index);
    if (indexed) wanted.value = new Map(indexed.map(({ name, definition }) => [name, indexKind(definition)]));
  }, [namesake]);

  const inspection = preview.value?.inspection;
  const columns = inspection?.columns ?? [];
  const indexable = new Set(columns.filter(({ field }) => canIndex(field)).map(({ name }) => name));
  const indexes = new Map([...wanted.value].filter(([name]) => !existing && indexable.has(name)));
  const indexOptions = {
    index: [...indexes.keys()],
    conceal: [...indexes.keys()].filter((name) => indexes.get(name) === "concealed"),
  };

  const inspect = async (next: ReadOptions) => {
    // At once, so that a choice made while the file is being read adds to this one.
    options.value = next;
    const done = await task.run("Reading the file", async (call) => {
      preview.value = await session.client.call("inspect", { file, options: fitted(next, existing) }, call);
      inspected.value = next;
    });
    if (done || options.value !== next) return;
    options.value = inspected.value;
    if (!preview.value && task.error.value === undefined) onBack();
  };
  const opening = target.value === "opening";
  useEffect(() => void (opening || inspect({ ...options.value })), [opening, existing]);

  const setIndex = (column: Column, kind: IndexKind) => {
    const was = indexes.has(column.name);
    wanted.value = new Map([...new Map(indexes).set(column.name, kind)].filter(([, each]) => each !== "none"));
    // Numbers mixed with words pass as text, unless the column is to be ordered.
    if (was !== (kind !== "none") && (column.field.type === "text" || options.value.index?.includes(column.name))) {
      void inspect({ ...options.value, index: [...wanted.value.keys()] });
    }
  };
  const setType = ({ name }: Column, type: ColumnType) => {
    const { scale: _, ...others } = options.value.columns?.[name] ?? {};
    void inspect({ ...options.value, columns: { ...options.value.columns, [name]: { ...others, type } } });
  };

  const { questions = [], badCells = [], sample = [] } = preview.value ?? {};
  const fitsTarget = (inspection?.options.fields !== undefined) === (existing !== undefined);
  const ready = inspection !== undefined && fitsTarget && questions.length === 0 && !task.doing.value;
  const inLines = ["csv", "jsonl", undefined].includes(inspection?.layout.format);
  return (
    <div class="stack reading">
      <div class="heading">
        <div>
          <Title>{file.name}</Title>
          <p class="muted">
            {inspection && `${plural(inspection.rows, "row")} · ${plural(columns.length, "column")} · `}
            {[inspection?.layout.entry, inspection?.layout.sheet].map((part) => part !== undefined && `${part} · `)}
            {size(file.size)} · nothing is stored yet
          </p>
        </div>
        <div class="row">
          {Object.keys(options.value).some((key) => key !== "index" && key !== "fields") && (
            <button onClick={() => void inspect({})}>Undo my choices</button>
          )}
          <button onClick={onBack}>Choose another file</button>
        </div>
      </div>
      <Failed error={task.error.value} />
      <div class="floating">
        <Working task={task} />
      </div>

      {existing && (
        <Notice tone="plain">
          There is a collection named <strong>{name.value}</strong>, so this file is checked against its columns. Choose
          below how to import it, or another name.
        </Notice>
      )}
      {questions.map(({ message, answers }) => (
        <div class={`notice stack ${answers.length > 0 ? "warning" : "error"}`} role="alert" key={message}>
          <p>{message}</p>
          <div class="row" hidden={answers.length === 0}>
            {answers.map((answer) => (
              <button onClick={() => void inspect(answer.options)}>{capital(answer.label)}</button>
            ))}
          </div>
        </div>
      ))}
      {badCells.length > 0 && (
        <details class="card">
          <summary>The first cells that cannot be read</summary>
          <ul>
            {badCells.map(({ line, column, value, reason }) => (
              <li>
                {inLines ? "Line" : "Row"} {whole(line)}
                {column !== undefined && `, ${column}`}: {value !== undefined && <code>{value}</code>} {reason}
              </li>
            ))}
          </ul>
        </details>
      )}

      {inspection && (
        <>
          <section class="card flush">
            <header>
              <h2>First rows</h2>
            </header>
            <Table
              label="Preview"
              columns={columns.map(({ name, field }) => ({ name, definition: field }))}
              rows={sample.slice(0, SHOWN_ROWS)}
            />
            <Corrections
              layout={inspection.layout}
              onChange={(change) => void inspect({ ...layoutOptions(options.value), ...change })}
            />
            {inspection.notes.length > 0 && (
              <ul class="notes muted">
                {inspection.notes.map((note) => (
                  <li>{note}</li>
                ))}
              </ul>
            )}
          </section>

          {(target.value === "new" || way.value === "columns") && (
            <IndexChooser
              inspection={inspection}
              options={options.value}
              indexes={indexes}
              onIndex={setIndex}
              onType={setType}
            />
          )}
        </>
      )}
      {preview.value && (inspection ?? namesake) && (
        <Destination
          session={session}
          name={name}
          target={target.value}
          way={way}
          inspection={inspection}
          blocked={questions.length > 0}
          ready={ready}
          onImport={(how) =>
            inspection &&
            onImport(name.value, { kind: "file", file, inspection, id: randomId(), ...indexOptions, ...how })
          }
        />
      )}
    </div>
  );
}

/** For the guesses that only the file's owner can check. */
function Corrections({ layout, onChange }: { layout: Layout; onChange: (change: ReadOptions) => void }) {
  const { format, headerLine, encoding } = layout;
  const hasHeader = (format === "csv" || format === "xlsx") && headerLine > 0;
  const hasCodePage = !encoding.startsWith("utf-");
  if (!hasHeader && !hasCodePage) return null;
  return (
    <footer>
      {hasHeader && (
        <button class="link" onClick={() => onChange({ headerLine: 0 })}>
          The first row is data, not names
        </button>
      )}
      {hasCodePage && (
        <select
          aria-label="Encoding"
          value={encoding}
          onChange={(event) => onChange({ encoding: event.currentTarget.value })}
        >
          {CODE_PAGES.map((name) => (
            <option value={name}>{name}</option>
          ))}
        </select>
      )}
    </footer>
  );
}

/** An existing collection keeps its own types and indexes, which the file must fit. */
function fitted({ fields: _, ...options }: ReadOptions, existing: Description | undefined): ReadOptions {
  if (!existing) return options;
  const fields = Object.fromEntries(existing.columns.map(({ name, definition }) => [name, definition]));
  return { ...options, index: [], fields };
}

/** Without the choices that name a column. */
function layoutOptions({ columns, index, ...others }: ReadOptions): ReadOptions {
  return others;
}

function nameFor(file: File): string {
  const stem = file.name
    .replace(/(?:\.(?:[ct]sv|jsonl?|xlsx|parquet)(?=\.(?:gz|zip)$))?\.[^.]*$/i, "")
    .replace(/[^\w.-]+/g, "-");
  return /[a-z\d]/i.test(stem) ? stem.slice(0, 120) : "data";
}
