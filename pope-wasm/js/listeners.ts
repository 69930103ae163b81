interface Link<T> {
  listener: T;
  previous: Link<T> | undefined;
  next: Link<T> | undefined;
}

/**
 * Listeners that come and go with every call. It is a linked list, because a long-lived `Set` under such churn keeps
 * rebuilding its table, and the garbage collector's work then slows small calls.
 */
export class Listeners<T> {
  #first: Link<T> | undefined;
  #last: Link<T> | undefined;

  /** Gives a function that removes the listener. */
  add(listener: T): () => void {
    const link: Link<T> = { listener, previous: this.#last, next: undefined };
    if (this.#last) this.#last.next = link;
    else this.#first = link;
    this.#last = link;
    return () => this.#remove(link);
  }

  /** Removes and gives the oldest. */
  take(): T | undefined {
    const link = this.#first;
    if (link) this.#remove(link);
    return link?.listener;
  }

  #remove(link: Link<T>): void {
    const { previous, next } = link;
    if (previous === undefined && link !== this.#first) return;
    if (previous) previous.next = next;
    else this.#first = next;
    if (next) next.previous = previous;
    else this.#last = previous;
    link.previous = link.next = undefined;
  }
}
