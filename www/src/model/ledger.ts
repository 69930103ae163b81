// What the running server has learnt of each index, after each query of this session.

import { signal } from "@preact/signals";
import type { Leakage } from "pope-wasm";
import type { Client } from "../client.js";
import type { Cost } from "../protocol.js";

const MOST_LINES = 200;

export interface Line {
  field: string;
  label: string;
  cost: Cost | undefined;
  leakage: Leakage;
}

export class Ledger {
  readonly error = signal<unknown>();
  readonly #lines = signal<Line[]>([]);
  readonly #client: Client;
  readonly #collection: string;

  constructor(client: Client, collection: string) {
    this.#client = client;
    this.#collection = collection;
  }

  linesOf(field: string): Line[] {
    return this.#lines.value.filter((line) => line.field === field);
  }

  /** Adds a line for what the server knows now, unless it would only repeat the last. Asking reveals nothing. */
  async observe(field: string, label?: string, cost?: Cost): Promise<void> {
    try {
      const leakage = await this.#client.call("leakage", { collection: this.#collection, field });
      this.error.value = undefined;
      const last = this.linesOf(field).at(-1);
      const unchanged = last?.leakage.pivots === leakage.pivots && last.leakage.fetchedRows === leakage.fetchedRows;
      if (unchanged && (label === undefined || label === last.label)) return;
      label ??= last ? "Since then" : firstLabel(leakage);
      this.#lines.value = [...this.#lines.value.slice(1 - MOST_LINES), { field, label, cost, leakage }];
    } catch (error) {
      this.error.value = error;
    }
  }
}

function firstLabel({ pivots, fetchedRows }: Leakage): string {
  if (fetchedRows !== undefined) return "Opened";
  return pivots === 0 ? "Nothing sorted yet" : "After earlier queries";
}
