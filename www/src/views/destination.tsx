// Where a file's rows go: into a new collection, or in one of several ways into one that exists.

import { type Signal, signal, useSignal } from "@preact/signals";
import type { Inspection } from "pope-wasm/csv";
import { useEffect, useMemo } from "preact/hooks";
import { plural } from "../format.js";
import { rightsOf } from "../model/rights.js";
import type { Session } from "../model/session.js";
import { bind, Confirm, Failed, Field, PRIVATE, submit } from "../parts/basics.js";
import { named, Options, Select } from "../parts/choices.js";
import type { Description, FileSource } from "../protocol.js";

export type Target = "new" | "opening" | { error: unknown } | Description;

export type Way = "rows" | "columns" | "update" | "add";

export function isExisting(target: Target): target is Description {
  return typeof target === "object" && "columns" in target;
}

/** What is stored under a name. */
export function useTarget(session: Session, collection: string): Signal<Target> {
  const exists = session.names.value.includes(collection);
  const target = useMemo(() => signal<Target>(exists ? "opening" : "new"), [collection, exists]);
  useEffect(() => {
    if (target.value !== "opening") return;
    session.client.call("describe", { collection, follow: false }).then(
      (description) => (target.value = description),
      (error: unknown) => (target.value = { error }),
    );
  }, [target]);
  return target;
}

interface Props {
  session: Session;
  name: Signal<string>;
  target: Target;
  way: Signal<Way | undefined>;
  inspection: Inspection | undefined;
  /** Whether the file has a problem that the user must settle. */
  blocked: boolean;
  ready: boolean;
  onImport: (how: Pick<FileSource, "primaryKey" | "replace">) => void;
}

export function Destination({ session, name, target, way, inspection, blocked, ready, onImport }: Props) {
  const chosenKey = useSignal<{ name: string | undefined }>();
  const confirming = useSignal(false);
  const existing = isExisting(target) ? target : undefined;
  const ways = existing ? waysInto(existing, rightsOf(session.role, existing).manage) : [];
  const chosen = ways.find(([each]) => each === way.value)?.[0];
  const choosesKey =
    target === "new" || chosen === "columns" || (chosen === "update" && existing?.primaryKey === undefined);
  const keys = (inspection?.columns ?? []).filter(({ field, nulls }) => field.type !== "json" && nulls.length === 0);
  const wantedKey = chosenKey.value ? chosenKey.value.name : existing?.primaryKey;
  const primaryKey = choosesKey ? keys.find((key) => key.name === wantedKey)?.name : existing?.primaryKey;
  const replace = chosen === "rows" || chosen === "columns" ? chosen : undefined;
  const decided = target === "new" || (chosen !== undefined && (chosen !== "update" || primaryKey !== undefined));
  const start = () => onImport({ primaryKey, replace });
  const [stored, rows] = [existing?.rows ?? 0, inspection?.rows ?? 0].map((count) => plural(count, "row"));
  return (
    <>
      <form
        class="card stack"
        onSubmit={submit(() => ready && decided && (replace ? (confirming.value = true) : start()))}
      >
        <Field label="Collection name" hint="The server sees this name. Use letters, digits and _ - . /">
          <input type="text" required maxLength={128} pattern="[A-Za-z0-9_\-.\/]+" {...PRIVATE} {...bind(name)} />
        </Field>
        {typeof target === "object" && "error" in target && <Failed error={target.error}>Choose another name.</Failed>}
        {existing && (
          <>
            <p>
              <strong>This collection exists, with {stored}.</strong> It keeps its members. To make a new one, change
              the name.
            </p>
            <Options label="How to import" options={ways} value={chosen} onChange={(to) => (way.value = to)} />
          </>
        )}
        {choosesKey && (
          <Field
            label="Primary key"
            hint="A column that identifies each row, so that a later file can update it. Of the file's rows that share a key, only the last is kept."
          >
            <Select
              label="Primary key"
              options={[[undefined, chosen === "update" ? "Choose one" : "None"], ...named(keys)]}
              value={primaryKey}
              onChange={(to) => (chosenKey.value = { name: to })}
            />
          </Field>
        )}
        <div class="row">
          <button class="primary" disabled={!ready || !decided}>
            Encrypt and import {inspection && rows}
          </button>
          {blocked && <span class="muted">Settle what is marked above first.</span>}
        </div>
      </form>
      {confirming.value && (
        <Confirm
          title={`Replace the rows of ${name.value}?`}
          verb="Replace"
          doing="Starting"
          danger
          action={() => Promise.resolve(start())}
          onClose={() => (confirming.value = false)}
        >
          <p>
            Its {stored} will be deleted, and then the file's {rows} stored. That cannot be undone. Colleagues see it
            partly filled meanwhile.
          </p>
        </Confirm>
      )}
    </>
  );
}

function waysInto({ primaryKey, rows }: Description, manages: boolean): (readonly [Way, string, string])[] {
  const [reads, keyed] = [rows !== undefined, primaryKey !== undefined];
  const update = `A row of the file replaces the stored one that has its ${primaryKey ?? "key"}, or else is added. The others stay.`;
  return [
    reads &&
      ([
        "rows",
        "Replace its rows",
        "Deletes every stored row, and stores the file's, which must fit its columns.",
      ] as const),
    manages &&
      ([
        "columns",
        "Replace its rows and columns",
        "The same, but it takes the file's columns and the indexes that you tick.",
      ] as const),
    reads && (keyed || manages) && (["update", "Update by primary key", update] as const),
    !keyed &&
      ([
        "add",
        "Add to its rows",
        "Stores every row of the file, so one that is there already will be there twice.",
      ] as const),
  ].filter((way) => way !== false);
}
