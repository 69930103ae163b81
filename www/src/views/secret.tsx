// A new key, a key that the user has, or a passphrase, and how this device may keep it.

import { canRemember } from "../device.js";
import { plural } from "../format.js";
import type { SecretForm } from "../model/secret.js";
import { bind, Field, Notice, PRIVATE } from "../parts/basics.js";
import { Check, Choice } from "../parts/choices.js";
import { canUsePasskey } from "../passkey.js";

const METHODS = [
  ["new", "New key"],
  ["key", "My key"],
  ["passphrase", "Passphrase"],
] as const;

export function SecretFields({ form, onEdit }: { form: SecretForm; onEdit: () => void }) {
  const [method, tried] = [form.method.value, form.tried.value];
  return (
    <>
      <Choice
        label="How to unlock"
        options={METHODS}
        value={method}
        onChange={(chosen) => {
          form.method.value = chosen;
          onEdit();
        }}
      />
      {method === "new" && <NewKey form={form} />}
      <div class="stack" onInput={onEdit} hidden={method === "new"}>
        {method === "key" && <OwnKey form={form} />}
        {method === "passphrase" && (
          <Field label="Passphrase" hint="Whoever holds the server's data can guess at it offline, so make it long.">
            <input type="password" required {...PRIVATE} {...bind(form.passphrase)} />
          </Field>
        )}
      </div>
      {Boolean(tried) && (
        <Notice tone="error">
          Wrong {method}? It opens nothing among the {plural(tried ?? 0, "collection")} on this server. Correct it, or
          go on with it to start new collections.
        </Notice>
      )}
      {tried !== undefined && method === "passphrase" && (
        <Field label="Repeat the new passphrase">
          <input type="password" required {...PRIVATE} {...bind(form.repeated)} ref={tried === 0 ? focus : undefined} />
        </Field>
      )}
      <Notice tone="warning">
        <strong>A lost {method === "passphrase" ? "passphrase" : "key"} means lost data.</strong> The server has no
        copy, and nobody can reset it.
      </Notice>
      {method !== "passphrase" && canUsePasskey && (
        <Check state={form.underPasskey}>
          Unlock with a passkey next time{" "}
          <small>This browser keeps the key, locked under the passkey. Keep the file too.</small>
        </Check>
      )}
      {method !== "passphrase" && location.hostname === "127.0.0.1" && (
        <small>To use a passkey, put localhost in place of 127.0.0.1 in your link.</small>
      )}
      {canRemember && (
        <Check state={form.remembering}>
          Remember on this device{" "}
          <small>Until you lock. Anyone who can use this browser profile can read your data.</small>
        </Check>
      )}
    </>
  );
}

function NewKey({ form }: { form: SecretForm }) {
  if (!form.made.value) return <p class="muted">The key is made in this browser, and is never sent anywhere.</p>;
  return (
    <div class="field">
      <span>Your key, downloaded as pope.key</span>
      <code class="key">{form.made.value}</code>
      <button type="button" class="link" onClick={() => form.saveKey()}>
        Download it again
      </button>
    </div>
  );
}

/** Whichever was given last counts: the file or the text. */
function OwnKey({ form: { file, pasted } }: { form: SecretForm }) {
  return (
    <>
      <label class="drop small">
        <input
          class="unseen"
          type="file"
          aria-label="Key file"
          onChange={({ currentTarget }) => {
            [file.value, pasted.value] = [currentTarget.files?.[0], ""];
            currentTarget.value = "";
          }}
        />
        <strong>{file.value?.name ?? <u>Choose your key file</u>}</strong>
      </label>
      <Field label="Key" hint="Or paste the one line that the file holds.">
        <input
          type="password"
          required={!file.value}
          {...PRIVATE}
          value={pasted.value}
          onInput={({ currentTarget }) => ([file.value, pasted.value] = [undefined, currentTarget.value])}
        />
      </Field>
    </>
  );
}

function focus(input: HTMLInputElement | null): void {
  input?.focus();
}
