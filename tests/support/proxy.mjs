// A TCP proxy on loopback that plays a slow or broken network, for tests and benchmarks.

import { once } from "node:events";
import net from "node:net";

/** @typedef {"up" | "down"} Direction `up` is from the client to the server. */

/** The bytes that one direction holds, beyond those on the wire, before it stops reading. */
const QUEUE_BYTES = 256 << 10;
/** What a link with latency and no bandwidth limit keeps on the wire, as a TCP window would. */
const WINDOW_BYTES = 16 << 20;

/**
 * Starts a proxy to a server on loopback. It keeps the process alive until it is closed.
 * @param {string} target The server's WebSocket URL.
 * @param {object} [link]
 * @param {number} [link.roundTrip] Milliseconds, half in each direction.
 * @param {number} [link.bandwidth] Bytes a second, for each direction of each connection.
 */
export async function startProxy(target, { roundTrip = 0, bandwidth = Infinity } = {}) {
  const { protocol, hostname, port } = new URL(target);
  if (hostname !== "127.0.0.1") throw new Error("the proxy reaches only 127.0.0.1");
  /** @type {Set<Pipe>} */
  const pipes = new Set();
  /** @type {Set<{ direction: Direction, at: number, fire: () => void }>} */
  const traps = new Set();

  const listener = net.createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    proxy.attempts.push(performance.now());
    if (proxy.network === "refusing") return void client.resetAndDestroy();
    const server = net.connect({ host: hostname, port: Number(port), allowHalfOpen: true, noDelay: true });
    for (const pipe of [new Pipe("up", client, server), new Pipe("down", server, client)]) {
      pipe.stalled = proxy.network === "silent";
      pipes.add(pipe);
    }
  });

  /** One direction of one connection. */
  class Pipe {
    stalled = false;
    /** @type {{ due: number, chunk: Buffer | null }[]} A null chunk is the end of the stream. */
    #queue = [];
    #queued = 0;
    /** When the link will have sent all that it was given. */
    #freeAt = 0;
    /** @type {NodeJS.Timeout | undefined} */
    #timer;

    /**
     * @param {Direction} direction
     * @param {net.Socket} from
     * @param {net.Socket} to
     */
    constructor(direction, from, to) {
      this.direction = direction;
      this.from = from;
      this.to = to;
      from.on("data", (chunk) => this.#add(chunk));
      from.on("end", () => this.#add(null));
      from.on("error", () => this.#add(null));
      to.on("drain", () => this.flush());
      to.on("close", () => {
        clearTimeout(this.#timer);
        pipes.delete(this);
        from.resume();
      });
    }

    /** @param {Buffer | null} chunk */
    #add(chunk) {
      if (this.to.destroyed) return;
      const bytes = chunk?.length ?? 0;
      this.#freeAt = Math.max(this.#freeAt, performance.now()) + (1000 * bytes) / proxy.bandwidth;
      this.#queue.push({ due: this.#freeAt + proxy.roundTrip / 2, chunk });
      this.#queued += bytes;
      this.flush();
    }

    flush() {
      clearTimeout(this.#timer);
      while (!this.stalled && this.#queue.length > 0 && !this.to.destroyed && !this.to.writableNeedDrain) {
        const [next] = this.#queue;
        const wait = next.due - performance.now();
        if (wait > 0) {
          this.#timer = setTimeout(() => this.flush(), wait);
          break;
        }
        if (next.chunk === null) this.to.end();
        else next.chunk = this.#send(next.chunk);
        if (!next.chunk?.length) this.#queue.shift();
      }
      const onWire = proxy.roundTrip && Math.min(WINDOW_BYTES, (proxy.bandwidth * proxy.roundTrip) / 2000);
      if (this.#queued > QUEUE_BYTES + onWire && !this.to.destroyed) this.from.pause();
      else this.from.resume();
    }

    /**
     * Sends as far as the next trap, and gives back the rest.
     * @param {Buffer} chunk
     */
    #send(chunk) {
      const sent = proxy.bytes[this.direction];
      const [trap] = [...traps]
        .filter(({ direction, at }) => direction === this.direction && at < sent + chunk.length)
        .sort((a, b) => a.at - b.at);
      const length = trap ? trap.at - sent : chunk.length;
      if (length > 0) this.to.write(chunk.subarray(0, length));
      proxy.bytes[this.direction] += length;
      this.#queued -= length;
      if (traps.delete(trap)) trap.fire();
      return chunk.subarray(length);
    }
  }

  await once(listener.listen(0, "127.0.0.1"), "listening");
  const proxy = {
    url: `${protocol}//127.0.0.1:${/** @type {net.AddressInfo} */ (listener.address()).port}`,
    /** May be changed at any time, like `bandwidth` and `network`. */
    roundTrip,
    bandwidth,
    /** @type {"up" | "refusing" | "silent"} What new connections meet. */
    network: "up",
    /** @type {number[]} When each connection arrived, by `performance.now()`. */
    attempts: [],
    /** The bytes delivered so far. */
    bytes: { up: 0, down: 0 },

    /** Drops every open connection, with whatever was on its way. */
    cut() {
      for (const { from, to } of pipes) for (const socket of [from, to]) socket.destroy();
    },
    /**
     * Makes the open connections deliver nothing, not even a close.
     * @param {Direction} [only]
     */
    stall(only) {
      for (const pipe of pipes) pipe.stalled ||= (only ?? pipe.direction) === pipe.direction;
    },
    resume() {
      for (const pipe of pipes) {
        pipe.stalled = false;
        pipe.flush();
      }
    },
    /**
     * Lets `bytes` more through, and runs `action` just before the next byte would be delivered.
     * @param {Direction} direction
     * @param {number} bytes
     * @param {() => void} action
     * @returns {Promise<void>} Resolves once it has run.
     */
    after(direction, bytes, action) {
      return new Promise((resolve) => {
        traps.add({ direction, at: proxy.bytes[direction] + bytes, fire: () => resolve(action()) });
      });
    },
    async close() {
      proxy.cut();
      await new Promise((resolve) => listener.close(resolve));
    },
  };
  return proxy;
}
