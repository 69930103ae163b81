import { useSignal } from "@preact/signals";
import { useEffect, useRef } from "preact/hooks";

/** A button that discloses a few more. */
export function Menu({ label, items }: { label: string; items: [label: string, action: () => void][] }) {
  const open = useSignal(false);
  const [menu, opener] = [useRef<HTMLDivElement>(null), useRef<HTMLButtonElement>(null)];
  useEffect(() => {
    const leave = ({ target }: Event) => menu.current?.contains(target as Node) || (open.value = false);
    const listening = new AbortController();
    for (const type of ["pointerdown", "focusin"]) addEventListener(type, leave, { signal: listening.signal });
    return () => listening.abort();
  }, []);
  const close = () => {
    open.value = false;
    opener.current?.focus();
  };
  return (
    <div class="menu" ref={menu} onKeyDown={({ key }) => key === "Escape" && close()}>
      <button ref={opener} aria-expanded={open.value} onClick={() => (open.value = !open.value)}>
        {label}
      </button>
      <div hidden={!open.value} onClickCapture={close}>
        {items.map(([text, action]) => (
          <button onClick={action}>{text}</button>
        ))}
      </div>
    </div>
  );
}
