// Pages of a result, and the memory that makes turning them quick.

export const PAGE_ROWS = 25;

/** The nearest page that has rows, if any has. */
export function nearestPage(page: number, count: number): number {
  return Math.max(0, Math.min(page, Math.ceil(count / PAGE_ROWS) - 1));
}

/** Keeps the answer to the latest question. */
export class Latest<Answer> {
  #kept: { question: string; answer: Answer } | undefined;

  async answer(asked: unknown, work: () => Promise<Answer>): Promise<Answer> {
    const question = JSON.stringify(asked);
    if (this.#kept?.question !== question) {
      this.#kept = undefined;
      this.#kept = { question, answer: await work() };
    }
    return this.#kept.answer;
  }
}
