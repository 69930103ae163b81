// What the running server has learnt, and apart from that, what a copy of its disk shows.

import { useSignal } from "@preact/signals";
import type { Leakage, StoredRow } from "pope-wasm";
import { useEffect } from "preact/hooks";
import { indexKind, plural, whole } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import type { Rights } from "../model/rights.js";
import { Confirm, Failed, Notice, useTask } from "../parts/basics.js";
import { known, Lines } from "../parts/strip.js";
import type { Column } from "../protocol.js";
import { INDEX_NAMES } from "./indexes.js";

const SHOWN_BYTES = 16;
const RECENT_LINES = 4;

export function ServerView({ model, rights, trial }: { model: CollectionModel; rights: Rights; trial: boolean }) {
  const indexed = model.columns.filter(({ definition }) => definition.index);
  useEffect(() => {
    for (const { name } of indexed) void model.ledger.observe(name);
  }, [model.description.value]);
  return (
    <div class="knowledge">
      <section class="card stack" aria-label="The running server">
        <h2>What the running server knows</h2>
        <p class="muted">
          It is sent no value, bound or column name. It sees how large rows are, when they arrive, and which ones are
          read or changed.{" "}
          {indexed.length === 0
            ? "No column has an index, so no query reveals order."
            : "Queries reveal order only through these indexes."}
        </p>
        <Failed error={model.ledger.error.value} />
        {indexed.map((column) => (
          <Index key={column.name} model={model} column={column} />
        ))}
        {indexed.length > 0 && (
          <p class="muted">
            These figures are the least that it knows. They leave out the order in which rows arrived, and all that it
            saw before a rekey or a change of columns. If it knows roughly how the values are distributed, their order
            gives it rough values.
          </p>
        )}
      </section>
      <div class="stack">
        <Disk model={model} trial={trial} />
        <Stored model={model} />
        {rights.manage && <Rekey model={model} />}
      </div>
    </div>
  );
}

function Index({ model, column: { name, definition } }: { model: CollectionModel; column: Column }) {
  const all = useSignal(false);
  const lines = model.ledger.linesOf(name);
  const now = lines.at(-1)?.leakage;
  const queried = lines.length > 1 || Boolean(now?.pivots);
  return (
    <section class="index stack" aria-label={name}>
      <h3>
        {name} <span class="tag">{INDEX_NAMES[indexKind(definition)]}</span>
      </h3>
      {now ? <Learnt leakage={now} /> : <p class="muted">Asking the server…</p>}
      {queried && <Lines lines={all.value ? lines : lines.slice(-RECENT_LINES)} />}
      {lines.length > RECENT_LINES && !all.value && (
        <button class="link" onClick={() => (all.value = true)}>
          Show all {lines.length} steps
        </button>
      )}
      {queried && indexKind(definition) === "tree" && (
        <small>
          Each strip is the column from its least value to its greatest. The server knows the order of the pieces
          between the marks, but not the order inside one. Hatched rows are in no piece yet.
        </small>
      )}
    </section>
  );
}

function Learnt({ leakage }: { leakage: Leakage }) {
  const { fetchedRows } = leakage;
  return (
    <p class="learnt">
      <strong>{fetchedRows === undefined ? known(leakage) : whole(fetchedRows)}</strong>
      {fetchedRows === undefined
        ? "of the order is known to it, counted in pairs of rows."
        : `${fetchedRows === 1 ? "row" : "rows"} fetched through it since you unlocked. Fetches that overlap can be chained into order, and others' are not counted here.`}
    </p>
  );
}

function Disk({ model, trial }: { model: CollectionModel; trial: boolean }) {
  const hasTree = model.columns.some(({ definition }) => indexKind(definition) === "tree");
  // Only a server of format version 1 cannot push changes, and it cannot seal a tree either.
  const inClear = hasTree && model.unfollowed.value?.code === "UNSUPPORTED_VERSION";
  return (
    <section class="card stack" aria-label="A stolen disk">
      <h2>What a stolen disk knows</h2>
      {inClear ? (
        <Notice tone="warning">
          <strong>All the order in the trees.</strong> This server is too old to store them sealed. Upgrade it.
        </Notice>
      ) : (
        <p>
          <strong>No value, and none of the order that queries have revealed.</strong>{" "}
          {hasTree && "Trees are stored sealed, under a key that the server keeps only in memory."}
        </p>
      )}
      <p class="muted">
        One copy shows the collection's name, how many indexes and members it has, the size of each row, and the order
        in which rows arrived and were changed or deleted. A passphrase can be guessed at from it.
      </p>
      {hasTree && !inClear && (
        <p class="muted">
          Sealing relies on an honest server. It does not stop a thief who also saw a query or has a series of backups,
          and a tree that an older client has queried is stored in clear.
        </p>
      )}
      {trial && <p class="muted">That is with a real server. This trial writes no rows to any disk.</p>}
    </section>
  );
}

function Stored({ model }: { model: CollectionModel }) {
  const rows = useSignal<StoredRow[]>();
  const task = useTask();
  useEffect(() => {
    void task.run("Reading", async (options) => (rows.value = await model.client.call("peek", model.name, options)));
  }, [model.version.value]);
  return (
    <section class="card stack">
      <h2>Rows as the server stores them</h2>
      <p class="muted">One encrypted label for each index, and the sealed row. Equal values get different labels.</p>
      <Failed error={task.error.value} />
      {!rows.value && task.doing.value && <p class="muted">Asking the server…</p>}
      {rows.value?.length === 0 && <p>The collection has no rows.</p>}
      {rows.value?.map(({ position, labels, sealed }) => (
        <div class="stored" key={position}>
          <b>Position {whole(position)}</b>
          <dl>
            {labels.map((label) => (
              <Bytes name="label" bytes={label} />
            ))}
            <Bytes name="row" bytes={sealed} />
          </dl>
        </div>
      ))}
    </section>
  );
}

function Bytes({ name, bytes }: { name: string; bytes: Uint8Array }) {
  // The end, because a row starts with its nonce, most of which a whole batch shares.
  const hex = Array.from(bytes.subarray(-SHOWN_BYTES), (byte) => byte.toString(16).padStart(2, "0")).join("");
  return (
    <div>
      <dt>{name}</dt>
      <dd>
        <code>…{hex}</code>
        <span>{whole(bytes.length)} B</span>
      </dd>
    </div>
  );
}

function Rekey({ model }: { model: CollectionModel }) {
  const asking = useSignal(false);
  return (
    <section class="card stack">
      <h2>Start again from unsorted</h2>
      <p class="muted">
        A rekey encrypts every row again and discards the order in every tree. It erases nothing from a server that was
        watching, and your key stays the same. To revoke a key, run <code>pope rekey --new-key-file</code>.
      </p>
      <div class="row">
        <button onClick={() => (asking.value = true)}>Rekey…</button>
      </div>
      {asking.value && (
        <Confirm
          title={`Rekey ${model.name}?`}
          verb="Rekey"
          doing="Rekeying"
          action={(options) => model.rekey(options)}
          onClose={() => (asking.value = false)}
        >
          <p>
            This browser downloads all {plural(model.description.value?.rows ?? 0, "row")}, encrypts them under a fresh
            data key, and stores them unsorted. They stay readable meanwhile, and if it is interrupted you can run it
            again.
          </p>
          <p>
            <strong>It undoes</strong> the order that the server has stored, so someone who breaks into it later finds
            none until the next query.
          </p>
          <p>
            <strong>It does not undo</strong> what a watching server has already learnt, or what earlier backups hold.
            Your own key stays the same, and whoever has it keeps their access.
          </p>
        </Confirm>
      )}
    </section>
  );
}
