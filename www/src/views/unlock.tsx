import { useSignal } from "@preact/signals";
import { useEffect } from "preact/hooks";
import { Client, Failure } from "../client.js";
import {
  canRemember,
  download,
  forget,
  keepInTab,
  lastKind,
  noteKind,
  ownServer,
  recall,
  remember,
  type Remembered,
} from "../device.js";
import { plural } from "../format.js";
import { Session } from "../model/session.js";
import {
  bind,
  Brand,
  Check,
  Choice,
  Failed,
  Field,
  Notice,
  PRIVATE,
  submit,
  Title,
  useTask,
  Working,
} from "../parts/basics.js";
import type { Secret, Server } from "../protocol.js";

const LEAST_PASSPHRASE = 12;

const METHODS = [
  ["new", "New key"],
  ["key", "Paste a key"],
  ["passphrase", "Passphrase"],
] as const;

interface Props {
  /** From the link, or from earlier in this tab. */
  server: Server | undefined;
  warning: string | undefined;
  onUnlocked: (session: Session) => void;
}

export function Unlock({ server, warning, onUnlocked }: Props) {
  const url = useSignal(server?.url ?? ownServer());
  const token = useSignal(server?.token ?? "");
  const serverShown = useSignal(server?.url !== ownServer());
  const method = useSignal<(typeof METHODS)[number][0]>(lastKind() ?? "new");
  const [made, pasted, passphrase, repeated] = [useSignal(""), useSignal(""), useSignal(""), useSignal("")];
  const remembering = useSignal(false);
  const remembered = useSignal<Remembered | "unknown" | undefined>("unknown");
  /** Set when the secret has opened nothing: how many collections it was tried on. */
  const tried = useSignal<number>();
  const task = useTask();

  useEffect(() => {
    void recall().then((found) => {
      remembered.value = found;
      if (found && !server) [url.value, token.value, serverShown.value] = [found.url, found.token, false];
    });
  }, []);

  const saveKey = () => download("pope.key", new Blob([`${made.value}\n`], { type: "application/octet-stream" }));
  const makeKey = () =>
    task.run("Making a key", async (options) => {
      const client = new Client();
      made.value = await client.call("makeKey", null, options).finally(() => client.close());
      saveKey();
    });

  /** `check` looks for a collection that the secret opens. `sure` goes on even if there is none. */
  const unlock = (secret: Secret, { check, keep, sure }: { check: boolean; keep: boolean; sure?: boolean }) =>
    task.run("Unlocking", async (options) => {
      const target = { url: url.value.trim(), token: token.value.trim() };
      const client = new Client();
      let session: Session | undefined;
      try {
        const { collections, opened } = await client.call("unlock", { ...target, secret, check }, options);
        keepInTab(target);
        // A key has a checksum. A passphrase that opens nothing may be mistyped, so it must be typed again.
        if (check && !sure && opened === undefined && (collections.length > 0 || "passphrase" in secret)) {
          tried.value = collections.length;
          return;
        }
        noteKind(secret);
        if (keep) await remember({ ...target, secret });
        session = new Session(client, target.url, collections);
        session.show(opened);
        onUnlocked(session);
      } catch (error) {
        serverShown.value ||= !(error instanceof Failure && error.code === "WRONG_KEY");
        throw error;
      } finally {
        if (!session) client.close();
      }
    });

  const stored = remembered.value;
  const go = () => {
    const how = { check: tried.value === undefined, keep: remembering.value };
    if (typeof stored === "object") {
      // A link can name any server, and one that sees a passphrase being tried can test guesses at it.
      if (url.value.trim() === stored.url) return unlock(stored.secret, { check: true, keep: true, sure: true });
      task.error.value = `The remembered secret is for ${stored.url}. Forget it to use another server.`;
      return;
    }
    if (method.value === "new") return made.value ? unlock({ key: made.value }, { ...how, check: false }) : makeKey();
    if (method.value === "key") return unlock({ key: pasted.value.trim() }, how);
    if (!how.check && repeated.value !== passphrase.value) task.error.value = "The two passphrases differ.";
    else if (!how.check && [...passphrase.value].length < LEAST_PASSPHRASE) {
      task.error.value = `A new passphrase needs at least ${LEAST_PASSPHRASE} characters.`;
    } else return unlock({ passphrase: passphrase.value }, how);
  };
  const startOver = () => {
    tried.value = task.error.value = undefined;
    repeated.value = "";
  };

  let verb = "Unlock";
  if (!stored && method.value === "new") verb = made.value ? "I have saved it. Continue" : "Make a key and download it";
  else if (tried.value !== undefined) verb = method.value === "key" ? "Use this key anyway" : "Use as a new passphrase";

  const secretFields = (
    <>
      <Choice
        label="How to unlock"
        options={METHODS}
        value={method.value}
        onChange={(chosen) => {
          method.value = chosen;
          startOver();
        }}
      />
      {method.value === "new" &&
        (made.value ? (
          <div class="field">
            <span>Your key, downloaded as pope.key</span>
            <code class="key">{made.value}</code>
            <button type="button" class="link" onClick={saveKey}>
              Download it again
            </button>
          </div>
        ) : (
          <p class="muted">The key is made in this browser, and is never sent anywhere.</p>
        ))}
      <div onInput={startOver} hidden={method.value === "new"}>
        {method.value === "key" && (
          <Field label="Key" hint="The one line in pope.key.">
            <input type="password" required {...PRIVATE} {...bind(pasted)} />
          </Field>
        )}
        {method.value === "passphrase" && (
          <Field label="Passphrase" hint="Whoever holds the server's data can guess at it offline, so make it long.">
            <input type="password" required {...PRIVATE} {...bind(passphrase)} />
          </Field>
        )}
      </div>
      {Boolean(tried.value) && (
        <Notice tone="error">
          Wrong {method.value}? It opens nothing among the {plural(tried.value ?? 0, "collection")} on this server.
          Correct it, or go on with it to start new collections.
        </Notice>
      )}
      {tried.value !== undefined && method.value === "passphrase" && (
        <Field label="Repeat the new passphrase">
          <input
            type="password"
            required
            {...PRIVATE}
            {...bind(repeated)}
            ref={tried.value === 0 ? focus : undefined}
          />
        </Field>
      )}
      <Notice tone="warning">
        <strong>A lost {method.value === "passphrase" ? "passphrase" : "key"} means lost data.</strong> The server has
        no copy, and nobody can reset it.
      </Notice>
      {canRemember && (
        <Check state={remembering}>
          Remember on this device{" "}
          <small>Until you lock. Anyone who can use this browser profile can read your data.</small>
        </Check>
      )}
    </>
  );

  return (
    <main class="unlock">
      <section class="pitch">
        <Brand />
        <Title>Range queries over data that the server cannot read.</Title>
        <p>
          Rows are encrypted in this browser. The server stores them unsorted, and may learn a part of their order
          with each query. This dashboard shows you how much.
        </p>
      </section>
      <form class="card stack" onSubmit={submit(go)} hidden={stored === "unknown"}>
        <h2>Unlock</h2>
        <Failed error={warning} />
        {typeof stored === "object" ? (
          <p>
            This device remembers your {"key" in stored.secret ? "key" : "passphrase"}.{" "}
            <button
              type="button"
              class="link"
              onClick={() => void task.run("Forgetting", () => forget().then(() => (remembered.value = undefined)))}
            >
              Forget it
            </button>
          </p>
        ) : (
          secretFields
        )}
        <details open={serverShown.value} onToggle={(event) => (serverShown.value = event.currentTarget.open)}>
          <summary>
            Server <span class="muted">{url.value}</span>
          </summary>
          <div class="stack" onInput={startOver}>
            <Field label="Server address">
              <input type="text" inputMode="url" {...PRIVATE} {...bind(url)} />
            </Field>
            <Field label="Token" hint="From the link that npm start prints, or from pope-server token.">
              <input type="password" {...PRIVATE} {...bind(token)} />
            </Field>
          </div>
        </details>
        <Failed error={task.error.value} />
        <button class="primary large">{verb}</button>
        <Working task={task} />
      </form>
    </main>
  );
}

function focus(input: HTMLInputElement | null): void {
  input?.focus();
}
