// Small pieces that every view uses.

import { type Signal, useSignal } from "@preact/signals";
import type { ComponentChildren, TargetedEvent } from "preact";
import { useEffect, useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { sentence, size, whole } from "../format.js";
import { Task } from "../model/task.js";
import type { Progress } from "../protocol.js";

const PHASES: Record<Progress["phase"], string> = {
  unlock: "Trying collections",
  inspect: "Reading the file",
  check: "Checking cells",
  read: "Reading and shuffling rows",
  generate: "Generating and shuffling rows",
  insert: "Encrypting and storing rows",
  split: "Comparing labels for the server",
  fetch: "Fetching rows",
  delete: "Deleting rows",
  update: "Updating rows",
  rekey: "Encrypting rows again",
  index: "Building the index",
  stream: "Downloading labels",
  fold: "Taking in the rows of devices",
};

/** A task that ends with its component. */
export function useTask(): Task {
  const [task] = useState(() => new Task());
  useEffect(() => () => task.cancel(), [task]);
  return task;
}

export function submit(action: () => unknown) {
  return (event: Event) => {
    event.preventDefault();
    action();
  };
}

export function bind(text: Signal<string>) {
  return {
    value: text.value,
    onInput: (event: TargetedEvent<HTMLInputElement>) => (text.value = event.currentTarget.value),
  };
}

/** A spelling checker may send what is typed to its maker, and autofill would store it. */
export const PRIVATE = { spellcheck: false, autocomplete: "off", autocapitalize: "off" } as const;

export function Brand() {
  return (
    <span class="brand">
      <img src="./icon.svg" alt="" width="26" height="26" />
      POPE
    </span>
  );
}

export function Field({ label, hint, children }: { label: string; hint?: string; children: ComponentChildren }) {
  return (
    <div class="field">
      <label>
        <span>{label}</span>
        {children}
      </label>
      {hint && <small>{hint}</small>}
    </div>
  );
}

export function Notice({ tone, children }: { tone: "error" | "warning" | "plain"; children: ComponentChildren }) {
  return (
    <div class={`notice ${tone}`} role={tone === "error" ? "alert" : undefined}>
      {children}
    </div>
  );
}

export function Failed({ error, children }: { error: unknown; children?: ComponentChildren }) {
  if (error === undefined) return null;
  return (
    <Notice tone="error">
      {sentence(error)} {children}
    </Notice>
  );
}

/** A task's progress, with a button to cancel it. */
export function Working({ task }: { task: Task }) {
  const [doing, progress] = [task.doing.value, task.progress.value];
  if (doing === undefined) return null;
  const amount = progress && ["inspect", "check", "read"].includes(progress.phase) ? size : whole;
  return (
    <div class="working">
      <div>
        <strong role="status">{doing}…</strong>
        <small>
          {progress && `${PHASES[progress.phase]}: ${amount(progress.done)}`}
          {progress?.total !== undefined && ` of ${amount(progress.total)}`}
        </small>
        {progress?.total ? (
          <progress key="known" aria-label={doing} value={progress.done} max={progress.total} />
        ) : (
          <progress key="unknown" aria-label={doing} />
        )}
      </div>
      <button type="button" onClick={() => task.cancel()}>
        Cancel
      </button>
    </div>
  );
}

export function Dialog(props: { title: string; onClose: () => void; children: ComponentChildren }) {
  const dialog = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const [opener, element] = [document.activeElement, dialog.current];
    element?.showModal();
    return () => {
      element?.close();
      if (opener instanceof HTMLElement) opener.focus();
    };
  }, []);
  return (
    <dialog ref={dialog} aria-labelledby={id} onCancel={submit(props.onClose)}>
      <div class="stack">
        <h2 id={id}>{props.title}</h2>
        {props.children}
      </div>
    </dialog>
  );
}

interface ConfirmProps {
  title: string;
  verb: string;
  doing: string;
  danger?: boolean;
  action: Parameters<Task["run"]>[1];
  onClose: () => void;
  children: ComponentChildren;
}

/** A form in a dialog, which closes when its action has succeeded. */
export function Confirm({ title, verb, doing, danger, action, onClose, children }: ConfirmProps) {
  const task = useTask();
  const interrupted = useSignal(false);
  const confirm = async () => {
    if (task.doing.value) return;
    interrupted.value = false;
    if (await task.run(doing, action)) onClose();
    else interrupted.value = task.error.value === undefined;
  };
  return (
    <Dialog title={title} onClose={onClose}>
      <form class="stack" onSubmit={submit(confirm)}>
        {children}
        <Failed error={task.error.value} />
        {interrupted.value && (
          <Notice tone="warning">Cancelled. What had reached the server may still take effect.</Notice>
        )}
        <Working task={task} />
        <div class="actions" hidden={task.doing.value !== undefined}>
          <button type="button" onClick={onClose}>
            Cancel
          </button>
          <button class={danger ? "danger" : "primary"}>{verb}</button>
        </div>
      </form>
    </Dialog>
  );
}

/** Takes the focus when its view appears, so that a keyboard or a screen reader starts there. */
export function Title({ children }: { children: ComponentChildren }) {
  const heading = useRef<HTMLHeadingElement>(null);
  useEffect(() => heading.current?.focus(), []);
  return (
    <h1 ref={heading} tabIndex={-1}>
      {children}
    </h1>
  );
}
