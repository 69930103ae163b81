import { useSignal } from "@preact/signals";
import { useEffect, useState } from "preact/hooks";
import { Client, Failure } from "../client.js";
import {
  forget,
  keepInTab,
  lastKind,
  ownServer,
  passkeyText,
  recall,
  remember,
  type Remembered,
  viewLock,
} from "../device.js";
import { claimsOf } from "../model/rights.js";
import { SecretForm } from "../model/secret.js";
import { Session } from "../model/session.js";
import type { TaskOptions } from "../model/task.js";
import { bind, Brand, Failed, Field, PRIVATE, submit, Title, useTask, Working } from "../parts/basics.js";
import { keepUnderPasskey, openWithPasskey } from "../passkey.js";
import type { Secret, Server } from "../protocol.js";
import { SecretFields } from "./secret.js";

interface Props {
  /** From the link, or from earlier in this tab. */
  server: Server | undefined;
  warning: string | undefined;
  onUnlocked: (session: Session) => void;
}

/** `check` looks for a collection that the secret opens. `sure` goes on even if there is none. */
type How = Partial<Record<"check" | "sure" | "remembering" | "underPasskey", boolean>>;

export function Unlock({ server, warning, onUnlocked }: Props) {
  const url = useSignal(server?.url ?? ownServer());
  const token = useSignal(server?.token ?? "");
  const serverShown = useSignal(server?.url !== ownServer() || !server.token);
  const remembered = useSignal<Remembered | "unknown" | undefined>("unknown");
  const passkey = useSignal(passkeyText.get());
  const task = useTask();
  const [form] = useState(() => new SecretForm());

  useEffect(() => {
    void recall().then((found) => {
      remembered.value = found;
      if (found && !server) [url.value, token.value, serverShown.value] = [found.url, found.token, false];
    });
  }, []);

  /** The worker lives on only if `start` gives a session. */
  const withWorker = async (start: (client: Client) => Promise<Session | undefined>) => {
    const client = new Client();
    let session: Session | undefined;
    try {
      session = await start(client);
    } finally {
      if (session) onUnlocked(session);
      else client.close();
    }
  };

  const unlock = (secret: Secret, how: How, options: TaskOptions) =>
    withWorker(async (client) => {
      const target = { url: url.value.trim(), token: token.value.trim() };
      const input = {
        ...target,
        secret,
        check: how.check === true,
        only: claimsOf(target.token).only,
        viewLock: viewLock.get(),
      };
      const unlocked = await client.call("unlock", input, options).catch((error: unknown) => {
        serverShown.value ||= !(error instanceof Failure && error.code === "WRONG_KEY");
        throw error;
      });
      keepInTab(target);
      // A key has a checksum. A passphrase that opens nothing may be mistyped, so it must be typed again.
      const { collections, opened } = unlocked;
      if (how.check && !how.sure && opened === undefined && (collections.length > 0 || "passphrase" in secret)) {
        form.tried.value = collections.length;
        return undefined;
      }
      if (how.underPasskey && "key" in secret) await keepUnderPasskey(secret.key, options.signal);
      if (how.remembering) await remember({ ...target, secret });
      lastKind.set("key" in secret ? "key" : "passphrase");
      viewLock.set(unlocked.viewLock);
      return Session.start(client, target, unlocked);
    });

  const stored = typeof remembered.value === "object" ? remembered.value : undefined;
  const go = () =>
    task.run("Unlocking", async (options) => {
      if (stored) {
        // A link can name any server, and one that sees a passphrase being tried can test guesses at it.
        if (url.value.trim() !== stored.url)
          throw new Error(`The remembered secret is for ${stored.url}. Forget it to use another server.`);
        return unlock(stored.secret, { check: true, sure: true, remembering: true }, options);
      }
      const given = await form.take(options);
      if (given) await unlock(given.secret, given, options);
    });
  const openByPasskey = (text: string) =>
    task.run("Unlocking", async (options) =>
      unlock({ key: await openWithPasskey(text, options.signal) }, { check: true, sure: true }, options),
    );
  const startTrial = () =>
    task.run("Starting", (options) =>
      withWorker(async (client) => Session.start(client, undefined, await client.call("startTrial", null, options))),
    );
  const startOver = () => {
    task.error.value = undefined;
    form.startOver();
  };

  return (
    <main class="unlock">
      <section class="pitch">
        <Brand />
        <Title>Range queries over data that the server cannot read.</Title>
        <p>
          Rows are encrypted in this browser. Search, sort and total them, and see before each query what it would tell
          the server.
        </p>
        <div class="row">
          <button onClick={() => void startTrial()}>Try it without a server</button>
          <small>Temporary: nothing is saved.</small>
        </div>
      </section>
      <form class="card stack" onSubmit={submit(go)} hidden={remembered.value === "unknown"}>
        <h2>Unlock</h2>
        <Failed error={warning} />
        {passkey.value !== undefined && !stored && (
          <div class="row passkey">
            <button type="button" class="primary large" onClick={() => void openByPasskey(passkey.value ?? "")}>
              Unlock with your passkey
            </button>
            <button type="button" class="link" onClick={() => passkeyText.set((passkey.value = undefined))}>
              Forget the passkey
            </button>
          </div>
        )}
        {stored ? (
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
          <SecretFields form={form} onEdit={startOver} />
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
        <button class={passkey.value === undefined || stored ? "primary large" : "large"}>
          {stored ? "Unlock" : form.verb}
        </button>
        <Working task={task} />
      </form>
    </main>
  );
}
