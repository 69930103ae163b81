import { signal } from "@preact/signals";
import type { CallOptions } from "../client.js";
import type { Progress } from "../protocol.js";

export type TaskOptions = CallOptions & { signal: AbortSignal };

/** One piece of work at a time, as a view shows it. Starting another cancels the one before. */
export class Task {
  /** What is being done, while it is. */
  readonly doing = signal<string>();
  readonly progress = signal<Progress>();
  readonly error = signal<unknown>();
  #controller: AbortController | undefined;

  /** Resolves to whether the work finished. */
  async run(doing: string, work: (options: TaskOptions) => Promise<unknown>): Promise<boolean> {
    this.cancel();
    const controller = (this.#controller = new AbortController());
    this.doing.value = doing;
    this.progress.value = this.error.value = undefined;
    try {
      await work({ signal: controller.signal, onProgress: (progress) => (this.progress.value = progress) });
      return true;
    } catch (error) {
      if (!controller.signal.aborted) this.error.value = error;
      return false;
    } finally {
      if (this.#controller === controller) this.doing.value = undefined;
    }
  }

  cancel(): void {
    this.#controller?.abort();
  }
}
