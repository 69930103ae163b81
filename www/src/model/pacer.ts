const LEAST_REST_MS = 200;
/** A question that takes long is asked again less often, so that it keeps the worker busy for a third of the time. */
const REST_PER_WORK = 2;

/** Repeats some work when it has gone out of date: never during another run, and not while the tab is hidden. */
export class Pacer {
  readonly #repeat: () => void;
  #due = false;
  #running = 0;
  #restUntil = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(repeat: () => void) {
    this.#repeat = repeat;
  }

  /** Every run goes through this, whoever starts it. */
  async track<T>(work: () => Promise<T>): Promise<T> {
    this.cancel();
    this.#running++;
    const began = performance.now();
    try {
      return await work();
    } finally {
      this.#running--;
      const now = performance.now();
      this.#restUntil = now + Math.max(LEAST_REST_MS, REST_PER_WORK * (now - began));
      if (this.#due) this.request();
    }
  }

  request(): void {
    this.#due = true;
    if (this.#running > 0 || this.#timer !== undefined) return;
    const wait = Math.max(this.#restUntil - performance.now(), LEAST_REST_MS);
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      if (document.hidden) this.request();
      else this.#repeat();
    }, wait);
  }

  cancel(): void {
    clearTimeout(this.#timer);
    [this.#due, this.#timer] = [false, undefined];
  }
}
