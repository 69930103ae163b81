import { mayWrite } from "../model/rights.js";
import type { Session } from "../model/session.js";
import { Brand } from "../parts/basics.js";
import { CollectionView } from "./collection.js";
import { ImportView } from "./import.js";

const STATUS = { connected: "Connected", reconnecting: "Reconnecting", closed: "Disconnected" };

export function Shell({ session, onLock }: { session: Session; onLock: () => void }) {
  const [status, current, names] = [session.status.value, session.current.value, session.names.value];
  const [trial, imports] = [session.url === undefined, mayWrite(session.role)];
  return (
    <div class="shell">
      <header>
        <Brand />
        {trial ? (
          <p class="temporary">
            <strong>Temporary trial.</strong> Nothing is saved: it all goes when you reload or close this tab.
          </p>
        ) : (
          <span class={`status ${status}`} role="status">
            {STATUS[status]}
            <span class="muted">{session.url}</span>
          </span>
        )}
        <button onClick={onLock} title="Clears the key, remembered or not, and everything decrypted">
          {trial ? "End the trial" : "Lock"}
        </button>
      </header>
      <nav aria-label="Collections">
        {imports && (
          <button class="import" aria-current={current ? undefined : "page"} onClick={() => session.show(undefined)}>
            Import data
          </button>
        )}
        <h2>Collections</h2>
        {names.length === 0 && <p class="muted">None yet</p>}
        <ul>
          {names.map((name) => (
            <li key={name}>
              <button
                title={name}
                aria-current={name === current?.name ? "page" : undefined}
                onClick={() => session.show(name)}
              >
                {name}
              </button>
            </li>
          ))}
        </ul>
      </nav>
      <main class="stack">
        {status === "reconnecting" && (
          <p class="notice warning" role="alert">
            <strong>The connection is lost, and the page is trying to restore it.</strong> Your key and results are
            still here. A query waits for the server for a while.
          </p>
        )}
        {status === "closed" && (
          <p class="notice error" role="alert">
            <strong>The connection has ended for good.</strong> Reload the page to connect again, with a new token if
            yours has expired.
          </p>
        )}
        {current && <CollectionView key={current} session={session} model={current} />}
        {!current && imports && <ImportView session={session} />}
        {!current && !imports && <p class="card empty">No collection is open, and your token cannot make one.</p>}
      </main>
    </div>
  );
}
