// What the server knows: the order that it has learnt, and the bytes that it holds.

import { useSignal } from "@preact/signals";
import type { StoredRow } from "pope-wasm";
import { useEffect } from "preact/hooks";
import { isConcealed, plural, whole } from "../format.js";
import type { CollectionModel } from "../model/collection.js";
import type { Explorer } from "../model/explorer.js";
import { Confirm, Failed, useTask } from "../parts/basics.js";
import { Hidden, Lines } from "../parts/strip.js";

const SHOWN_BYTES = 16;

export function ServerView({ model, explorer }: { model: CollectionModel; explorer: Explorer }) {
  return (
    <div class="knowledge">
      <Order explorer={explorer} />
      <div class="stack">
        <Stored model={model} />
        <Rekey model={model} />
      </div>
    </div>
  );
}

function Order({ explorer: { column, lines, observeError } }: { explorer: Explorer }) {
  const now = lines.value.at(-1)?.leakage;
  if (!column) return <p class="card empty">Order is learnt through an index. Reading without one reveals none.</p>;
  if (isConcealed(column.definition)) {
    return (
      <section class="card stack server">
        <h2>The fetches through {column.name}</h2>
        <Failed error={observeError.value} />
        {now ? <Hidden leakage={now} /> : <p class="muted">Asking the server…</p>}
        <Lines lines={lines.value} detailed />
        <p class="muted">
          This browser keeps the index's labels and compares none for the server. Fetches that overlap, as pages and
          wide ranges do, can still be chained into order. The number leaves out what other clients have fetched, and
          what the server learnt before the index was concealed.
        </p>
      </section>
    );
  }
  return (
    <section class="card stack server">
      <h2>The order of {column.name}</h2>
      <Failed error={observeError.value} />
      {now ? <Hidden leakage={now} /> : <p class="muted">Asking the server…</p>}
      <p class="muted">
        Each strip is the whole index after one query, from the least value to the greatest. The server knows the order
        of the buckets, but not the order inside one. It never sees the bounds written here.
      </p>
      <ul class="legend">
        <li>
          <span class="strip" /> Unsorted bucket
        </li>
        <li>
          <span class="strip pivot" /> Known pivot
        </li>
        <li>
          <span class="strip waiting" /> Rows in no bucket yet
        </li>
      </ul>
      <Lines lines={lines.value} detailed />
      {now && now.pivots >= now.buckets.length && now.pivots > 0 && (
        <small>
          The last strip draws {whole(now.buckets.length - 1)} of {plural(now.pivots, "pivot")}, with neighbouring
          buckets joined.
        </small>
      )}
      <h3>Why it is an upper bound</h3>
      <p class="muted">
        The server reports this share from the index as it is now. A server that watches also sees when rows arrive,
        which rows each query returns, and what it learnt before a rekey. If it knows roughly how the values are
        distributed, their order gives it rough values.
      </p>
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
        A rekey encrypts every row again and discards the order in every index. That protects a later copy of the disk.
        It erases nothing from a server that was watching, and your key stays the same. To revoke a key, run{" "}
        <code>pope rekey --new-key-file</code>.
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
            This browser downloads all {plural(model.rows.value, "row")}, encrypts them under a fresh data key, and
            stores them unsorted. They stay readable meanwhile, and if it is interrupted you can run it again.
          </p>
          <p>
            <strong>It undoes</strong> the order that the server has stored, so a later copy of its data shows none
            until the next query.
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
