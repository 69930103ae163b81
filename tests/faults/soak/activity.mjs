import { dial, KINDS, listen } from "../frames.mjs";

export const SWITCH = "switch of a migration";

/** A frame starts with its call's id, as a varint. */
const tagAt = (frame) => frame.findIndex((byte) => byte < 128) + 1;
const callOf = (frame) => frame.toString("hex", 0, tagAt(frame));
/** A Commit is a short Rekey that ends in its step's tag and one flag. */
const isCommit = (frame) => KINDS.up[frame[tagAt(frame)]] === "Rekey" && frame.length < 64 && frame.at(-2) === 2;

/**
 * What is under way. A commit is from when the server's debug log says that it began until the log says that it ended,
 * so once a killed server's log has been read, the open ones are those that it died in. The client reports the rest.
 */
export class Activity {
  #commits = new Map();
  #calls = new Set();
  #renamed = {};
  #waiting;

  get commits() {
    return [...this.#commits].filter(([, open]) => open > 0).map(([sort]) => this.#renamed[sort] ?? sort);
  }

  get calls() {
    return [...this.#calls];
  }

  /** Sets the kinds of work that the log's sorts of commit stand for. */
  rename(renamed) {
    this.#renamed = renamed;
  }

  forget() {
    this.#commits.clear();
    this.#calls.clear();
  }

  onLine = (line) => {
    const [, edge, sort] = /"commit (began|ended)".*"work":"(\w+)"/.exec(line) ?? [];
    if (edge === undefined) return;
    this.#commits.set(sort, (this.#commits.get(sort) ?? 0) + (edge === "began" ? 1 : -1));
    if (edge === "began") this.#began(this.#renamed[sort] ?? sort);
  };

  /** Runs the only query, which is a split while its progress says so. */
  async splitting(query) {
    try {
      return await query({ onProgress: ({ phase }) => this.#set("split", phase === "split") });
    } finally {
      this.#set("split", false);
    }
  }

  /**
   * A relay to a server, through which a migration is seen to be switching from its request to commit until the reply.
   * A kill that comes meanwhile takes the reply with it.
   */
  relayTo(server) {
    return listen(async (client) => {
      client.pause();
      const upstream = await dial(server.url).catch(() => undefined);
      if (upstream === undefined) return client.terminate();
      let commit;
      client.on("message", (frame) => {
        upstream.send(frame);
        if (!isCommit(frame)) return;
        commit = callOf(frame);
        // The wait ends with the kill.
        const waiting = this.#waiting;
        this.#set(SWITCH, true);
        if (waiting !== this.#waiting) client.terminate();
      });
      upstream.on("message", (frame) => {
        if (callOf(frame) === commit) this.#set(SWITCH, false);
        client.send(frame);
      });
      for (const [end, other] of [[client, upstream], [upstream, client]]) {
        end.on("error", () => {}).on("close", () => other.terminate());
      }
      client.resume();
    });
  }

  /** Calls `then` at the moment that this kind of work begins, after letting it pass `skip` times since `from`. */
  when(kind, from, skip, then) {
    this.#waiting = { kind, from, skip, then };
  }

  #set(kind, underWay) {
    if (!underWay) this.#calls.delete(kind);
    else if (!this.#calls.has(kind)) {
      this.#calls.add(kind);
      this.#began(kind);
    }
  }

  #began(kind) {
    const waiting = this.#waiting;
    if (waiting?.kind === kind && performance.now() >= waiting.from && waiting.skip-- === 0) waiting.then();
  }
}
