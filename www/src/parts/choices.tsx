// Controls that choose among a few values.

import type { Signal } from "@preact/signals";
import type { ComponentChildren } from "preact";
import { useId } from "preact/hooks";

export function Check({ state, children }: { state: Signal<boolean>; children: ComponentChildren }) {
  return (
    <label class="check">
      <input type="checkbox" checked={state.value} onChange={(event) => (state.value = event.currentTarget.checked)} />
      <span>{children}</span>
    </label>
  );
}

interface SelectProps<T> {
  label: string;
  options: readonly (readonly [value: T, label: string])[];
  value: T;
  onChange: (value: T) => void;
}

type ChoiceProps<T> = SelectProps<T> & { look?: "segments" | "tabs" };

interface OptionsProps<T> extends Pick<SelectProps<T>, "label" | "onChange"> {
  options: readonly (readonly [value: T, label: string, hint: string])[];
  value: T | undefined;
}

/** Radio buttons, which bring their keyboard handling with them. */
export function Choice<T>({ label, look = "segments", options, value, onChange }: ChoiceProps<T>) {
  const name = useId();
  return (
    <div class={`choice ${look}`} role="radiogroup" aria-label={label}>
      {options.map(([option, text]) => (
        <label>
          <input type="radio" name={name} checked={option === value} onChange={() => onChange(option)} />
          <span>{text}</span>
        </label>
      ))}
    </div>
  );
}

/** Radio buttons one under another, each with a sentence about what it does. */
export function Options<T>({ label, options, value, onChange }: OptionsProps<T>) {
  const name = useId();
  return (
    <div class="options" role="radiogroup" aria-label={label}>
      {options.map(([option, text, hint], at) => (
        <label class="check">
          <input
            type="radio"
            name={name}
            required
            aria-label={text}
            aria-describedby={`${name}-${at}`}
            checked={option === value}
            onChange={() => onChange(option)}
          />
          <span>
            {text} <small id={`${name}-${at}`}>{hint}</small>
          </span>
        </label>
      ))}
    </div>
  );
}

export function Select<T>({ label, options, value, onChange }: SelectProps<T>) {
  const chosen = options.findIndex(([option]) => option === value);
  return (
    <select
      aria-label={label}
      value={chosen}
      onChange={(event) => onChange(options[event.currentTarget.selectedIndex][0])}
    >
      {options.map(([, text], at) => (
        <option value={at}>{text}</option>
      ))}
    </select>
  );
}

/** The options of a `Select` among columns. */
export function named(columns: { name: string }[]): [value: string | undefined, label: string][] {
  return columns.map(({ name }) => [name, name]);
}
