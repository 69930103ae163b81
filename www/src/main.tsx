import { signal } from "@preact/signals";
import { render } from "preact";
import { forget, keptInTab, releaseDownloads, takeLink } from "./device.js";
import { sentence } from "./format.js";
import type { Session } from "./model/session.js";
import { Shell } from "./views/shell.js";
import { Unlock } from "./views/unlock.js";

const session = signal<Session>();
const server = signal(takeLink() ?? keptInTab());
const lockFailure = signal<string>();

// A link pasted into a tab that already shows this page does not load it again.
addEventListener("hashchange", () => {
  server.value = takeLink() ?? server.value;
});

// A file dropped beside its target would replace the page, and the key with it.
for (const type of ["dragover", "drop"] as const) {
  addEventListener(type, (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
}

async function lock(): Promise<void> {
  session.value?.close();
  releaseDownloads();
  lockFailure.value = await forget().then(
    () => undefined,
    (error: unknown) => `The remembered key could not be erased; clear this site's data. ${sentence(error)}`,
  );
  server.value = keptInTab();
  session.value = undefined;
}

function App() {
  if (session.value) return <Shell session={session.value} onLock={() => void lock()} />;
  return (
    <Unlock
      key={JSON.stringify(server.value)}
      server={server.value}
      warning={lockFailure.value}
      onUnlocked={(unlocked) => (session.value = unlocked)}
    />
  );
}

render(<App />, document.getElementById("app") ?? document.body);
